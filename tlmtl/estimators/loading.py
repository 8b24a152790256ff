"""Estimators to model files and back."""

from __future__ import annotations

import os
from collections.abc import KeysView, Mapping, ValuesView
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from tlmtl import storage
from tlmtl.data.labels import warn
from tlmtl.estimators.bayesian import BayesianTensorLSSVR
from tlmtl.estimators.search import TensorLSSVRCV
from tlmtl.estimators.tensor_base import TensorRegressor
from tlmtl.estimators.tensor_lssvr import TensorLSSVR
from tlmtl.storage import Kind, UnstorableError

_ESTIMATORS: dict[str, type[TensorRegressor]] = {
    "TensorLSSVR": TensorLSSVR,
    "TensorLSSVRCV": TensorLSSVRCV,
    "BayesianTensorLSSVR": BayesianTensorLSSVR,
}
# The private attributes of a fitted estimator, by their names in the file. Public ones go by their own.
_PRIVATE = {"schema": "_schema", "function": "_function", "posterior": "_posterior", "alignment": "_alignment"}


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
    parameters = {name: _argument(name, value) for name, value in model.get_params(deep=False).items()}
    private = {name: vars(model)[attribute] for name, attribute in _PRIVATE.items() if attribute in vars(model)}
    public = {name: value for name, value in vars(model).items() if _is_public(name)}
    return {"parameters": parameters} | private | public


def _argument(name: str, value: Any) -> Any:
    """An argument as the file keeps it. A splitter plays no part in predictions, so it is not worth a refusal."""
    value = _without_tensors(value)
    if name in ("kernel", "cv"):
        try:
            storage.pack({name: value}, storage.KINDS)
        except UnstorableError as error:
            if name == "cv":
                warn(f"{error}, so the saved model has cv=None. Its predictions and cv_results_ are not affected.")
                return None
            transformers = ", ".join(kind.made.__name__ for kind in storage.TRANSFORMER_KINDS)
            raise UnstorableError(
                f"{error}, as it holds no code. Instead of a callable or this transformer, use a named kernel or one "
                f"of {transformers}; or transform X before the fit"
            ) from None
    return value


def _without_tensors(value: Any) -> Any:
    """A backend's tensors, and other array-likes that have no kind of their own, as NumPy arrays."""
    if type(value) in (list, tuple):
        return type(value)(map(_without_tensors, value))
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    if hasattr(value, "__array__") and not any(type(value) is kind.made for kind in storage.KINDS):
        return np.asarray(tl.to_numpy(value) if tl.is_tensor(value) else value)
    return value


def _estimator(made: type[TensorRegressor], /, parameters: dict[str, Any], **state: Any) -> TensorRegressor:
    model = made(**parameters)
    model.__dict__.update({name if _is_public(name) else _PRIVATE[name]: value for name, value in state.items()})
    return model


def _is_public(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_") and name != "metadata_"


_KINDS = (*storage.KINDS, *(Kind(name, made, _parts, partial(_estimator, made)) for name, made in _ESTIMATORS.items()))
