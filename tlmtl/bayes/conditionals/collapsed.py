"""Integrating terms out of a conditional, and drawing them afterwards: the collapsed Gibbs step."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from tlmtl.bayes.conditionals.relaxation import relaxed
from tlmtl.bayes.conditionals.task_rows import TaskRows
from tlmtl.bayes.conditionals.term_scales import draw_scale
from tlmtl.bayes.conditionals.walk import filtered, set_walk
from tlmtl.bayes.design import Columns
from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.by_key import Matrix, side_by_side
from tlmtl.core.marginal import Marginal, Rows, Weighted
from tlmtl.core.walk import Filtered


class _Layer(NamedTuple):
    """Terms that were integrated out together."""

    terms: list[Term]
    design: Matrix
    marginal: Marginal
    values: np.ndarray
    residual: np.ndarray  # just after they were added to it, which gives their last conditional mean


class Collapsed:
    """`rows` has some terms integrated out. Until `restore`, the residual holds those terms."""

    def __init__(self, state: State, white: TaskRows | None = None) -> None:
        """`white` takes the place of the state's rows."""
        self._state, self._source = state, white or state
        self._stack: list[_Layer] = []
        self._filtered: Filtered | None = None
        self.rows: Rows = Weighted(None if white else state.precision)

    def integrate_out(self, terms: list[Term], columns: Columns) -> None:
        """Add the terms that go by these columns. The earlier terms' keys must each lie within one of theirs."""
        terms, state, source = [term for term in terms if term.columns == columns], self._state, self._source
        if columns == state.design.modes and state.walks and source is state and not (self._stack or self._filtered):
            self.rows = self._filtered = filtered(state, state.walks[0])
            state.residual = state.residual + state.walks[0].at_rows()[:, 0]
        if terms and not any(terms[0] in layer.terms for layer in self._stack):
            partition = source.design.by(columns)
            design = side_by_side([source.regressors(term) for term in terms])
            scale = _joined([term.prior_scale for term in terms])
            values = _joined([term.values for term in terms])
            source.residual = source.residual + partition.dot(design, values)
            self.rows = Marginal(self.rows, partition, design, scale)
            self._stack.append(_Layer(terms, design, self.rows, values, source.residual))

    def restore(self, rng: np.random.Generator, with_scales: bool = False) -> None:
        """Draw the terms, from the last that was integrated out to the first, and then the walk.

        The terms of time explain much the same, so their scales are drawn here, with the finer ones integrated out.
        """
        state, source = self._state, self._source
        while self._stack:
            terms, design, marginal, values, before = self._stack.pop()
            values = relaxed(partial(marginal.draw, rng), values, source.residual, state.correlation, before)
            self.rows = marginal.inner
            source.residual = source.residual - source.design.by(terms[0].columns).dot(design, values)
            for term in terms:
                term.values, values = values[:, : term.values.shape[1]], values[:, term.values.shape[1] :]
            if with_scales and (of_time := [term for term in terms if term.times is Times.TIME]):
                draw_scale(state, rng, of_time, self.rows)
        if self._filtered:
            set_walk(state, state.walks[0], self._filtered, rng)


def _joined(tables: list[np.ndarray]) -> np.ndarray:
    """Side by side, where some may be one row for all keys. A term of records may be large, and comes alone."""
    if len(tables) == 1:
        return tables[0]
    n_keys = max(map(len, tables))
    return np.concatenate([one if len(one) == n_keys else one.repeat(n_keys, axis=0) for one in tables], axis=1)
