"""Applying splits: to coded observations, and to the user's own data."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils import check_random_state

from tlmtl.data.alignment import Cellwise, indexes_of, match
from tlmtl.data.frames import take_rows
from tlmtl.data.grids import Labelled
from tlmtl.data.labels import sort_labels
from tlmtl.data.layout import DataLayout, is_key, task_list
from tlmtl.data.schema import in_one_form, read_layout
from tlmtl.data.tables import RawTable, read_target
from tlmtl.parameters import check_option
from tlmtl.selection.splitters import (
    NEVER_TESTED,
    CombinationKFold,
    RecordKFold,
    Splitter,
    TaskKFold,
    TaskSplitter,
    cell_mask,
    coded_rows,
)

_HOLD_OUT: dict[str, type[TaskSplitter]] = {"cells": TaskKFold, "records": RecordKFold, "tasks": CombinationKFold}


def observation_folds(
    cv: Any, X: Any, y: Any, tasks: Any, sample_weight: Any = None, groups: Any = None, random_state: Any = None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """(train, test) row numbers into the Observations that an estimator reads for the same arguments.

    A number (None is 5) means `TaskKFold`, or `RecordKFold` if groups are given. scikit-learn's splitters and
    pairs of row numbers count the samples as given, dropped ones included. A fold left empty is skipped.
    """
    if cv is None or isinstance(cv, numbers.Number):
        count: Any = 5 if cv is None else cv
        cv = (TaskKFold if groups is None else RecordKFold)(n_splits=count)
    if isinstance(cv, Splitter):
        layout = read_layout(X, y, tasks if cv.tasks is None else cv.tasks, sample_weight, groups, cv.time)
        return [(np.flatnonzero(train), np.flatnonzero(test)) for train, test in cv.row_splits(layout, random_state)]
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(f"cv must be a number of folds, a splitter, or (train, test) pairs, not {cv!r}.")
    layout = read_layout(X, y, tasks, sample_weight, groups)
    folds = [(train, test) for train, test in _folds_from_sample_splits(cv, layout, X) if len(train) and len(test)]
    if not folds:
        raise ValueError("cv gave no fold with observed rows on both sides. If it is a generator, pass a list.")
    return folds


def _folds_from_sample_splits(cv: Any, layout: DataLayout, X: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if hasattr(cv, "split"):
        size = layout.y.shape[layout.sample_axis]
        found, groups = layout.row_groups, None
        if found is not None and _takes_groups(cv):
            codes = found.positions_in(sort_labels(found.used()))
            groups = layout.per_sample(codes)
            if groups is None:  # the groups cut across samples, so cells are dealt out
                yield from cv.split(np.zeros((len(codes), 1)), layout.at_rows(layout.y), codes)
                return
            groups = groups.clip(0)  # dropped samples must not form a group of their own
        samples = np.zeros((size, 1)) if X is None or isinstance(X, Labelled) else X
        cv = cv.split(samples, layout.y if layout.y.ndim == 1 else None, groups)
    for train, test in cv:
        rows = [layout.at_rows(_as_mask(part, layout.cells, layout.sample_axis)) for part in (train, test)]
        yield np.flatnonzero(rows[0]), np.flatnonzero(rows[1])


def _takes_groups(cv: Any) -> bool:
    """scikit-learn's own splitters declare it; any other is given the groups."""
    is_declared = type(cv).__module__.startswith("sklearn.")
    return not is_declared or bool(cv.get_metadata_routing().consumes("split", ["groups"]))


def _as_mask(part: Any, cells: Cellwise, sample_axis: int) -> np.ndarray:
    """One side of a split as a mask that broadcasts to the cells."""
    array, size = np.asarray(part), cells.shape[sample_axis]
    if array.dtype == bool and (array.ndim > 1 or isinstance(part, xr.DataArray | pd.Series)):
        return cells.align(part, "The split")
    mask = np.zeros(size, bool)
    try:
        mask[array if array.size else []] = True
    except IndexError as error:
        raise ValueError(f"A split must hold row numbers below {size}, or be a boolean mask ({error}).") from error
    return cells.spread((cells.dims[sample_axis],), mask)


def subset(X: Any, y: Any, part: Any, *others: Any) -> tuple[Any, ...]:
    """Cut data of any form down to one side of a split, keeping its form and order.

    Parameters
    ----------
    X, y
        The data that was split.
    part : array-like
        Row numbers from a splitter's `split`, or a boolean mask from its `split_cells`.
    *others
        Weights or groups to cut alike. None and names pass through.

    Returns
    -------
    tuple
        X, y and the others. Samples with no chosen cell are dropped, and other cells not chosen become NaN.
    """
    if X is None:
        return None, *subset(*in_one_form(X, y, []), part, *others)[1:]
    X, y = in_one_form(X, y, [])
    if isinstance(X, Labelled):
        cells = Cellwise.of(y)
        shared = [axis for axis, dim in enumerate(y.dims) if dim in X.dims]
    else:
        table = RawTable(X)
        target, cells = read_target(table, y)
        shared = [0]
    mask = np.broadcast_to(_as_mask(part, cells, shared[0] if shared else 0), cells.shape)
    kept = [np.arange(size) for size in cells.shape]
    for axis in shared:
        kept[axis] = np.flatnonzero(mask.any(axis=tuple(other for other in range(mask.ndim) if other != axis)))

    def cut(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, cells.shape)[np.ix_(*kept)]

    if isinstance(X, Labelled):
        picks = {cells.dims[axis]: kept[axis] for axis in shared}
        X, y = X.isel(_positions_in(X, cells, picks)), y.isel(picks)
    else:
        X = take_rows(X, kept[0]) if table.named and table.index is None else table.data.take(kept[0], axis=0)
        if not isinstance(y, pd.Series | pd.DataFrame):
            y = target[kept[0]]
        else:
            y = y.take(kept[0]) if y.index.equals(cells.indexes[0]) else y.reindex(X.index)
    if not (chosen := cut(mask)).all():
        y = np.where(chosen, y, np.nan) if isinstance(y, np.ndarray) else y.where(chosen)
    return X, y, *(one if one is None or is_key(one) else cut(cells.align(one, "An array")) for one in others)


def _positions_in(X: Labelled, cells: Cellwise, picks: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    """The positions in X of some positions in y."""
    rows = dict(picks)
    for dim, index in indexes_of(X).items():
        if dim in picks and dim in cells.indexes:
            positions = match(index, cells.indexes[dim], "X", f"dimension {dim!r}")
            rows[dim] = picks[dim] if positions is None else positions[picks[dim]]
    return rows


def train_test_split(
    X: Any,
    y: Any,
    tasks: Any = None,
    *,
    test_size: float = 0.2,
    hold_out: str = "cells",
    groups: Any = None,
    random_state: Any = None,
) -> tuple[Any, Any, Any, Any]:
    """Split data of any form once, into X_train, X_test, y_train and y_test of that form.

    Parameters
    ----------
    X, y, tasks
        As for the estimators.
    test_size : float
        The share of cells, records or tasks to hold out.
    hold_out : {"cells", "records", "tasks"}
        What is held out: as by `TaskKFold`, `RecordKFold` and `CombinationKFold`.
    groups : array-like or str, optional
        Hold out these whole, with ``hold_out="records"``.
    random_state : int, RandomState or None
        Seeds the shuffle.
    """
    check_option("hold_out", hold_out, _HOLD_OUT)
    if not 0 < test_size < 1:
        raise ValueError(f"test_size must be a share between 0 and 1, not {test_size!r}.")
    if groups is not None and hold_out != "records":
        raise ValueError("groups are held out whole only with hold_out='records'. Set that, or leave groups out.")

    def deal(count: int) -> np.ndarray:
        """Evenly spaced units are tested, so that each task gives its share."""
        tested = min(max(round(test_size * count), 1), count - 1)
        steps = np.diff(np.arange(count + 1) * tested // max(count, 1))
        return np.where(steps > 0, 0, NEVER_TESTED)

    if X is not None:
        X, y = in_one_form(X, y, task_list(tasks))
    layout, splitter = read_layout(X, y, tasks, groups=groups), _HOLD_OUT[hold_out]
    is_test = splitter.assign(coded_rows(layout), deal, check_random_state(random_state)) == 0
    if not is_test.any():
        raise ValueError(f"Nothing can be held out: there are too few {splitter.units}.")
    (X_train, y_train), (X_test, y_test) = (subset(X, y, cell_mask(layout, side)) for side in (~is_test, is_test))
    return X_train, X_test, y_train, y_test


def to_table(
    X: Any, y: Any, tasks: Any = None, *, sample_weight: Any = None, groups: Any = None
) -> tuple[pd.DataFrame, pd.Series]:
    """Data of any form as a long table, for regressors that know nothing of tasks.

    There is one row per observed cell, in the order of y. The features come first, as they were given, and then
    one categorical column per task dimension. Rows of zero weight, and a column that `groups` names, are left out.
    """
    layout = read_layout(X, y, tasks, sample_weight, groups)
    form, features = layout.form, layout.features.take(layout.at_rows(layout.row))
    names = [name if isinstance(name, str) else f"x{name}" for name in features.names]
    table = pd.DataFrame(features.values).set_axis(names, axis=1)
    if form.kind != "table" or form.is_wide:
        table = table.reset_index(drop=True)
    columns = {}
    for dim, found in layout.row_tasks.items() if form.task_keys or form.axes else ():
        if dim in names:
            raise ValueError(f"{dim!r} names both a feature and a task dimension. Rename one of them.")
        labels = sort_labels(found.used())
        columns[dim] = pd.Categorical.from_codes(found.positions_in(labels), labels.to_flat_index())
    table = pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)
    return table, pd.Series(layout.at_rows(layout.y), table.index, name=form.target_name)
