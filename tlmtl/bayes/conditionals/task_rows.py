"""Stand-ins for the rows, in a conditional whose coefficients are the same within each task."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tlmtl.bayes.design import Design
from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.by_key import Index, Matrix, at, side_by_side
from tlmtl.core.marginal import Rows, gram_roots

ROWS_PER_COLUMN = 8  # in the average task. With fewer, compressing them costs more than it saves


class TaskRows:
    """Rows with white noise. The columns are 1, ψ, some `others`, and the residual."""

    def __init__(self, design: Design, columns: np.ndarray, n_others: int) -> None:
        self.design, self._columns, self.residual = design, columns, columns[:, -1]
        self.others = np.ascontiguousarray(columns[:, -1 - n_others : -1])

    @classmethod
    def whitened(cls, source: State | TaskRows, others: Matrix, terms: list[Term], rows: Rows) -> TaskRows:
        """For some own terms. Whitening that mixes only one task's rows commutes with that task's coefficients."""
        columns = side_by_side([*source.own_columns(_n_features(terms)), others, source.residual[:, None]])
        return cls(source.design, rows.whiten(columns), others.shape[1])

    @classmethod
    def compressed(cls, state: State, others: Callable[[Index], Matrix], n_others: int) -> TaskRows | None:
        """As many rows for each task as there are columns, with the sums of products that its weighted rows have.

        The terms of time need the rows themselves.
        """
        design, n_features = state.design, _n_features(state.own)
        if state.series or len(design) < ROWS_PER_COLUMN * (width := 2 + n_features + n_others) * len(design.tasks):
            return None
        own, residual = state.own_columns(n_features), state.residual[:, None]

        def columns(rows: Index) -> np.ndarray:
            return side_by_side([*(at(one, rows) for one in own), others(rows), residual[rows]])[:]

        roots = gram_roots(design.tasks, columns, state.precision, width)
        return cls(design.repeated_tasks(width), roots.reshape(-1, width), n_others)

    def own_columns(self, n_features: int) -> list[Matrix]:
        return [self._columns[:, : 1 + n_features]]

    def regressors(self, term: Term) -> np.ndarray:
        if term.times is Times.COMPONENTS:
            return self.others
        return self._columns[:, :1].copy() if term.times is Times.ONE else self._columns.take(1 + term.features, axis=1)


def _n_features(terms: list[Term]) -> int:
    return max((1 + int(term.features.max()) for term in terms if term.times is Times.OWN_FEATURES), default=0)
