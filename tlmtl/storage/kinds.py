"""Everything that a model file may hold, bar the estimators themselves.

The names here, and the names of the listed classes' fields, are the file format. A class may move or be renamed
freely. A new field needs a default, and a renamed one needs a `Kind` that keeps the old name in the file.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.features import Encoder, Encoding
from tlmtl.data.layout import Axis, Coordinate, Form
from tlmtl.data.schema import Schema
from tlmtl.kernels import KernelBasis, LinearBasis, Scaling
from tlmtl.solvers.function import CPFunction
from tlmtl.solvers.intercepts import Intercepts
from tlmtl.storage.codec import Kind
from tlmtl.storage.labels import LABEL_KINDS

_STATE = {
    "schema": Schema,
    "encoder": Encoder,
    "encoding": Encoding,
    "form": Form,
    "axis": Axis,
    "coordinate": Coordinate,
    "cp_function": CPFunction,
    "scaling": Scaling,
    "linear_basis": LinearBasis,
    "kernel_basis": KernelBasis,
    "intercepts": Intercepts,
}
_BIT_GENERATORS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}


def _variables(variables: Any) -> dict[Any, list[Any]]:
    """Each as the [dims, values, attrs] that xarray's constructors take."""

    def values(array: xr.DataArray) -> Any:
        is_plain = isinstance(array.dtype, np.dtype) and not isinstance(array.variable.data, pd.Index)
        return array.to_numpy() if is_plain else array.to_index()

    return {name: [list(array.dims), values(array), dict(array.attrs)] for name, array in variables.items()}


def _dataset_parts(dataset: xr.Dataset) -> dict[str, Any]:
    return {"variables": _variables(dataset.data_vars), "coords": _variables(dataset.coords), "attrs": dataset.attrs}


def _dataset(variables: dict[Any, Any], coords: dict[Any, Any], attrs: dict[Any, Any]) -> xr.Dataset:
    data_vars, coords = ({name: tuple(parts) for name, parts in group.items()} for group in (variables, coords))
    return xr.Dataset(data_vars, coords, attrs)


def _data_array(dataset: xr.Dataset, name: Any) -> xr.DataArray:
    array = dataset["@values"]
    array.name = name
    return array


def _bits(state: dict[str, Any], seed: np.random.SeedSequence | None = None) -> np.random.BitGenerator:
    bits = _BIT_GENERATORS[state["bit_generator"]](seed)
    bits.state = state
    return bits


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    random = np.random.RandomState(_bits(state))
    random.set_state(state)
    return random


KINDS = (
    *LABEL_KINDS,
    *(Kind.of_fields(name, made) for name, made in _STATE.items()),
    Kind(
        "range", range, lambda value: {"bounds": [value.start, value.stop, value.step]}, lambda bounds: range(*bounds)
    ),
    Kind("dataset", xr.Dataset, _dataset_parts, _dataset),
    Kind(
        "data_array",
        xr.DataArray,
        lambda array: {"dataset": array.to_dataset(name="@values"), "name": array.name},
        _data_array,
    ),
    Kind.of_attributes("seed", np.random.SeedSequence, "entropy", "spawn_key", "pool_size", "n_children_spawned"),
    Kind(
        "generator",
        np.random.Generator,
        lambda random: {"state": random.bit_generator.state, "seed": random.bit_generator.seed_seq},
        lambda state, seed: np.random.Generator(_bits(state, seed)),
    ),
    Kind(
        "random_state", np.random.RandomState, lambda random: {"state": random.get_state(legacy=False)}, _random_state
    ),
)
