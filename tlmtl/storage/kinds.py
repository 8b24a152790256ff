"""Everything that a model file may hold, bar the estimators themselves.

The names here, and the names of the listed classes' fields, are the file format. A class may move or be renamed
freely. A new field needs a default, and a renamed one needs a `Kind` that keeps the old name in the file.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from tlmtl.bayes.basis import BlendBasis, Matern, Ramps
from tlmtl.bayes.posterior import OwnFit, Posterior
from tlmtl.bayes.summary import Alignment
from tlmtl.bayes.tables import Table
from tlmtl.bayes.units import LabelUnits, Units
from tlmtl.bayes.warp import Warp
from tlmtl.core.function import CPFunction
from tlmtl.core.intercepts import Intercepts
from tlmtl.data.features import Encoder, Encoding
from tlmtl.data.layout import Axis, Coordinate, Form
from tlmtl.data.schema import Schema
from tlmtl.kernels import KernelBasis, LinearBasis, Scaling, TransformerBasis
from tlmtl.storage.arguments import ARGUMENT_KINDS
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
    "transformer_basis": TransformerBasis,
    "intercepts": Intercepts,
    "posterior": Posterior,
    "own_fit": OwnFit,
    "posterior_table": Table,
    "alignment": Alignment,
    "units": Units,
    "label_units": LabelUnits,
    "blend_basis": BlendBasis,
    "warp": Warp,
    "ramps": Ramps,
    "matern": Matern,
}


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


KINDS = (
    *LABEL_KINDS,
    *ARGUMENT_KINDS,
    *(Kind.of_fields(name, made) for name, made in _STATE.items()),
    Kind("dataset", xr.Dataset, _dataset_parts, lambda **parts: xr.Dataset.from_dict(parts)),
    Kind("data_array", xr.DataArray, _data_array_parts, lambda **parts: xr.DataArray.from_dict(parts)),
)
