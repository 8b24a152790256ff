"""The kinds of value that labels, parameters, public attributes and metadata may be."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.storage.arguments import ARGUMENT_KINDS
from tlmtl.storage.codec import Kind
from tlmtl.storage.labels import LABEL_KINDS
from tlmtl.storage.limits import of_type


def _variables(variables: Any) -> dict[Any, dict[str, Any]]:
    def values(array: xr.DataArray) -> Any:
        return array.to_numpy() if isinstance(array.dtype, np.dtype) else array.to_index()

    return {name: {"dims": one.dims, "data": values(one), "attrs": one.attrs} for name, one in variables.items()}


def _dataset_parts(dataset: xr.Dataset) -> dict[str, Any]:
    """The layout of `Dataset.to_dict`, but with the arrays' types kept."""
    return {"data_vars": _variables(dataset.data_vars), "coords": _variables(dataset.coords), "attrs": dataset.attrs}


def _data_array_parts(array: xr.DataArray) -> dict[str, Any]:
    own = {"dims": array.dims, "data": array.to_numpy(), "attrs": array.attrs, "name": array.name}
    return own | {"coords": _variables(array.coords)}


def _require_arrays(*variables: dict[str, Any]) -> None:
    """xarray would make a list of texts an array in which each is as wide as the longest."""
    for variable in variables:
        of_type(variable["data"], np.ndarray | pd.Index, "the data of a labelled array")


def _dataset(data_vars: dict[Any, Any], coords: dict[Any, Any], attrs: dict[Any, Any]) -> xr.Dataset:
    _require_arrays(*data_vars.values(), *coords.values())
    return xr.Dataset.from_dict({"data_vars": data_vars, "coords": coords, "attrs": attrs})


def _data_array(**parts: Any) -> xr.DataArray:
    _require_arrays(parts, *parts["coords"].values())
    return xr.DataArray.from_dict(parts)


KINDS = (
    *LABEL_KINDS,
    *ARGUMENT_KINDS,
    Kind("dataset", xr.Dataset, _dataset_parts, _dataset),
    Kind("data_array", xr.DataArray, _data_array_parts, _data_array),
)
