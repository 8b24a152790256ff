"""The conditionals of what belongs to labels and tasks: the factors Uⁿ, and the own terms β, w and δ."""

from __future__ import annotations

from functools import partial

import numpy as np

from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.conditionals.relaxation import relaxed
from tlmtl.bayes.conditionals.task_rows import TaskRows
from tlmtl.bayes.priors import FACTOR_MEAN
from tlmtl.bayes.state import Factor, State, Term, Times
from tlmtl.core.by_key import ByKey, Matrix, at, products
from tlmtl.core.marginal import Marginal, Rows, Weighted, regression_draw
from tlmtl.core.partition import Partition


def draw_labels(state: State, rng: np.random.Generator, with_scales: bool = True) -> None:
    """Each Uⁿ, with the tasks' own terms and its labels' β and w integrated out, and then those terms.

    The tasks' own terms lie within every dimension's labels, so they are drawn last.
    """
    latent: Matrix = state.latent()
    compressed = TaskRows.compressed(state, partial(at, latent), state.rank)
    source, latent = (compressed, compressed.others) if compressed else (state, latent)
    design, without_tasks = source.design, Collapsed(state, compressed)
    without_tasks.integrate_out([*state.own, *state.own_loadings], design.modes)
    of_labels = [term for term in state.own if term.times is not Times.TIME and term.columns != design.modes]
    loadings, values = state.loadings.table, [term.values for term in of_labels]
    white = TaskRows.whitened(source, latent, of_labels, without_tasks.rows)
    for mode in design.modes:
        _draw_dimension(state, rng, mode, white, of_labels, with_scales)
    state.update_loadings()

    # Those draws kept up the whitened residual alone, and the tasks' terms are drawn from the plain one.
    change = design.tasks.dot(latent, state.loadings.table - loadings)
    for term, before in zip(of_labels, values, strict=True):
        change += design.by(term.columns).dot(source.regressors(term), term.values - before)
    source.residual = source.residual - change
    without_tasks.restore(rng, with_scales)
    if compressed:
        state.refresh()
    elif state.own_loadings:
        state.update_loadings()


def _draw_dimension(
    state: State, rng: np.random.Generator, mode: int, white: TaskRows, of_labels: list[Term], with_scales: bool
) -> None:
    factor, design, collapsed = state.factors[mode], white.design, Collapsed(state, white)
    for inner in design.nested[mode]:
        collapsed.integrate_out(of_labels, (inner,))
    labels, others = design.by((mode,)), design.table([factor.rows for factor in state.factors], without=mode)
    z = products([(white.others, ByKey(others, design.tasks.index))])
    target = white.residual + labels.dot(z, factor.rows)
    draw_factor(factor, rng, labels, z, target, collapsed.rows, with_scales, state.correlation)
    white.residual = target - labels.dot(z, factor.rows)
    collapsed.restore(rng)


def draw_factor(
    factor: Factor,
    rng: np.random.Generator,
    partition: Partition,
    z: np.ndarray,
    target: np.ndarray,
    rows: Rows,
    with_scales: bool,
    correlation: float,
) -> None:
    """Uⁿ[l] = μ + d_l is the regression of label l's rows on z = (Lᵀφ + η + ζ) ⊙ (the other dimensions' rows).

    Draw d; then μ and a multiplier of each column of d, with d's standard scores held; then μ with Uⁿ held. The
    second step mixes well where labels have few rows, and the third where they have many (interweaving).
    """
    deviations, scale, rank = factor.deviations, factor.deviations.scale, len(factor.mean)
    white_z, white_target = rows.whiten(z), rows.whiten(target[:, None])[:, 0]

    labels = Marginal(Weighted(), partition, white_z, scale.at_keys(len(partition)))
    deviations.values = relaxed(
        partial(labels.draw, rng), deviations.values, white_target - white_z @ factor.mean, correlation
    )
    if with_scales:
        prior = np.concatenate([np.full(rank, FACTOR_MEAN), scale.width / scale.values])
        design = products([(white_z, np.ones((1, rank))), (white_z, ByKey(deviations.values, partition.index))])
        drawn = regression_draw(rng, design, white_target, prior)
        factor.mean = drawn[:rank]
        deviations.multiply(drawn[rank:])

    drawn_rows, precision = factor.rows, scale.at_keys(len(partition)) ** -2
    total = precision.sum(axis=0) + FACTOR_MEAN**-2
    factor.mean = _independent_draws(rng, total, (precision * drawn_rows).sum(axis=0))
    deviations.values = drawn_rows - factor.mean
    if with_scales:
        scale.draw(rng, deviations.values**2)


def draw_visits(state: State, rng: np.random.Generator) -> None:
    """The intercept of a label within a record: a diner's mood at one visit colours all its ratings."""
    for term in state.visits:
        keys, last = term.partition, term.values[:, 0]
        of_rows = keys.sum(state.precision)
        draw = partial(_independent_draws, rng, of_rows + term.prior_scale[:, 0] ** -2)
        drawn = relaxed(draw, last, keys.sum(state.precision * state.residual) + of_rows * last, state.correlation)
        term.values, state.residual = drawn[:, None], state.residual - (drawn - last).take(keys.index)


def _independent_draws(rng: np.random.Generator, precision: np.ndarray, information: np.ndarray) -> np.ndarray:
    return np.asarray((information + np.sqrt(precision) * rng.standard_normal(len(precision))) / precision)
