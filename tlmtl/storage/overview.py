"""The part of a model file that is for people: labelled copies of the factors. Loading never reads them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.storage.codec import STATE

_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_LONGEST_NAME = 60  # netCDF allows 256 bytes


def overview(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """The arrays as one Dataset, under names and with labels that netCDF can hold."""
    dims: dict[Hashable, str] = {}
    coords: dict[str, np.ndarray] = {}
    variables: dict[str, tuple[list[str], np.ndarray]] = {}
    for array in arrays.values():
        for dim in array.dims:
            if dim not in dims:
                dims[dim] = _free_name(str(dim), set(dims.values()))
                coords[dims[dim]] = _readable(array[dim].to_index())
    for name, array in arrays.items():
        variables[_free_name(name, {*coords, *variables})] = [dims[dim] for dim in array.dims], array.to_numpy()
    return xr.Dataset(variables, coords)


def _free_name(name: str, taken: set[str]) -> str:
    name = _UNWRITABLE.sub("_", name).replace("/", "_")[:_LONGEST_NAME].strip()
    if not name[:1].isalnum() or name.startswith(STATE):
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
