"""Stand-ins for the rows, in a conditional whose coefficients are the same within each task."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.design import Design
from tlmtl.bayes.state import State, Term, Times
from tlmtl.core.marginal import Rows, gram_roots

ROWS_PER_COLUMN = 8  # in the average task. With fewer, compressing them costs more than it saves


class TaskRows:
    """Rows with white noise. The columns are 1, ψ, some `others`, and the residual."""

    def __init__(self, design: Design, columns: np.ndarray, n_others: int) -> None:
        self.design, self._own, self.residual = design, columns[:, : -1 - n_others], columns[:, -1]
        self.others = np.ascontiguousarray(columns[:, -1 - n_others : -1])

    @classmethod
    def whitened(cls, source: State | TaskRows, others: np.ndarray, terms: list[Term], rows: Rows) -> TaskRows:
        """For some own terms. Whitening that mixes only one task's rows commutes with that task's coefficients."""
        return cls(source.design, rows.whiten(_columns(source, others, terms)), others.shape[1])

    @classmethod
    def compressed(cls, state: State, others: np.ndarray) -> TaskRows | None:
        """As many rows for each task as there are columns, with the sums of products that its weighted rows have.

        The terms of time need the rows themselves.
        """
        design, width = state.design, 2 + _n_features(state.own) + others.shape[1]
        if state.series or len(design) < ROWS_PER_COLUMN * width * len(design.tasks):
            return None
        columns = _columns(state, others, state.own)
        columns *= np.sqrt(state.precision)[:, None]
        return cls(design.repeated_tasks(width), gram_roots(design.tasks, columns).reshape(-1, width), others.shape[1])

    def own_columns(self, n_features: int) -> list[np.ndarray]:
        return [self._own[:, : 1 + n_features]]

    def regressors(self, term: Term) -> np.ndarray:
        if term.times is Times.COMPONENTS:
            return self.others
        return self._own[:, [0] if term.times is Times.ONE else 1 + term.features]


def _columns(source: State | TaskRows, others: np.ndarray, terms: list[Term]) -> np.ndarray:
    return np.concatenate([*source.own_columns(_n_features(terms)), others, source.residual[:, None]], axis=1)


def _n_features(terms: list[Term]) -> int:
    return max((1 + int(term.features.max()) for term in terms if term.times is Times.OWN_FEATURES), default=0)
