"""A model file to a fitted estimator."""

from __future__ import annotations

import os
from typing import Any

from tlmtl import storage
from tlmtl.estimators.bayesian import BayesianTensorLSSVR
from tlmtl.estimators.classifiers import BayesianTensorLSSVC, TensorLSSVC
from tlmtl.estimators.saving import is_stored_attribute
from tlmtl.estimators.search import TensorLSSVRCV
from tlmtl.estimators.tensor_lssvr import TensorLSSVR

# By its name in a file: each estimator, and the parts that it has beside a schema and a function.
_ESTIMATORS: dict[str, tuple[type, set[str]]] = {
    "TensorLSSVR": (TensorLSSVR, set()),
    "TensorLSSVRCV": (TensorLSSVRCV, {"best_estimator_"}),
    "BayesianTensorLSSVR": (BayesianTensorLSSVR, {"_posterior", "_alignment"}),
    "TensorLSSVC": (TensorLSSVC, set()),
    "BayesianTensorLSSVC": (BayesianTensorLSSVC, {"_posterior", "_alignment"}),
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote. The file holds only data, so nothing in it is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    estimator
        The fitted model, which works on whichever backend is active. Its `metadata_` is what `save` was given.

    Raises
    ------
    ValueError
        If the file is cut off, damaged, not a model, or of a newer format. The message says which.
    """
    dataset = storage.read(path)
    try:
        fitted, metadata = storage.from_dataset(dataset)
        model = _estimator(fitted)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise storage.damaged(path, f"its manifest does not describe a model ({error})") from error
    model.metadata_ = metadata
    return model


def _estimator(fitted: storage.Fitted) -> Any:
    if fitted.estimator not in _ESTIMATORS:
        raise ValueError(f"it names the unknown estimator {fitted.estimator!r}")
    if unknown := [name for name in fitted.attributes if not is_stored_attribute(name)]:
        raise ValueError(f"it sets {unknown[0]!r}, which is not a fitted attribute")
    made, needed = _ESTIMATORS[fitted.estimator]
    best = fitted.best_estimator and _estimator(fitted.best_estimator)
    parts = {"_posterior": fitted.posterior, "_alignment": fitted.alignment, "best_estimator_": best}
    parts = {name: part for name, part in parts.items() if part is not None}
    if parts.keys() != needed:
        raise ValueError(f"its parts are not those of a {fitted.estimator}")
    model = made(**fitted.parameters)
    vars(model).update(fitted.attributes | parts, _schema=fitted.schema, _function=fitted.function)
    return model
