"""The cells to predict, as numbers, and the way back to labels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.alignment import Cellwise
from tlmtl.data.annotations import annotate
from tlmtl.data.labels import lookup, with_labels
from tlmtl.data.layout import Axis, Form
from tlmtl.data.series import PredictedSeries
from tlmtl.text import unused_name

_IN_UNITS_OF_Y = ("mean", "lower", "upper", "std")


class QueryCells(NamedTuple):
    """A run of b cells to predict. A code of -1 is a label or group unseen in training."""

    record: np.ndarray  # (b,) rows of `Query.inputs`
    codes: np.ndarray  # (b, N)
    groups: np.ndarray | None  # (b,), or None if training had no groups


@dataclass(frozen=True, eq=False)
class Output:
    """The shape and labels of a prediction."""

    kind: str  # "array", "pandas" or "xarray"
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    indexes: dict[Any, pd.Index]  # labels for the dimensions that `coords` leaves out
    coords: tuple[Any, ...]  # each an argument for `assign_coords`
    form: Form  # of the training data

    def data_array(self, values: np.ndarray, extra: dict[str, pd.Index], name: str | None) -> xr.DataArray:
        """Label values that have this shape, followed by the `extra` axes."""
        array = xr.DataArray(values, dims=(*self.dims, *extra), name=name)
        for coords in self.coords:
            array = array.assign_coords(coords)
        return annotate(with_labels(array, self.indexes | extra), self.form.annotations)


@dataclass(frozen=True, eq=False)
class Query:
    """What to predict. The index arrays broadcast to the output's shape, so a grid is never spelt out."""

    inputs: np.ndarray  # (n, d) distinct float64 rows
    record: np.ndarray
    codes: tuple[np.ndarray, ...]
    groups: np.ndarray | None
    output: Output
    cells: Cellwise

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.output.shape)

    def blocks(self, size: int, distinct: bool = False) -> Iterator[QueryCells]:
        """The cells in flat output order, at most `size` at a time. With `distinct`, unseen labels' codes differ."""
        least = np.iinfo(np.intp).min if distinct else -1
        shape = self.output.shape or (1,)
        for start in range(0, self.size, size):
            stop = min(start + size, self.size)
            where = slice(start, stop) if len(shape) == 1 else np.unravel_index(np.arange(start, stop), shape)
            record, *codes = (np.broadcast_to(array, shape)[where] for array in (self.record, *self.codes))
            groups = None if self.groups is None else np.maximum(np.broadcast_to(self.groups, shape)[where], least)
            yield QueryCells(np.array(record), np.maximum(np.stack(codes, axis=1), least), groups)

    def crossed(self, dim: str, labels: pd.Index) -> Query:
        """Every cell with each label of one more task dimension. It wraps to a DataArray."""
        output, codes = self.output, (*(one[..., None] for one in self.codes), np.arange(len(labels)))
        dims, shape, indexes = (*output.dims, dim), (*output.shape, len(labels)), output.indexes | {dim: labels}
        output = replace(output, kind="xarray", dims=dims, shape=shape, indexes=indexes)
        groups = None if self.groups is None else self.groups[..., None]
        cells = Cellwise(dict(zip(dims, shape, strict=True)), indexes)
        return Query(self.inputs, self.record[..., None], codes, groups, output, cells)

    def wrap(self, values: np.ndarray, name: str | None = None) -> Any:
        """Put flat (size,) values in the form that X came in. They are named like y unless `name` is given."""
        output, attrs = self.output, self.output.form.target_attrs
        if name is not None:
            attrs = {"units": attrs["units"]} if name in _IN_UNITS_OF_Y and "units" in attrs else {}
        values, name = np.asarray(values).reshape(output.shape), name or output.form.target_name
        if output.kind == "array":
            return values
        if output.kind == "xarray":
            return output.data_array(values, {}, name).assign_attrs(attrs)
        index, *columns = (output.indexes[dim] for dim in output.dims)
        if columns:
            return pd.DataFrame(values, index, columns[0], copy=False)
        return PredictedSeries(values, index, name=name, copy=False)

    def wrap_stack(self, values: np.ndarray, dim: str, labels: Any, first: bool = False) -> Any:
        """Put (K, size) values in the form that X came in, with one more axis: the last, or the `first`."""
        output = self.output
        if output.kind == "array":
            values = values.reshape(len(values), *output.shape)
            return values if first else np.moveaxis(values, 0, -1)
        if output.kind == "xarray":
            dim = unused_name(dim, (*output.dims, *(name for coords in output.coords for name in coords)))
            array = self.wrap_columns(values.T, dim, labels, output.form.target_name)
            return array.transpose(dim, ...) if first else array
        index, *columns = (output.indexes[dim] for dim in output.dims)
        added = pd.Index(labels, name=dim)
        if first:
            cells = pd.MultiIndex.from_product([index.to_flat_index(), *columns]) if columns else index
            return pd.DataFrame(values, added, cells)
        added = pd.MultiIndex.from_product([columns[0].to_flat_index(), added]) if columns else added
        return pd.DataFrame(values.T.reshape(len(index), len(added)), index, added)

    def wrap_columns(self, values: np.ndarray, dim: str, labels: Any, name: str | None = None) -> xr.DataArray:
        """Put (size, K) values in a DataArray whose last dimension is `dim`, whatever form X came in."""
        values = np.asarray(values).reshape(*self.output.shape, len(labels))
        return self.output.data_array(values, {dim: pd.Index(labels)}, name)


def with_task_labels(predicted: np.ndarray, axes: tuple[Axis, ...], like: Any) -> Any:
    """The prediction for an X without an index, labelled along its task axes if the target `like` is."""
    if not axes or predicted.shape[1:] != tuple(len(axis.labels) for axis in axes):
        return predicted
    if isinstance(like, pd.DataFrame) and len(like) == len(predicted) and len(axes) == 1:
        is_named = axes[0].indexed and (lookup(axes[0].labels, like.columns) >= 0).all()
        return pd.DataFrame(predicted, like.index, axes[0].labels) if is_named else predicted
    names = [axis.name for axis in axes]
    if isinstance(like, xr.DataArray | xr.Dataset) and len(samples := [d for d in like.dims if d not in names]) == 1:
        indexes = {axis.name: axis.labels for axis in axes if axis.indexed}
        return with_labels(xr.DataArray(predicted, dims=(*samples, *names)), indexes)
    return predicted
