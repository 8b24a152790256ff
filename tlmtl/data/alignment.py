"""Matching targets, weights, groups and predictions by name and label."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from tlmtl.data.conventions import with_decoded_values
from tlmtl.data.frames import as_pandas
from tlmtl.data.labels import Labelling, are_distinct, hashable, lookup
from tlmtl.text import listing


def is_lazy(obj: Any) -> bool:
    """Whether `obj` is a Dask collection, or an xarray object backed by one. Dask is not imported."""
    if isinstance(obj, xr.Dataset):
        return any(variable.chunks is not None for variable in obj.data_vars.values())
    if isinstance(obj, xr.DataArray):
        return obj.chunks is not None
    return hasattr(type(obj), "__dask_graph__")


def require_in_memory(**arguments: Any) -> None:
    """Raise rather than load a Dask collection in silence."""
    for name, value in arguments.items():
        if is_lazy(value):
            raise TypeError(
                f"{name} is backed by Dask. Only `fit` and `predict` of TensorLSSVR and of the Bayesian estimators "
                f"work on partitions. Call {name}.compute() to load it into memory."
            )


def as_floats(values: Any, what: str) -> np.ndarray:
    """Numbers as float64, with NaN for what is missing. Text is refused, even if it spells numbers."""
    if sparse.issparse(values):
        raise TypeError(f"{what} is sparse. Pass a dense array, with NaN where a value is unobserved.")
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    odd = [value for value in array.flat if isinstance(value, str | bytes) or not hasattr(value, "__float__")]
    if odd or (array.size and array.dtype != object):
        raise ValueError(
            f"{what} must be numeric, but holds text or other values such as {listing(odd[:1] or array.flat[:1])}. "
            "Convert it to numbers (pandas.to_numeric), with NaN where a value is unobserved."
        )
    return array.astype(np.float64)


def match(own: pd.Index, wanted: pd.Index, what: str, where: str) -> np.ndarray | None:
    """The position in `own` of each wanted label, or None if the two are the same already."""
    if own.equals(wanted):
        return None
    if not are_distinct(own):
        raise ValueError(
            f"{what} cannot be aligned: its {where} has the duplicate label(s) "
            f"{listing(own[own.duplicated()].unique())}. Make the labels unique, or the same on both sides."
        )
    if isinstance(own, pd.MultiIndex) and own.names != wanted.names and set(own.names) == set(wanted.names):
        own = own.reorder_levels(wanted.names)
    positions = lookup(own, wanted)
    if (positions < 0).any():
        raise ValueError(
            f"{what} cannot be aligned: its {where} lacks the label(s) {listing(wanted[positions < 0])}. "
            "Select the same labels on both sides, or pass plain arrays to match by position."
        )
    return positions


class Cellwise:
    """The named, labelled axes of an array, onto which other values are aligned and broadcast."""

    def __init__(self, sizes: Mapping[Any, int], indexes: Mapping[Any, pd.Index], is_table: bool = False) -> None:
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())
        self.indexes, self.is_table = indexes, is_table

    @classmethod
    def of(cls, array: Any) -> Cellwise:
        """The axes of a DataArray, a pandas object or a plain array."""
        if isinstance(array, xr.DataArray):
            return cls(array.sizes, indexes_of(array))
        indexes = dict(enumerate(array.axes)) if isinstance(array, pd.Series | pd.DataFrame) else {}
        return cls(dict(enumerate(array.shape)), indexes, is_table=True)

    def spread(self, dims: tuple[Hashable, ...], values: np.ndarray) -> np.ndarray:
        """Transpose `values`, whose axes are `dims`, and add axes of length one so that it broadcasts."""
        order = [dims.index(dim) for dim in self.dims if dim in dims]
        return values.transpose(order)[(*(slice(None) if dim in dims else None for dim in self.dims), ...)]

    def align(self, value: Any, what: str) -> np.ndarray:
        """`value` in the order of these axes, with length one along those that it lacks."""
        value = as_pandas(value)
        array = np.asarray(value)
        dims, indexes = self._axes_of(value, array.ndim, what)
        for axis, dim in enumerate(dims):
            where = ("index", "column index")[axis > 0] if self.is_table else f"dimension {dim!r}"
            size = self.shape[self.dims.index(dim)]
            if dim in indexes and dim in self.indexes:
                if (positions := match(indexes[dim], self.indexes[dim], what, where)) is not None:
                    array = array.take(positions, axis)
            elif array.shape[axis] != size and not (self.is_table and axis and array.shape[axis] == 1):
                raise ValueError(
                    f"Found inconsistent numbers of samples: {what} has {array.shape[axis]} entries along its "
                    f"{where}, where {size} are needed."
                )
        return self.spread(dims, array)

    def align_floats(self, value: Any, what: str) -> np.ndarray:
        """Align an array of numbers."""
        return as_floats(self.align(value, what), what)

    def _axes_of(self, value: Any, ndim: int, what: str) -> tuple[tuple[Hashable, ...], Mapping[Any, pd.Index]]:
        if isinstance(value, xr.DataArray) and not self.is_table:
            if extra := [dim for dim in value.dims if dim not in self.dims]:
                raise ValueError(f"{what} has the dimension(s) {listing(extra)}; it may have {listing(self.dims)}.")
            return value.dims, indexes_of(value)
        if ndim > len(self.dims):
            raise ValueError(f"{what} has {ndim} dimensions; it must fit the shape {self.shape}.")
        dims = self.dims[:ndim]
        if isinstance(value, xr.DataArray):
            return dims, {value.dims.index(dim): index for dim, index in indexes_of(value).items()}
        if not isinstance(value, pd.Series | pd.DataFrame):
            return dims, {}
        if not self.is_table and all(index.name in self.dims for index in value.axes):
            dims = tuple(index.name for index in value.axes)
        return dims, dict(zip(dims, value.axes, strict=True))

    def labelling_along(self, dims: tuple[Hashable, ...], labels: Any) -> Labelling:
        """Code a flat sequence of labels that is already in the order of some of these axes."""
        found = Labelling.of(labels, tuple(self.shape[self.dims.index(dim)] for dim in dims))
        return Labelling(self.spread(dims, found.codes), found.labels)

    def describe(self, cell: tuple[Any, ...]) -> str:
        """A cell by its labels, for a message."""
        names = ("row", "column")[: len(self.dims)] if self.is_table else self.dims
        return ", ".join(
            f"{name} {listing(self.indexes[dim][[position]]) if dim in self.indexes else position}"
            for name, dim, position in zip(names, self.dims, cell, strict=True)
        )

    def labelling(self, value: Any, what: str) -> Labelling:
        """Align an array of labels."""
        value = as_pandas(value)
        if isinstance(value, list | tuple):  # NumPy would turn mixed labels into text
            value = pd.Index(value, tupleize_cols=False) if not any(isinstance(v, list) for v in value) else value
        if isinstance(value, pd.Series | pd.Index):
            flat = Labelling.of(value, (len(value),))
            codes = pd.Series(flat.codes, value.index) if isinstance(value, pd.Series) else flat.codes
            return Labelling(self.align(codes, what), flat.labels)
        if isinstance(value, xr.DataArray) and value.ndim == 1:
            flat = Labelling.of(value.to_index(), value.shape)
            codes = xr.DataArray(flat.codes, value.coords, value.dims)
            return Labelling(self.align(codes, what), flat.labels)
        array = self.align(value, what)
        return Labelling.of(array.ravel(), array.shape)


def indexes_of(array: xr.DataArray | xr.Dataset) -> dict[Hashable, pd.Index]:
    """The labels of each dimension that has any."""
    return {dim: hashable(array[dim].to_index()) for dim in array.dims if dim in array.coords}


def variables_as_dim(targets: xr.Dataset, dim: Hashable) -> xr.DataArray:
    """The variables along a new dimension, with the attributes that they all share."""
    first, *others = (variable.attrs for variable in targets.data_vars.values())
    array = targets.to_dataarray(dim)
    array.attrs = {
        key: text for key, text in first.items() if all(np.array_equal(text, o.get(key, [])) for o in others)
    }
    return array


def observed_cells(y: np.ndarray, weight: np.ndarray | None, what: str = "y") -> np.ndarray:
    """Where there is a target with a positive weight."""
    observed = ~np.isnan(y)
    if weight is not None:
        if (observed & ~(np.isfinite(weight) & (weight >= 0))).any():
            raise ValueError("sample_weight has negative, NaN or infinite values. Use 0 to leave a row out.")
        observed &= weight > 0
    if (observed & np.isinf(y)).any():
        raise ValueError(f"{what} contains infinity. Replace the infinite values; NaN marks an unobserved cell.")
    return observed


def aligned_cells(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Cellwise, np.ndarray, list[np.ndarray]]:
    """The axes of `y_true`, the mask of its observed cells, and the three flat arrays of `aligned_values`."""
    require_in_memory(y_true=y_true, y_pred=y_pred, sample_weight=sample_weight)
    y_true = as_pandas(y_true, like=y_pred)
    y_true, y_pred = with_decoded_values(y_true), with_decoded_values(as_pandas(y_pred, like=y_true))
    y_true = _dataset_as_array(y_true, y_pred)
    y_pred = _dataset_as_array(y_pred, y_true)
    true = as_floats(y_true, "y_true")
    cells = Cellwise.of(y_true if isinstance(y_true, xr.DataArray | pd.Series | pd.DataFrame) else true)
    if isinstance(y_true, xr.DataArray) and isinstance(y_pred, xr.DataArray):
        y_pred = _same_slice(y_true, y_pred)
    elif not isinstance(y_pred, xr.DataArray | pd.Series | pd.DataFrame):
        y_pred = np.asarray(y_pred)
    if true.ndim == 1 and y_pred.shape[1:] == (1,) and not isinstance(y_pred, xr.DataArray):
        y_pred = y_pred.iloc[:, 0] if isinstance(y_pred, pd.DataFrame) else y_pred[:, 0]
    pred = cells.align_floats(y_pred, "y_pred")
    if pred.shape != true.shape and y_pred.ndim and not isinstance(y_pred, xr.DataArray):
        raise ValueError(f"y_pred has shape {y_pred.shape}, but y_true has shape {true.shape}.")
    weight = cells.align_floats(1.0 if sample_weight is None else sample_weight, "sample_weight")
    observed = observed_cells(true, weight, "y_true")
    if not observed.any():
        raise ValueError("There is nothing to score: every value of y_true is NaN or has zero weight.")
    flat = [np.broadcast_to(values, true.shape)[observed] for values in (true, pred, weight)]
    if bad := np.count_nonzero(~np.isfinite(flat[1])):
        raise ValueError(f"y_pred is NaN or infinite in {bad} observed cell(s). Predict every cell that is scored.")
    return cells, observed, flat


def _dataset_as_array(values: Any, other: Any) -> Any:
    """A Dataset as one array, with its variables along the dimension where the other side has their names."""
    if not isinstance(values, xr.Dataset):
        return values
    names = list(values.data_vars)
    indexes = indexes_of(other) if isinstance(other, xr.DataArray) else {}
    dims = [dim for dim, index in indexes.items() if dim not in values.dims and index.isin(names).any()]
    if not dims and len(names) == 1 and not isinstance(other, xr.Dataset):
        return values[names[0]]
    return variables_as_dim(values, dims[0] if dims else "variable").transpose(*values.dims, ...)


def _same_slice(y_true: xr.DataArray, y_pred: xr.DataArray) -> xr.DataArray:
    """Honour labels that a selection has left as scalar coordinates, on either side."""
    y_pred = y_pred.expand_dims([dim for dim in y_true.dims if dim in y_pred.coords and y_pred[dim].ndim == 0])
    for dim, index in indexes_of(y_pred).items():
        if dim in y_true.coords and y_true[dim].ndim == 0:
            positions = match(index, pd.Index(y_true[dim].to_numpy()[None]), "y_pred", f"dimension {dim!r}")
            y_pred = y_pred.isel({dim: 0 if positions is None else positions[0]})
    return y_pred


def aligned_values(y_true: Any, y_pred: Any, sample_weight: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Targets, predictions and weights as flat arrays over the observed cells, matched by name and label."""
    true, pred, weight = aligned_cells(y_true, y_pred, sample_weight)[2]
    return true, pred, weight
