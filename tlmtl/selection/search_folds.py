"""The folds of a search, chosen to resemble the predictions that the data leaves to be made."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from tlmtl.core.observations import Observations
from tlmtl.selection.folds import observation_folds
from tlmtl.selection.splitters import TaskKFold, task_numbers

Splits = list[tuple[np.ndarray, np.ndarray]]

_COMPLETE = 0.97
_UNREPEATED = 0.9
_RUNS_PER_FOLD = 10
_SERIAL_CORRELATION = 0.5


def search_folds(
    cv: Any, rows: Observations, X: Any, y: Any, tasks: Any, weight: Any, groups: Any, seed: int
) -> Splits:
    """The folds that `cv` asks for, as positions in `rows`. Given only their number, the data decides their kind."""
    splits = observation_folds(cv, X, y, tasks, weight, groups, seed)
    if groups is None and (cv is None or isinstance(cv, Integral)):
        return whole_record_folds(rows, len(splits), seed) or splits
    return splits


def whole_record_folds(rows: Observations, n_folds: int, seed: int) -> Splits | None:
    """Folds within tasks that keep complete records together, or None where records have gaps.

    If every pupil comes with all three grades, no grade is left to fill in: what will be predicted is a new pupil.
    Folds of cells would then reward a model for recalling a pupil's other grades.
    """
    dims = range(len(rows.shape))
    n_cells = _number_records(rows, list(dims)).max() + 1

    def is_complete(dim: int) -> bool:
        n_records = _number_records(rows, [other for other in dims if other != dim]).max() + 1
        return rows.shape[dim] > 1 and n_cells >= _COMPLETE * n_records * rows.shape[dim]

    kept = [dim for dim in dims if not is_complete(dim)]
    record = _number_records(rows, kept)
    # Where the same cells are measured again and again, more of those are the likelier question.
    if len(kept) == len(dims) or n_cells < _UNREPEATED * len(rows) or record.max() < 2 * n_folds:
        return None
    first_row = np.unique(record, return_index=True)[1]
    records = rows.take(first_row)
    records = replace(records, codes=records.codes * np.isin(dims, kept))
    fold = _series_folds(records, first_row, n_folds)
    if fold is None:
        fold = TaskKFold.assign(records, lambda count: np.arange(count) % n_folds, np.random.RandomState(seed))
    return [(np.flatnonzero(fold[record] != k), np.flatnonzero(fold[record] == k)) for k in range(n_folds)]


def _number_records(rows: Observations, dims: list[int]) -> np.ndarray:
    """Number the distinct pairs of an input and its labels in some dimensions."""
    return task_numbers(np.column_stack([rows.record, rows.codes[:, dims]]))


def _series_folds(records: Observations, position: np.ndarray, n_folds: int) -> np.ndarray | None:
    """Each record's fold if the tasks are long series, as in time; else None.

    Neighbours in a series share noise, and so do several tasks at one time. So the same stretches of every series
    are held out together.
    """
    task, n_runs = task_numbers(records.codes), _RUNS_PER_FOLD * n_folds
    order = np.lexsort((position, task))
    task, lengths = task[order], np.bincount(task)
    if np.median(lengths) < n_runs:
        return None
    starts, features = np.cumsum(lengths) - lengths, records.inputs[records.record[order]]
    features = features - features[starts][task]  # makes a constant exactly zero
    features -= (np.add.reduceat(features, starts) / lengths[:, None])[task]
    lagged = np.einsum("i,ij,ij->j", task[1:] == task[:-1], features[1:], features[:-1])
    correlation = max(_SERIAL_CORRELATION, 5 / np.sqrt(len(task)))
    if not (lagged > correlation * np.einsum("ij,ij->j", features, features)).any():
        return None
    fold = np.empty(len(task), np.intp)
    fold[order] = (np.arange(len(task)) - starts[task]) * np.minimum(lengths, n_runs)[task] // lengths[task] % n_folds
    return fold
