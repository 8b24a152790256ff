"""The prediction that any model has to beat."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from tlmtl.core.grid import Tasks
from tlmtl.core.intercepts import Intercepts
from tlmtl.data import QueryCells
from tlmtl.estimators.base import LabelledRegressor


class TaskMean(LabelledRegressor):
    """Predict each task's mean target, whatever the features. A task without rows gets an additive fit of the others.

    Parameters
    ----------
    tasks, scale, on_unseen
        As for `TensorLSSVR`. Scaling changes no mean.
    """

    def __init__(self, tasks: Any = None, *, scale: bool = True, on_unseen: str = "warn") -> None:
        self.tasks = tasks
        self.scale = scale
        self.on_unseen = on_unseen

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take the weighted mean of each task. The arguments are those of `TensorLSSVR.fit`."""
        schema, rows = self._read(X, y, sample_weight)
        tasks, _ = Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)
        seen = tasks.weight > 0
        self._means = Intercepts.fit(tasks.codes[seen], tasks.shape, tasks.mean[seen], tasks.weight[seen])
        self._schema = schema
        return self

    def _predictor(self, inputs: np.ndarray) -> Callable[[QueryCells], np.ndarray]:
        return lambda cells: self._means.at(cells.codes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.allow_no_features = True
        tags.regressor_tags.poor_score = True
        return tags
