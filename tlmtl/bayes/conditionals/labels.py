"""The conditionals of what belongs to labels and tasks: the factors Uⁿ, and the own terms β, w and δ."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.conditionals.collapsed import Collapsed
from tlmtl.bayes.priors import FACTOR_MEAN
from tlmtl.bayes.state import State, Times
from tlmtl.core.marginal import Marginal, Rows, Weighted, regression_draw


def draw_labels(state: State, rng: np.random.Generator, with_scales: bool = True) -> None:
    """Each Uⁿ, with the tasks' own terms and its labels' β and w integrated out, and then those terms.

    The tasks' own terms lie within every dimension's labels, so they are drawn last.
    """
    design, collapsed, latent = state.design, Collapsed(state), state.latent()
    collapsed.integrate_out([*state.own, *state.own_loadings], design.modes)
    depth, of_labels = collapsed.depth, [term for term in state.own if term.times is not Times.TIME]
    for mode in design.modes:
        for inner in design.nested[mode]:
            collapsed.integrate_out(of_labels, (inner,))
        z = design.loadings([factor.rows for factor in state.factors], without=mode) * latent
        draw_factor(state, rng, mode, z, collapsed.rows, with_scales)
        collapsed.restore(rng, depth)
    collapsed.restore(rng, None, with_scales)
    state.update_loadings()


def draw_factor(
    state: State, rng: np.random.Generator, mode: int, z: np.ndarray, rows: Rows, with_scales: bool
) -> None:
    """Uⁿ[l] = μ + d_l is the regression of label l's rows on z = (Lᵀφ + η + ζ) ⊙ (the other dimensions' rows).

    Draw d; then μ and a multiplier of each column of d, with d's standard scores held; then μ with Uⁿ held. The
    second step mixes well where labels have few rows, and the third where they have many (interweaving).
    """
    factor, deviations = state.factors[mode], state.factors[mode].deviations
    partition, scale, rank = deviations.partition, deviations.scale, state.rank
    target = state.residual + np.einsum("ik,ik->i", z, factor.rows.take(partition.index, axis=0))
    white_z, white_target = rows.whiten(z), rows.whiten(target[:, None])[:, 0]

    labels = Marginal(Weighted(), partition, white_z, scale.at_keys(len(partition)))
    deviations.values = labels.draw(rng, white_target - white_z @ factor.mean)
    if with_scales:
        prior = np.r_[np.full(rank, FACTOR_MEAN), scale.width / scale.values]
        drawn = regression_draw(rng, np.hstack([white_z, white_z * deviations.at_rows()]), white_target, prior)
        factor.mean = drawn[:rank]
        deviations.multiply(drawn[rank:])

    drawn_rows, precision = factor.rows, scale.at_keys(len(partition)) ** -2
    total = precision.sum(axis=0) + FACTOR_MEAN**-2
    factor.mean = ((precision * drawn_rows).sum(axis=0) + np.sqrt(total) * rng.standard_normal(rank)) / total
    deviations.values = drawn_rows - factor.mean
    if with_scales:
        scale.draw(rng, deviations.values**2)
    state.residual = target - np.einsum("ik,ik->i", z, drawn_rows.take(partition.index, axis=0))


def draw_visits(state: State, rng: np.random.Generator) -> None:
    """The intercept of a label within a record: a diner's mood at one visit colours all its ratings."""
    collapsed = Collapsed(state)
    for term in state.visits:
        collapsed.integrate_out([term], term.columns)
        collapsed.restore(rng)
