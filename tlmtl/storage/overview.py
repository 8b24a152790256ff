"""The part of a model file that is for people: copies of the factors, and labels. Loading never reads them."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.schema import Schema
from tlmtl.storage.codec import MODEL_PREFIX, STATE
from tlmtl.text import unused_name

_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_MAX_NAME_LENGTH = 60  # netCDF allows 256 bytes


def with_overview(
    arrays: Mapping[str, xr.Variable], schema: Schema, factors: Mapping[str, xr.DataArray], shared_factor: xr.DataArray
) -> xr.Dataset:
    """The model's arrays along the user's labelled dimensions where they have them, beside copies of the factors."""
    originals = {f"factor_{dim}": factor for dim, factor in factors.items()} | {"shared_factor": shared_factor}
    axes = {dim: array[dim].to_index() for array in originals.values() for dim in array.dims}
    axes.setdefault(schema.feature_dim, schema.features)

    taken: set[str] = set()
    names = {dim: _claim_name(str(dim), taken) for dim in axes}
    variables = {
        _claim_name(name, taken): xr.Variable([names[dim] for dim in array.dims], array.to_numpy())
        for name, array in originals.items()
    }

    dims = {f"label.{mode}": names[dim] for mode, dim in enumerate(schema.dims)}
    dims["basis"], dims["component"] = (names[dim] for dim in shared_factor.dims)
    dims["feature"] = names[schema.feature_dim]
    for name, array in arrays.items():
        dims |= {dim: _claim_name(dim, taken) for dim in dict.fromkeys(map(str, array.dims)) if dim not in dims}
        variables[name] = xr.Variable([dims[str(dim)] for dim in array.dims], array.data, encoding=array.encoding)
    return xr.Dataset(variables, {names[dim]: _readable(labels) for dim, labels in axes.items()})


def _claim_name(name: str, taken: set[str]) -> str:
    """The nearest name that netCDF allows and that is not yet `taken`, to which it is added."""
    name = _UNWRITABLE.sub("_", name).replace("/", "_")[:_MAX_NAME_LENGTH].strip()
    if not name[:1].isalnum() or name.startswith((STATE, MODEL_PREFIX)):
        name = f"x{name}"
    taken.add(name := unused_name(name, taken))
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
