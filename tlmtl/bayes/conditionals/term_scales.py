"""The conditionals of the terms' prior scales."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.marginal import regression_draw
from tlmtl.bayes.state import State


def draw_scales(state: State, rng: np.random.Generator) -> None:
    """Each term's scales twice: with its standard scores held, and with its values held.

    In the first, a column's scale is a regression coefficient, which lets a term that the data do not need fade in a
    few sweeps. The second mixes well where the data fix the values (Yu and Meng's interweaving).
    """
    root = np.sqrt(state.precision)
    for term in [*state.terms, *state.own_loadings]:
        columns = state.regressors(term) * term.at_rows()
        target = state.residual + columns @ np.ones(columns.shape[1])
        factors = regression_draw(rng, columns * root[:, None], target * root, term.scale.width / term.scale.values)
        term.multiply(factors)
        state.residual = target - columns @ factors
        term.scale.draw(rng, term.coefficients**2)
    state.update_loadings()
