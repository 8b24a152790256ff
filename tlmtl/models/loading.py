"""Estimators to model files and back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import tensorly as tl
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from tlmtl import storage
from tlmtl.models.tensor_base import TensorRegressor
from tlmtl.models.tensor_lssvr import TensorLSSVR
from tlmtl.storage import Kind, UnstorableError

_ESTIMATORS: dict[str, type[TensorRegressor]] = {"TensorLSSVR": TensorLSSVR}
# The private attributes of a fitted estimator, by their names in the file. Public ones go by their own.
_PRIVATE = {"schema": "_schema", "function": "_function"}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. The file holds only data, so nothing in it is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
        The fitted model, which works on whichever backend is active. Its `metadata_` is what `save` was given.

    Raises
    ------
    ValueError
        If the file is cut off, damaged, not a model, or of a newer format. The message says which.
    """
    dataset = storage.read(path)
    try:
        content = storage.unpack(dataset, _KINDS)
        model = content["model"]
        check_is_fitted(model)
        model.metadata_ = content["metadata"]
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise storage.damaged(path, f"its manifest does not describe a model ({error})") from error
    return model


def save(model: TensorRegressor, path: str | os.PathLike[str], metadata: Mapping[str, Any] | None) -> None:
    """Write a fitted model. All of it is packed before the disk is touched."""
    check_is_fitted(model)
    metadata = getattr(model, "metadata_", {}) if metadata is None else metadata
    if not isinstance(metadata, Mapping):
        raise TypeError(f"metadata must be a dict of plain values, not {type(metadata).__name__}.")
    try:
        state = storage.pack({"model": model, "metadata": dict(metadata)}, _KINDS)
    except UnstorableError as error:
        raise UnstorableError(f"The model cannot be saved: {error}. Nothing was written.") from None
    arrays = {f"factor_{dim}": factor for dim, factor in model.factors_.items()}
    overview = storage.overview(arrays | {"shared_factor": model.shared_factor_})
    name = next(name for name, made in _ESTIMATORS.items() if made is type(model))
    storage.write(xr.Dataset({**overview.data_vars, **state.data_vars}, attrs={"estimator": name} | state.attrs), path)


def _parts(model: TensorRegressor) -> dict[str, Any]:
    parameters = model.get_params(deep=False)
    if isinstance(starts := parameters.get("init"), list | tuple):
        parameters["init"] = type(starts)(tl.to_numpy(start) if tl.is_tensor(start) else start for start in starts)
    private = {name: vars(model)[attribute] for name, attribute in _PRIVATE.items() if attribute in vars(model)}
    public = {name: value for name, value in vars(model).items() if _is_public(name)}
    return {"parameters": parameters} | private | public


def _estimator(made: type[TensorRegressor], /, parameters: dict[str, Any], **state: Any) -> TensorRegressor:
    model = made(**parameters)
    vars(model).update({name if _is_public(name) else _PRIVATE[name]: value for name, value in state.items()})
    return model


def _is_public(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_") and name != "metadata_"


_KINDS = (*storage.KINDS, *(Kind(name, made, _parts, partial(_estimator, made)) for name, made in _ESTIMATORS.items()))
