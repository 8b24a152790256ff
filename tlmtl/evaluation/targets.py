"""The kinds of target that a comparison knows, each with the metrics that suit it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_tweedie_deviance

from tlmtl.evaluation.metrics import METRICS, scores

KINDS = {
    "normal": METRICS,
    "count": ("deviance", "total_ratio", *METRICS),
    "positive": ("deviance", "total_ratio", *METRICS),
    "binomial": ("deviance", "total_ratio", *METRICS),
    "classes": ("log_loss", "brier", "accuracy"),
}
_MIN_MEAN = 0.01  # as a share of y's: a mean of zero or less would have no deviance
_MIN_PROBABILITY = 1e-15


def mean_scores(kind: str, y: np.ndarray, predicted: Any, weight: np.ndarray, exposure: np.ndarray) -> dict[str, float]:
    predicted = np.ravel(predicted)
    found = dict(zip(METRICS, scores(y, predicted, sample_weight=weight).values.tolist(), strict=True))
    if kind == "normal":
        return found

    def deviance(y: np.ndarray, means: np.ndarray) -> float:
        means = np.where(means > 0, means, _MIN_MEAN * np.average(y, weights=weight) + 1e-300)
        return float(mean_tweedie_deviance(y, means, sample_weight=weight, power=1.5 if kind == "positive" else 1))

    # The binomial deviance is the Poisson one of the successes plus that of the failures.
    total = deviance(y, predicted) + (deviance(exposure - y, exposure - predicted) if kind == "binomial" else 0)
    return found | {"deviance": total, "total_ratio": weight @ predicted / (weight @ y or np.nan)}


def scaled_error(train: pd.DataFrame, test: pd.DataFrame, predicted: np.ndarray, season: int) -> float:
    """MASE (Hyndman and Koehler, 2006): the mean over tasks of the absolute error, over that of the seasonal naive
    forecast in training. A task that has no such error is left out. The tables have a `task`, a `step` and a `y`."""
    known = train.groupby(["task", "step"], as_index=False)["y"].mean()
    pairs = known.merge(known.assign(step=known["step"] + season), on=["task", "step"])
    scales = (pairs["y_x"] - pairs["y_y"]).abs().groupby(pairs["task"]).mean()
    return float(((test["y"] - predicted).abs().groupby(test["task"]).mean() / scales[scales > 0]).mean())


def class_scores(model: Any, X: Any, y: np.ndarray, weight: np.ndarray, **arguments: Any) -> dict[str, float]:
    """Over the observed cells of y. A class that the model never saw has probability 0."""
    if not hasattr(model, "predict_proba"):
        is_right = np.ravel(model.predict(X)) == y
        return {"log_loss": np.nan, "brier": np.nan, "accuracy": np.average(is_right, weights=weight)}
    classes = np.asarray(model.classes_, object)
    proba = np.reshape(np.asarray(model.predict_proba(X, **arguments)), (len(y), len(classes)))
    own = np.sum(proba * (y[:, None] == classes), axis=1)
    by_row = {
        "log_loss": -np.log(np.maximum(own, _MIN_PROBABILITY)),
        "brier": (1 - 2 * own + np.sum(proba**2, axis=1)) / 2,
        "accuracy": classes[proba.argmax(axis=1)] == y,
    }
    return {name: float(np.average(values, weights=weight)) for name, values in by_row.items()}
