"""Reading the table and plain forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from tlmtl.data.alignment import Cellwise, as_floats
from tlmtl.data.features import RawFeatures
from tlmtl.data.frames import as_pandas
from tlmtl.data.labels import Labelling, plain_index, suggestion
from tlmtl.data.layout import ONLY_TASK, Axis, DataLayout, Form, is_key, only_task, require_unique


class RawTable:
    """A data frame or a 2-D array, with one way to reach the columns of either. Only pandas has an `index`."""

    def __init__(self, X: Any) -> None:
        frame = as_pandas(X)
        self.named = isinstance(frame, pd.DataFrame)
        if self.named:
            require_unique(frame.columns, "The column index of X")
            self.data, self.columns, self.index = frame, frame.columns, frame.index if frame is X else None
        else:
            if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":  # keep numbers among text as they are
                X = np.array(X, dtype=object)
            self.data = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
            if np.ma.is_masked(X):
                self.data = np.where(X.mask, np.nan, self.data)
            self.columns, self.index = pd.RangeIndex(self.data.shape[1]), None

    def __len__(self) -> int:
        return len(self.data)

    def has(self, key: Any) -> bool:
        """Whether a column or an index level has this name."""
        return key in self.columns or (self.index is not None and key in self.index.names)

    def resolve(self, key: Any, what: str) -> Any:
        """The name of the column or index level that a name or a position stands for."""
        if self.has(key):
            return key
        if not isinstance(key, str):
            if not -len(self.columns) <= key < len(self.columns):
                raise ValueError(f"{what} position {key} is out of range: X has {len(self.columns)} feature(s).")
            return self.columns.tolist()[key]
        if not self.named:
            raise ValueError(
                f"{what} {key!r} is a name, but X is a plain array. Pass a DataFrame, or give positions. "
                "Inside a wrapper that drops the names, such as BaggingRegressor, only positions work."
            )
        raise ValueError(f"{what} {key!r} is not a column of X. {suggestion(key, self.columns)}")

    def labelling(self, key: Any, ndim: int) -> Labelling:
        """The labels in one column, along the first of `ndim` axes."""
        if not self.named:
            values = self.data[:, key]
        else:
            values = self.data[key] if key in self.columns else self.data.index.get_level_values(key)
        return Labelling.of(values, (len(self),) + (1,) * (ndim - 1))

    def features(self, without: Sequence[Any]) -> RawFeatures:
        """All columns but some."""
        dropped = [self.columns.get_loc(key) for key in without if key in self.columns]
        kept = np.delete(np.arange(len(self.columns)), dropped)
        values = self.data.take(kept, axis=1) if dropped else self.data
        if self.named:
            return RawFeatures(values, values.columns, named=True)
        if values.dtype.kind not in "biuf" and len(kept):
            values = check_array(values, dtype=np.float64, ensure_all_finite=False, input_name="X")
        return RawFeatures(values, self.columns[kept], named=False)


def table_layout(X: Any, y: Any, tasks: list[Any], groups: Any) -> DataLayout:
    """Lay out a DataFrame or an array, and a target that is one column or wide."""
    table = RawTable(X)
    keys = [table.resolve(key, "Task") for key in tasks]
    if len(set(keys)) < len(keys):
        raise ValueError(f"tasks={tasks} names a column twice. List each once.")
    target, cells = read_target(table, y)

    labellings = {key if isinstance(key, str) else f"task_{key}": table.labelling(key, target.ndim) for key in keys}
    axes: tuple[Axis, ...] = ()
    if target.ndim == 2:
        columns = cells.indexes.get(1, pd.RangeIndex(target.shape[1]))
        require_unique(columns, "The column index of y")
        name = columns.name if isinstance(columns.name, str) else ONLY_TASK
        while name in labellings or table.has(name):
            name = "target" if name == ONLY_TASK else f"{name}_"
        axes = (Axis(name, plain_index(columns), indexed=1 in cells.indexes),)
        labellings[name] = cells.labelling_along((1,), columns)

    group_keys = [table.resolve(groups, "Group column")] if is_key(groups) else []
    if group_keys:
        groups = table.labelling(group_keys[0], target.ndim)
    elif groups is not None:
        groups = cells.labelling(groups, "groups")

    target_name = y.name if isinstance(y, pd.Series) and isinstance(y.name, str) else None
    kind = "table" if table.named else "plain"
    return DataLayout(
        form=Form(kind, table.columns, tuple(keys), tuple(group_keys), axes=axes, target_name=target_name),
        cells=cells,
        features=table.features(without=keys + group_keys),
        row=cells.spread((0,), np.arange(len(table))),
        tasks=labellings or {ONLY_TASK: only_task(1)},
        groups=groups,
        y=target,
    )


def read_target(table: RawTable, y: Any) -> tuple[np.ndarray, Cellwise]:
    """y in the order of X's rows, and its axes."""
    target = as_floats(y, "y")
    if target.ndim not in (1, 2) or 0 in target.shape[1:]:
        raise ValueError(
            f"y has shape {target.shape}; it must be one column, or a table with one column per task. "
            "For a grid of tasks pass X and y as xarray DataArrays."
        )
    if len(target) != len(table):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {len(table)} rows and y has {len(target)}. "
            "Give y one value per row, NaN where it is unobserved."
        )
    is_pandas = isinstance(y, pd.Series | pd.DataFrame)
    indexes = dict(enumerate(y.axes)) if is_pandas else {}
    if table.index is not None:
        indexes[0] = table.index
    cells = Cellwise(dict(enumerate(target.shape)), indexes, is_table=True)
    if is_pandas and not y.index.equals(indexes[0]):
        require_unique(indexes[0], "The index of X, which differs from that of y,")
        target = cells.align_floats(y, "y")
    return target, cells
