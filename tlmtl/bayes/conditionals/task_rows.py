"""Stand-ins for the rows, in a conditional whose coefficients are the same within each task."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.design import Design
from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.marginal import AtRows, Rows, gram_roots
from tlmtl.core.partition import Index

ROWS_PER_COLUMN = 8  # in the average task. With fewer, compressing them costs more than it saves


class TaskRows:
    """Rows with white noise. The columns are 1, ψ, some `others`, and the residual."""

    def __init__(self, design: Design, columns: np.ndarray, n_others: int) -> None:
        self.design, self._own, self.residual = design, columns[:, : -1 - n_others], columns[:, -1]
        self.others = np.ascontiguousarray(columns[:, -1 - n_others : -1])

    @classmethod
    def whitened(cls, source: State | TaskRows, others: np.ndarray, terms: list[Term], rows: Rows) -> TaskRows:
        """For some own terms. Whitening that mixes only one task's rows commutes with that task's coefficients."""
        columns = np.concatenate([*source.own_columns(_n_features(terms)), others, source.residual[:, None]], axis=1)
        return cls(source.design, rows.whiten(columns), others.shape[1])

    @classmethod
    def compressed(cls, state: State, others: AtRows, n_others: int) -> TaskRows | None:
        """As many rows for each task as there are columns, with the sums of products that its weighted rows have.

        The terms of time need the rows themselves.
        """
        design, n_features = state.design, _n_features(state.own)
        if state.series or len(design) < ROWS_PER_COLUMN * (width := 2 + n_features + n_others) * len(design.tasks):
            return None

        def weighted(rows: Index) -> np.ndarray:
            parts = [*state.own_columns(n_features, rows), others(rows), state.residual[rows, None]]
            columns = np.concatenate(parts, axis=1)
            columns *= np.sqrt(state.precision[rows, None])
            return columns

        return cls(design.repeated_tasks(width), gram_roots(design.tasks, weighted, width).reshape(-1, width), n_others)

    def own_columns(self, n_features: int) -> list[np.ndarray]:
        return [self._own[:, : 1 + n_features]]

    def regressors(self, term: Term) -> np.ndarray:
        if term.times is Times.COMPONENTS:
            return self.others
        return self._own[:, [0] if term.times is Times.ONE else 1 + term.features]


def _n_features(terms: list[Term]) -> int:
    return max((1 + int(term.features.max()) for term in terms if term.times is Times.OWN_FEATURES), default=0)
