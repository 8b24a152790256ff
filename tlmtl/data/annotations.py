"""What y carries beside its labels, such as its units and the latitude of each site, for predictions to carry too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.features import kind_of
from tlmtl.data.labels import lookup, plain_index


@dataclass(frozen=True, eq=False)
class Annotation:
    """A coordinate of y that runs along task dimensions, or along none."""

    name: str
    axes: dict[str, pd.Index]
    values: np.ndarray
    attrs: dict[str, str]

    def covers(self, other: Annotation) -> bool:
        """Whether this is the same coordinate, with a value for each of the other's labels."""
        same = (self.name, list(self.axes)) == (other.name, list(other.axes))
        return same and all((lookup(self.axes[dim], labels) >= 0).all() for dim, labels in other.axes.items())


def text_attrs(array: xr.DataArray) -> dict[str, str]:
    """The attributes that describe a quantity. Those that are numbers describe its stored values."""
    return {key: str(text) for key, text in array.attrs.items() if isinstance(key, str) and isinstance(text, str)}


def read_annotations(X: xr.DataArray | xr.Dataset, y: xr.DataArray, task_dims: list[Any]) -> tuple[Annotation, ...]:
    """y's coordinates that a new X cannot be expected to bring."""

    def is_kept(name: Any, coordinate: xr.DataArray) -> bool:
        if name in y.xindexes and not (name in y.dims and text_attrs(coordinate)):
            return False
        if not set(coordinate.dims) <= set(task_dims) or (not coordinate.ndim and name in X.coords):
            return False
        values = pd.Series(coordinate.to_numpy().ravel()) if coordinate.dtype == object else None
        # Other objects, such as geometries, would keep the model from being saved.
        return values is None or kind_of(values) != "category" or pd.api.types.infer_dtype(values) == "string"

    return tuple(
        Annotation(name, _axes(y, one.dims), np.array(one), text_attrs(one))
        for name, one in y.coords.items()
        if isinstance(name, str) and one.dtype.kind != "c" and is_kept(name, one)
    )


def annotate(array: xr.DataArray, annotations: tuple[Annotation, ...]) -> xr.DataArray:
    """Add the coordinates that fit a prediction's dimensions. One that it has already only gains their attributes."""
    for name, first in {one.name: one for one in reversed(annotations)}.items():
        if name in array.coords:
            array = array.assign_coords({name: array[name].assign_attrs(first.attrs | array[name].attrs)})
        elif name not in array.dims and set(first.axes) <= set(array.dims):
            parts = [one for one in annotations if one.name == name and list(one.axes) == list(first.axes)]
            values = _values_at(_axes(array, tuple(first.axes)), parts)
            array = array.assign_coords({name: (tuple(first.axes), values, dict(first.attrs))})
    return array


def _axes(array: xr.DataArray, dims: tuple[Any, ...]) -> dict[str, pd.Index]:
    return {dim: plain_index(array[dim].to_index()) for dim in dims}


def _values_at(axes: dict[str, pd.Index], parts: list[Annotation]) -> np.ndarray:
    """Each cell's value in the first part that has its labels. It is missing if none has."""
    where, start = np.full([len(labels) for labels in axes.values()], -1), 0
    for part in parts:
        numbers = np.arange(start, start + part.values.size).reshape(part.values.shape)
        for axis, (dim, labels) in enumerate(axes.items()):
            padding = [(0, int(other == axis)) for other in range(numbers.ndim)]
            numbers = np.pad(numbers, padding, constant_values=-1).take(lookup(part.axes[dim], labels), axis)
        where, start = np.where(where < 0, numbers, where), start + part.values.size
    values = np.concatenate([part.values.ravel() for part in parts])
    if (where >= 0).all():
        return values[where.ravel()].reshape(where.shape)
    return pd.Series(values).reindex(where.ravel()).to_numpy().reshape(where.shape)
