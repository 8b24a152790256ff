"""The predictions that any model has to beat: each task's mean, and its value one cycle earlier."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from tlmtl.core.grid import Tasks
from tlmtl.core.intercepts import Intercepts
from tlmtl.data import QueryCells
from tlmtl.estimators.base import LabelledRegressor


class NaiveBaseline(LabelledRegressor):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.allow_no_features = True
        tags.regressor_tags.poor_score = True
        return tags


class TaskMean(NaiveBaseline):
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


class SeasonalNaive(NaiveBaseline):
    """Predict a task's latest value at the same point of the cycle, or else its latest of all.

    Parameters
    ----------
    tasks, scale, on_unseen
        As for `TensorLSSVR`. A task without rows gets the mean of the others' latest values.
    time, period
        As for `BayesianTensorLSSVR`. Of several periods it takes the shortest, and with none it repeats the last value.
    """

    def __init__(
        self, tasks: Any = None, *, time: Any = None, period: Any = None, scale: bool = True, on_unseen: str = "warn"
    ) -> None:
        self.tasks = tasks
        self.time = time
        self.period = period
        self.scale = scale
        self.on_unseen = on_unseen

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Keep each task's last cycle. The arguments are those of `TensorLSSVR.fit`."""
        schema, rows = self._read(X, y, sample_weight)
        if not (clock := schema.clock):
            raise ValueError("SeasonalNaive needs `time`, the name of the column or coordinate that is time.")
        times = rows.inputs[rows.record, schema.time_column]
        self._end, self._season = times.max(), clock.season(self.period)
        table = pd.DataFrame(rows.codes).assign(
            step=clock.count(times, self._end), y=rows.y * rows.weight, w=rows.weight
        )
        modes = list(range(len(rows.shape)))
        sums = table.groupby([*modes, "step"], as_index=False).sum()
        sums = sums.assign(y=sums["y"] / sums["w"], phase=sums["step"] % self._season)
        self._latest = [sums.drop_duplicates(keys, keep="last")[[*keys, "y"]] for keys in ([*modes, "phase"], modes)]
        self._schema = schema
        return self

    def _predictor(self, inputs: np.ndarray) -> Callable[[QueryCells], np.ndarray]:
        assert self._schema.clock
        phase = self._schema.clock.count(inputs[:, self._schema.time_column], self._end) % self._season

        def predict(cells: QueryCells) -> np.ndarray:
            wanted = pd.DataFrame(cells.codes).assign(phase=phase[cells.record])
            seasonal, latest = (wanted.merge(known, "left")["y"] for known in self._latest)
            return np.asarray(seasonal.fillna(latest).fillna(self._latest[1]["y"].mean()))

        return predict
