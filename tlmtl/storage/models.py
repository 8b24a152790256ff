"""A fitted model to the Dataset of its file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from tlmtl.storage.codec import MODEL_PREFIX, pack, unpack
from tlmtl.storage.fields import Scope, Value, Variables
from tlmtl.storage.kinds import KINDS
from tlmtl.storage.migrations import from_format_2, from_format_3
from tlmtl.storage.overview import with_overview
from tlmtl.storage.schema import MODEL, Fitted

_ROOT = (MODEL_PREFIX.removesuffix("."),)


def to_dataset(
    fitted: Fitted, metadata: dict[str, Any], factors: Mapping[str, xr.DataArray], shared_factor: xr.DataArray
) -> xr.Dataset:
    """The last two are copied into the file for people to read, and lend their labels to the model's arrays."""
    variables = Variables()
    state = pack({"model": MODEL.write(fitted, Scope(variables, _ROOT)), "metadata": metadata}, KINDS)
    dataset = with_overview(variables.stored, fitted.schema, factors, shared_factor)
    return dataset.assign(state.data_vars).assign_attrs(estimator=fitted.estimator, **state.attrs)


def from_dataset(dataset: xr.Dataset) -> tuple[Fitted, dict[str, Any]]:
    """The model and the metadata in a file of any format. Raises if its parts do not fit each other."""
    migrate = {1: from_format_2, 2: from_format_2, 3: from_format_3}.get(int(dataset.attrs["format_version"]))
    content = migrate(dataset) if migrate else unpack(dataset, KINDS)
    checked = {name: one.variable for name, one in dataset.data_vars.items() if str(name).startswith(MODEL_PREFIX)}
    scope = Scope(Variables(checked), _ROOT)
    return MODEL.read(content["model"], scope), Value(dict).read(content["metadata"], scope.at("metadata"))
