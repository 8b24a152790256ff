"""The folds of a search, chosen to resemble the predictions that the data leaves to be made."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlmtl.data import TaskKFold
from tlmtl.data.splitters import task_numbers
from tlmtl.solvers.observations import Observations

_COMPLETE = 0.97
_UNREPEATED = 0.9


def whole_record_folds(rows: Observations, n_folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Folds within tasks that keep complete records together, or None where records have gaps.

    If every pupil comes with all three grades, no grade is left to fill in: what will be predicted is a new pupil.
    Folds of cells would then reward a model for recalling a pupil's other grades.
    """
    dims = range(len(rows.shape))
    n_cells = _units(rows, list(dims)).max() + 1

    def is_complete(dim: int) -> bool:
        n_units = _units(rows, [other for other in dims if other != dim]).max() + 1
        return rows.shape[dim] > 1 and n_cells >= _COMPLETE * n_units * rows.shape[dim]

    kept = [dim for dim in dims if not is_complete(dim)]
    unit = _units(rows, kept)
    # Where the same cells are measured again and again, more of those are the likelier question.
    if len(kept) == len(dims) or n_cells < _UNREPEATED * len(rows) or unit.max() < 2 * n_folds:
        return None
    units = rows.take(np.unique(unit, return_index=True)[1])
    units = replace(units, codes=units.codes * np.isin(dims, kept))
    fold = TaskKFold.assign(units, lambda count: np.arange(count) % n_folds, np.random.RandomState(seed))[unit]
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_folds)]


def _units(rows: Observations, dims: list[int]) -> np.ndarray:
    """Number the distinct pairs of an input and its labels in some dimensions."""
    return task_numbers(np.column_stack([rows.record, rows.codes[:, dims]]))
