"""A fitted estimator to a model file."""

from __future__ import annotations

import os
from collections.abc import KeysView, Mapping, ValuesView
from typing import Any

import numpy as np
import tensorly as tl
from sklearn.utils.validation import check_is_fitted

from tlmtl import storage
from tlmtl.data.labels import warn
from tlmtl.storage import Fitted, UnstorableError


def save(model: Any, path: str | os.PathLike[str], metadata: Mapping[str, Any] | None) -> None:
    """Write a fitted tensor estimator. All of it is packed before the disk is touched."""
    check_is_fitted(model)
    metadata = getattr(model, "metadata_", {}) if metadata is None else metadata
    if not isinstance(metadata, Mapping):
        raise TypeError(f"metadata must be a dict of plain values, not {type(metadata).__name__}.")
    try:
        dataset = storage.to_dataset(_fitted(model), dict(metadata), model.factors_, model.shared_factor_)
    except UnstorableError as error:
        raise UnstorableError(f"The model cannot be saved: {error}. Nothing was written.") from None
    storage.write(dataset, path)


def is_stored_attribute(name: str) -> bool:
    """Every public attribute is stored as it is, bar two that have places of their own in the file."""
    return name.endswith("_") and not name.startswith("_") and name not in ("metadata_", "best_estimator_")


def _fitted(model: Any) -> Fitted:
    made, state = type(model), vars(model)
    if not made.__module__.startswith(f"{__package__}."):  # a subclass would come back changed
        raise UnstorableError(f"model is of type {made.__name__}, which a model file cannot hold")
    return Fitted(
        estimator=made.__name__,
        parameters={name: _argument(name, value) for name, value in model.get_params(deep=False).items()},
        attributes={name: value for name, value in state.items() if is_stored_attribute(name)},
        schema=model._schema,
        function=model._function,
        posterior=state.get("_posterior"),
        alignment=state.get("_alignment"),
        best_estimator=_fitted(model.best_estimator_) if "best_estimator_" in state else None,
    )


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
