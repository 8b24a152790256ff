"""One estimator on one split, given the data in the form that it understands."""

from __future__ import annotations

import inspect
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from tlmtl import backend
from tlmtl.core.observations import Observations
from tlmtl.data.frames import as_pandas
from tlmtl.data.layout import is_key, task_list
from tlmtl.data.schema import in_one_form, read_layout
from tlmtl.evaluation.metrics import METRICS, scores
from tlmtl.selection import subset, to_table
from tlmtl.selection.splitters import coded_rows


@dataclass(frozen=True)
class LongData:
    """Data of any form with one row for each observed cell, numbered as `observation_folds` numbers them."""

    X: Any  # a table or plain array, with its task columns
    tasks: Any  # those columns
    rows: Observations
    is_weighted: bool
    has_groups: bool  # if not, `rows.groups` are None or the samples of a grid

    @classmethod
    def of(cls, X: Any, y: Any, tasks: Any, sample_weight: Any, groups: Any) -> LongData:
        X, y = in_one_form(X, y, task_list(tasks))
        layout = read_layout(X, y, tasks, sample_weight, groups)
        rows, form = coded_rows(layout), layout.form
        if form.kind == "xarray" or form.is_wide or is_key(groups):
            X, _ = to_table(X, y, tasks, sample_weight=sample_weight, groups=groups)
            X, tasks = X.reset_index(drop=True), list(layout.tasks) if form.task_keys or form.axes else None
        else:
            X = as_pandas(subset(X, y, layout.observed)[0])
        return cls(X, tasks, rows, sample_weight is not None, groups is not None)

    def features(self, estimator: Any, part: np.ndarray) -> Any:
        """Some rows as they were given, or as numbers with one indicator for each label and category."""
        if any(map(_reads_labels, parts_of(estimator))):
            return self.X.take(part, axis=0)
        rows = self.rows
        sizes = rows.shape if task_list(self.tasks) else ()
        edges = np.cumsum([rows.inputs.shape[1], *sizes])
        remedy = "Put an encoder of the labels before the estimator, in a Pipeline."
        backend.require_memory(3 * 8 * len(part) * edges[-1], f"A table of {edges[-1]:,} encoded columns", remedy)
        matrix = np.zeros((len(part), edges[-1]))
        matrix[:, : edges[0]] = rows.inputs[rows.record[part]]
        np.put_along_axis(matrix, edges[:-1] + rows.codes[part, : len(sizes)], 1.0, axis=1)
        return matrix

    def fit_arguments(self, estimator: Any, part: np.ndarray) -> dict[str, np.ndarray]:
        if isinstance(estimator, Pipeline):
            name, last = estimator.steps[-1]
            return {f"{name}__{key}": value for key, value in self.fit_arguments(last, part).items()}
        arguments = {"sample_weight": self.rows.weight[part]} if self.is_weighted else {}
        # A grid's samples share noise, but are not held out whole unless the user says so.
        wanted = self.has_groups or not hasattr(estimator, "cv")
        if self.rows.groups is not None and wanted and has_fit_parameter(estimator, "groups"):
            arguments["groups"] = self.rows.groups[part]
        return arguments

    def predict_arguments(self, estimator: Any, part: np.ndarray) -> dict[str, np.ndarray]:
        if self.rows.groups is None or "groups" not in inspect.signature(estimator.predict).parameters:
            return {}
        return {"groups": self.rows.groups[part]}


def parts_of(estimator: Any) -> list[Any]:
    """An estimator and all those nested in it."""
    nested = estimator.get_params(deep=True).values()
    return [estimator, *(part for part in nested if hasattr(part, "get_params") and not isinstance(part, type))]


def _reads_labels(part: Any) -> bool:
    if hasattr(part, "tasks") or isinstance(part, ColumnTransformer):
        return True
    return hasattr(part, "transform") and hasattr(part, "__sklearn_tags__") and get_tags(part).input_tags.categorical


@dataclass(frozen=True)
class Trial:
    estimator: Any
    data: LongData
    train: np.ndarray
    test: np.ndarray

    def run(self) -> dict[str, Any]:
        """The test metrics and the times, or else the error."""
        try:
            return self._measure(clone(self.estimator))
        except Exception as error:  # a stranger's estimator may raise anything, and the others should still run
            return {"error": f"{type(error).__name__}: {error}"}

    def _measure(self, model: Any) -> dict[str, Any]:
        data, rows = self.data, self.data.rows
        X_train, X_test = (data.features(model, part) for part in (self.train, self.test))
        began = time.perf_counter()
        model.fit(X_train, rows.y[self.train], **data.fit_arguments(model, self.train))
        fitted = time.perf_counter()
        predicted = model.predict(X_test, **data.predict_arguments(model, self.test))
        times = {"fit_seconds": fitted - began, "predict_seconds": time.perf_counter() - fitted}
        found = scores(rows.y[self.test], np.asarray(predicted), sample_weight=rows.weight[self.test])
        return dict(zip(METRICS, found.values.tolist(), strict=True)) | times


def summarise(outcomes: list[dict[str, Any]]) -> dict[str, Any]:
    """One estimator's row of the table. If any split failed it has no figures, for the rest would not be comparable."""
    error = next((outcome["error"] for outcome in outcomes if "error" in outcome), "")
    times = ["fit_seconds", "predict_seconds"]
    table = pd.DataFrame([] if error else outcomes, columns=[*METRICS, *times], dtype=float)
    row: dict[str, Any] = {}
    for metric in METRICS:
        row |= {metric: table[metric].mean(), f"{metric}_std": table[metric].std()}
    return row | {name: table[name].mean() for name in times} | {"error": error}
