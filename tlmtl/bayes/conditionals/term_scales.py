"""The conditionals of the terms' prior scales."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.marginal import Blockwise, Rows, Weighted, normal_draw


def draw_scales(state: State, rng: np.random.Generator) -> None:
    """The scales of every term but L and those of time, whose own are drawn with them."""
    rows = Weighted(state.precision)
    additive = [*state.own, state.constant, *state.effects, *state.visits]
    draw_scale(state, rng, [term for term in additive if term.times is not Times.TIME], rows)
    if state.own_loadings:  # they multiply the constant and the effects
        draw_scale(state, rng, state.own_loadings, rows)
        state.update_loadings()


def draw_scale(state: State, rng: np.random.Generator, terms: list[Term], rows: Rows) -> None:
    """Some terms' scales twice: with their standard scores held, and with their values held.

    In the first, a column's scale is a regression coefficient, which lets a term that the data do not need fade in a
    few sweeps. The second mixes well where the data fix the values (Yu and Meng's interweaving).
    """
    design = Blockwise(
        [
            (state.part(term)[:, None], state.design.ones)
            if term.times is Times.TIME
            else (state.regressors(term), term.by_row)
            for term in terms
        ]
    )
    factors = draw_factors(rng, terms, *design.normal_equations(rows, state.residual))
    state.residual = state.residual - design @ (factors - 1)
    rescale(rng, terms, factors)


def draw_factors(rng: np.random.Generator, terms: list[Term], gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A factor of each column and its scale, from the normal equations of the residual on the columns' parts."""
    prior = np.concatenate([term.scale.width / term.scale.values for term in terms])
    return normal_draw(rng, gram, right + gram.sum(axis=1), prior)


def rescale(rng: np.random.Generator, terms: list[Term], factors: np.ndarray) -> None:
    """Apply those factors, and then draw the scales given the values."""
    for term in terms:
        own, factors = factors[: len(term.scale.values)], factors[len(term.scale.values) :]
        term.multiply(own)
        if term.times is Times.TIME:  # its columns have one scale
            term.scale.draw(rng, np.sum(term.values**2, axis=1)[:, None], np.full(len(term.values), len(term.features)))
        else:
            term.scale.draw(rng, term.coefficients**2)
