"""Sums of predictions, with intervals from the sums of joint draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl import backend
from tlmtl.core.partition import Partition
from tlmtl.data.grids import Labelled, names_in
from tlmtl.data.labels import Labelling, sort_labels, suggestion, warn, with_labels
from tlmtl.data.query import Query
from tlmtl.data.tables import RawTable
from tlmtl.parameters import refuse
from tlmtl.text import listing

_COLUMNS = "mean", "lower", "upper"
_MAX_VALUES = 1 << 23  # drawn at once


class Totals:
    """The cells of a query, sorted into the combinations of some labels."""

    def __init__(self, query: Query, X: Any, by: Any) -> None:
        names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
        if not all(isinstance(name, str | int | np.integer) for name in names) or len(set(names)) < len(names):
            raise refuse("by", by, "the names of different columns or coordinates of X")
        self._is_grid, shape = isinstance(X, Labelled) or X is None, query.output.shape
        if self._is_grid and (taken := set(names) & set(_COLUMNS)):
            raise ValueError(f"The totals need the name {taken.pop()!r} for themselves. Rename that coordinate.")
        self._labels: dict[Any, pd.Index] = {}
        codes = np.zeros((query.size, len(names)), int)
        for column, name in enumerate(names):
            found = _labelling(query, X, name)
            found.require_complete(f"by={name!r}")
            self._labels[name] = labels = sort_labels(found.labels)
            codes[:, column] = np.broadcast_to(found.positions_in(labels), shape).ravel()
        self._codes, index = np.unique(codes, axis=0, return_inverse=True)
        self._partition = Partition(index.ravel())
        if isinstance(X, Labelled) and "has_history" in X.coords and not X["has_history"].all():
            warn("The totals include series that have no history. To leave them out, pass only the others, as rows.")

    def of(self, means: Any, draw: Callable[[int], Any], n_draws: int, n_stored: int, level: float) -> Any:
        """`draw` gives so many joint draws of the cells. Each call goes through the stored ones equally often."""
        partition, size = self._partition, len(self._partition.index)
        what = f"{n_draws:,} draws of {len(partition):,} totals"
        backend.require_memory(24 * n_draws * len(partition), what, "Ask for fewer draws, or sum by fewer labels.")
        if not size:
            return self._labelled(np.empty((0, 3)))
        batch = n_stored * max(_MAX_VALUES // (size * n_stored), 1)
        counts = [min(batch, n_draws - start) for start in range(0, n_draws, batch)]
        sums = np.hstack([partition.sum(np.asarray(draw(count)).reshape(count, size).T) for count in counts])
        # Each bound is a total that was drawn, so that of counts is whole.
        bounds = np.quantile(sums, [(1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf")
        return self._labelled(np.column_stack([partition.sum(np.asarray(means).ravel()), *bounds]))

    def _labelled(self, values: np.ndarray) -> pd.DataFrame | xr.Dataset:
        names, labels = list(self._labels), list(self._labels.values())
        if self._is_grid:
            grid = np.full((*map(len, labels), 3), np.nan)
            grid[*self._codes.T] = values
            arrays = (with_labels(xr.DataArray(one, dims=names), self._labels) for one in np.moveaxis(grid, -1, 0))
            return xr.Dataset(dict(zip(_COLUMNS, arrays, strict=True)))
        columns = [one[codes].to_flat_index() for one, codes in zip(labels, self._codes.T, strict=True)]
        index = pd.MultiIndex.from_arrays(columns) if len(names) > 1 else columns[0] if names else None
        table = pd.DataFrame(values, index, list(_COLUMNS))
        return table.rename_axis(index=names) if names else table


def _labelling(query: Query, X: Any, name: Any) -> Labelling:
    """A name is looked up in X, and then among the labels that the prediction adds, such as a wide y's columns."""
    cells, options = query.cells, list[Any]()
    if isinstance(X, Labelled):
        if name in (options := [one for one in names_in(X) if set(X[one].dims) <= set(cells.dims)]):
            return cells.labelling(X[name], listing([name]))
    elif X is not None:
        if (table := RawTable(X)).has(name):
            return table.labelling(name, len(cells.dims))
        options = list(table.columns)
    predicted = query.output.data_array(np.broadcast_to(0.0, cells.shape), {}, None)
    if name not in (added := names_in(predicted)):
        hint = suggestion(name, dict.fromkeys([*options, *added]))
        raise ValueError(f"by names {name!r}, which is not a column or coordinate of X. {hint}")
    labels = predicted[name]
    return cells.labelling_along(labels.dims, labels.to_index() if labels.ndim == 1 else labels.to_numpy().ravel())
