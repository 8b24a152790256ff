"""The conditionals of the terms' prior scales."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.marginal import Rows, Weighted, regression_draw, side_by_side

_ALL_AT_ONCE = 50_000  # rows. With fewer, calls cost more than columns


def draw_scales(state: State, rng: np.random.Generator) -> None:
    """The scales of every term but L and those of time, whose own are drawn with them."""
    rows = Weighted(state.precision)
    additive = [*state.own, state.constant, *state.effects, *state.visits]
    additive = [term for term in additive if term.times is not Times.TIME]
    for terms in [additive] if len(state.design) < _ALL_AT_ONCE else ([term] for term in additive):
        draw_scale(state, rng, terms, rows)
    if state.own_loadings:  # they multiply the constant and the effects
        draw_scale(state, rng, state.own_loadings, rows)
        state.update_loadings()


def draw_scale(state: State, rng: np.random.Generator, terms: list[Term], rows: Rows) -> None:
    """Some terms' scales twice: with their standard scores held, and with their values held.

    In the first, a column's scale is a regression coefficient, which lets a term that the data do not need fade in a
    few sweeps. The second mixes well where the data fix the values (Yu and Meng's interweaving).
    """
    columns = [
        state.part(term)[:, None] if term.times is Times.TIME else state.regressors(term) * term.at_rows()
        for term in terms
    ]
    design, prior = side_by_side(columns), np.concatenate([term.scale.width / term.scale.values for term in terms])
    target = state.residual + design @ np.ones(len(prior))
    factors = regression_draw(rng, rows.whiten(design), rows.whiten(target[:, None])[:, 0], prior)
    state.residual = target - design @ factors
    for term in terms:
        own, factors = factors[: len(term.scale.values)], factors[len(term.scale.values) :]
        term.multiply(own)
        if term.times is Times.TIME:  # its columns have one scale
            term.scale.draw(rng, np.sum(term.values**2, axis=1)[:, None], np.full(len(term.values), len(term.features)))
        else:
            term.scale.draw(rng, term.coefficients**2)
