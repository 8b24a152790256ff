"""The columns that `tlmtl predict` adds for each target."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier


class Outputs:
    def __init__(self, model: Any, level: float, quantiles: str) -> None:
        self._model, self._level, self._quantiles = model, level, _levels(quantiles)
        if self._quantiles and not hasattr(model, "predict_quantiles"):
            raise ValueError(f"A {type(model).__name__} has no quantiles. Fit numbers with the bayesian estimator.")
        self._names = ["prediction"]
        if hasattr(model, "predict_interval"):
            self._names += ["lower", "upper", *(f"quantile_{level}" for level in self._quantiles)]
        if hasattr(model, "predict_proba"):
            self._names += [f"probability_{label}" for label in model.classes_]

    def of(self, X: pd.DataFrame, n_targets: int) -> dict[str, np.ndarray]:
        """(rows, targets) by name."""
        model, shape = self._model, (len(X), n_targets)
        if not len(X):
            return dict.fromkeys(self._names, np.empty(shape, object if is_classifier(model) else float))
        results = [np.reshape(np.asarray(model.predict(X)), (*shape, 1))]
        if hasattr(model, "predict_interval"):
            levels = [(1 - self._level) / 2, (1 + self._level) / 2, *self._quantiles]
            results.append(np.reshape(np.asarray(model.predict_quantiles(X, levels)), (*shape, -1)))
        if hasattr(model, "predict_proba"):
            results.append(np.reshape(np.asarray(model.predict_proba(X)), (*shape, -1)))
        columns = (column for result in results for column in np.moveaxis(result, 2, 0))
        return dict(zip(self._names, columns, strict=True))


def _levels(typed: str) -> list[float]:
    levels = pd.to_numeric(pd.Series([part for part in typed.split(",") if part.strip()], dtype=object), "coerce")
    if not levels.between(0, 1, inclusive="neither").all():
        raise ValueError(f"--quantiles takes numbers between 0 and 1, as in 0.1,0.5,0.9; got {typed!r}.")
    return list(dict.fromkeys(levels.tolist()))
