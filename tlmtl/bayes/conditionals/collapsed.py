"""Integrating terms out of a conditional, and drawing them afterwards: the collapsed Gibbs step."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.conditionals.term_scales import draw_scale
from tlmtl.bayes.conditionals.walk import filtered, set_walk
from tlmtl.bayes.design import Columns
from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.marginal import Marginal, Rows, Weighted
from tlmtl.core.walk import Filtered


class Collapsed:
    """`rows` has some terms integrated out. Until `restore`, the state's residual holds those terms."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._stack: list[tuple[list[Term], np.ndarray, Marginal]] = []
        self._filtered: Filtered | None = None
        self.rows: Rows = Weighted(state.precision)

    @property
    def depth(self) -> int:
        return len(self._stack)

    def integrate_out(self, terms: list[Term], columns: Columns) -> None:
        """Add the terms that go by these columns. The earlier terms' keys must each lie within one of theirs."""
        terms, state = [term for term in terms if term.columns == columns], self._state
        if columns == state.design.modes and state.walks and not (self._stack or self._filtered):
            self.rows = self._filtered = filtered(state, state.walks[0])
            state.residual = state.residual + state.walks[0].at_rows()[:, 0]
        if terms and not any(terms[0] in done for done, _, _ in self._stack):
            partition = terms[0].partition
            design = np.hstack([state.regressors(term) for term in terms])
            scale = np.hstack([term.scale.at_keys(len(partition)) + 0 * term.values for term in terms])
            values = np.hstack([term.values for term in terms])
            state.residual = state.residual + np.einsum("iw,iw->i", design, values.take(partition.index, axis=0))
            self.rows = Marginal(self.rows, partition, design, scale)
            self._stack.append((terms, design, self.rows))

    def restore(self, rng: np.random.Generator, depth: int | None = None, with_scales: bool = False) -> None:
        """Draw the terms, from the last that was integrated out back to a `depth`, or else all and the walk.

        The terms of time explain much the same, so their scales are drawn here, with the finer ones integrated out.
        """
        state = self._state
        while self.depth > (depth or 0):
            terms, design, marginal = self._stack.pop()
            values, self.rows = marginal.draw(rng, state.residual), marginal.inner
            at_rows = values.take(terms[0].partition.index, axis=0)
            state.residual = state.residual - np.einsum("iw,iw->i", design, at_rows)
            for term in terms:
                term.values, values = np.hsplit(values, [term.values.shape[1]])
            if with_scales and (of_time := [term for term in terms if term.times is Times.TIME]):
                draw_scale(state, rng, of_time, self.rows)
        if depth is None and self._filtered:
            set_walk(state, state.walks[0], self._filtered, rng)
