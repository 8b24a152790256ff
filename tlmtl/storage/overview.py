"""The part of a model file that is for people: copies of the factors, and labels. Loading never reads them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.schema import Schema
from tlmtl.storage.codec import MODEL_PREFIX, STATE

_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_LONGEST_NAME = 60  # netCDF allows 256 bytes


class Overview:
    """Copies of the factors and the labels of their dimensions, under names and in types that netCDF can hold."""

    def __init__(self, schema: Schema, factors: Mapping[str, xr.DataArray], shared_factor: xr.DataArray) -> None:
        self.coords: dict[str, np.ndarray] = {}
        self.copies: dict[str, xr.Variable] = {}
        arrays = {f"factor_{dim}": factor for dim, factor in factors.items()} | {"shared_factor": shared_factor}
        axes = {dim: array[dim].to_index() for array in arrays.values() for dim in array.dims}
        names: dict[Hashable, str] = {}
        for dim, labels in axes.items():
            names[dim] = self._add_axis(dim, labels)
        for name, array in arrays.items():
            dims = [names[dim] for dim in array.dims]
            self.copies[_free_name(name, {*self.coords, *self.copies})] = xr.Variable(dims, array.to_numpy())

        # The file's name for each dimension of the schema.
        self._dims = {f"label.{mode}": names[dim] for mode, dim in enumerate(schema.dims)}
        self._dims["basis"], self._dims["component"] = (names[dim] for dim in shared_factor.dims)
        self._dims["feature"] = names.get(schema.feature_dim) or self._add_axis(schema.feature_dim, schema.features)

    def labelled(self, variable: xr.Variable) -> xr.Variable:
        """An array of the schema, along the user's dimensions where it has them, and else along free names."""
        for dim in map(str, variable.dims):
            if dim not in self._dims:
                self._dims[dim] = _free_name(dim, {*self._dims.values(), *self.copies})
        return xr.Variable([self._dims[str(dim)] for dim in variable.dims], variable.data, encoding=variable.encoding)

    def _add_axis(self, dim: Hashable, labels: pd.Index) -> str:
        name = _free_name(str(dim), {*self.coords, *self.copies})
        self.coords[name] = _readable(labels)
        return name


def _free_name(name: str, taken: set[str]) -> str:
    name = _UNWRITABLE.sub("_", name).replace("/", "_")[:_LONGEST_NAME].strip()
    if not name[:1].isalnum() or name.startswith((STATE, MODEL_PREFIX)):
        name = f"x{name}"
    while name in taken:
        name += "_"
    return name


def _readable(labels: pd.Index) -> np.ndarray:
    """Numbers and plain dates as they are, and any other label as its text."""
    dtype = labels.dtype
    is_date = isinstance(labels, pd.DatetimeIndex) and labels.tz is None and not labels.hasnans
    if is_date and labels.min().year > 1678 and labels.max().year < 2262:  # xarray decodes to nanoseconds
        return labels.to_numpy()
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        return labels.to_numpy()
    return np.array([_UNWRITABLE.sub("\ufffd", str(label)) for label in labels], dtype=object)
