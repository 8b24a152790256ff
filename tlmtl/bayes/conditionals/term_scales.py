"""The conditionals of the terms' prior scales."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.state import State, Term
from tlmtl.core.marginal import Rows, Weighted, regression_draw


def draw_scales(state: State, rng: np.random.Generator) -> None:
    """The scales of every term but L, whose own are drawn with it."""
    rows = Weighted(state.precision)
    for term in [*state.terms, *state.own_loadings]:
        if term not in state.functions:
            draw_scale(state, rng, term, rows)
    state.update_loadings()


def draw_scale(state: State, rng: np.random.Generator, term: Term, rows: Rows) -> None:
    """A term's scales twice: with its standard scores held, and with its values held.

    In the first, a column's scale is a regression coefficient, which lets a term that the data do not need fade in a
    few sweeps. The second mixes well where the data fix the values (Yu and Meng's interweaving).
    """
    columns = state.regressors(term) * term.at_rows()
    target = state.residual + columns @ np.ones(columns.shape[1])
    prior = term.scale.width / term.scale.values
    factors = regression_draw(rng, rows.whiten(columns), rows.whiten(target[:, None])[:, 0], prior)
    term.multiply(factors)
    state.residual = target - columns @ factors
    term.scale.draw(rng, term.coefficients**2)
