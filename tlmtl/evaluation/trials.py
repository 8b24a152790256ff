"""One estimator on one split, given the data in the form that it understands."""

from __future__ import annotations

import inspect
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from tlmtl import backend
from tlmtl.core.observations import Observations
from tlmtl.data.classes import Coded
from tlmtl.data.frames import as_pandas
from tlmtl.data.layout import DataLayout, is_key, task_list
from tlmtl.data.schema import in_one_form, read_layout
from tlmtl.data.targets import require_support, with_exposure
from tlmtl.data.times import refuse_far_times
from tlmtl.evaluation.targets import KINDS, class_scores, mean_scores, scaled_error
from tlmtl.selection.folds import subset, to_table
from tlmtl.selection.rolling import row_times
from tlmtl.selection.splitters import coded_rows, task_numbers


@dataclass(frozen=True)
class LongData:
    """Data of any form with one row for each observed cell, numbered as `observation_folds` numbers them."""

    X: Any  # a table or plain array, with its task columns
    tasks: Any  # those columns
    rows: Observations
    is_weighted: bool
    has_groups: bool  # if not, `rows.groups` are None or the samples of a grid
    kind: str
    classes: Coded | None = None
    time: Any = None  # its column in X
    steps: np.ndarray | None = None  # (m,) each row's time
    season: int = 1

    @classmethod
    def of(cls, X: Any, y: Any, tasks: Any, sample_weight: Any, groups: Any, kind: str, exposure: Any) -> LongData:
        X, y = in_one_form(X, y, task_list(tasks))
        layout = read_layout(X, y, tasks, sample_weight, groups)
        require_support(layout.y, layout.observed, layout.cells, kind)
        if exposure is not None or kind == "binomial":
            layout, n_rows = with_exposure(layout, exposure, kind), layout.observed.sum()
            if layout.observed.sum() < n_rows:
                raise ValueError("Some rows have an exposure of zero, so they cannot be scored. Set their y to NaN.")
        rows, form = coded_rows(layout), layout.form
        if form.kind == "xarray" or form.is_wide or is_key(groups):
            X, _ = to_table(X, y, tasks, sample_weight=sample_weight, groups=groups)
            X, tasks = X.reset_index(drop=True), list(layout.tasks) if form.task_keys or form.axes else None
        else:
            X = as_pandas(subset(X, y, layout.observed)[0])
        return cls(X, tasks, rows, sample_weight is not None, groups is not None, kind)

    def with_time(self, layout: DataLayout, period: Any) -> LongData:
        """With the time of a layout of the same rows, as a column of X."""
        assert layout.clock
        times, X = row_times(layout), self.X
        refuse_far_times(clock := layout.clock.up_to(times), times, layout.describe_row)
        if isinstance(X, pd.DataFrame):
            features, row = layout.used_features
            X = X.assign(**{str(clock.name): pd.DataFrame(features.only(clock.feature).values).iloc[row, 0].array})
            X = X.drop(columns=clock.feature, errors="ignore") if clock.feature != clock.name else X
        return replace(self, X=X, time=clock.name, steps=clock.count(times, times.max()), season=clock.season(period))

    def target(self, part: np.ndarray) -> Any:
        y = self.rows.y[part]
        if self.classes is None:
            return y
        labels = pd.Categorical.from_codes(y.astype(int), self.classes.classes, ordered=True)
        return labels if self.classes.is_ordered else np.asarray(labels)

    def features(self, estimator: Any, part: np.ndarray) -> Any:
        """Some rows as they were given, or as numbers with one indicator for each label and category."""
        if any(map(_reads_labels, nested_estimators(estimator))):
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
        if (exposure := self.rows.exposure) is not None and takes_exposure(estimator):
            arguments["exposure"] = exposure[part]
        elif exposure is not None:
            arguments["sample_weight"] = (self.rows.weight * exposure)[part]
        # A grid's samples share noise, but are not held out whole unless the user says so.
        wanted = self.has_groups or not hasattr(estimator, "cv")
        if self.rows.groups is not None and wanted and has_fit_parameter(estimator, "groups"):
            arguments["groups"] = self.rows.groups[part]
        return arguments

    def predict_arguments(self, estimator: Any, part: np.ndarray) -> dict[str, np.ndarray]:
        estimator = _last_step(estimator)
        method = getattr(estimator, "predict_proba", estimator.predict) if self.classes else estimator.predict
        arguments = {}
        if self.rows.groups is not None and "groups" in inspect.signature(method).parameters:
            arguments["groups"] = self.rows.groups[part]
        if self.rows.exposure is not None and takes_exposure(estimator):
            arguments["exposure"] = self.rows.exposure[part]
        return arguments


def takes_exposure(estimator: Any) -> bool:
    """Any other is fitted on the rates, with the exposures as weights."""
    estimator = _last_step(estimator)
    return has_fit_parameter(estimator, "exposure") and getattr(estimator, "likelihood", None) != "normal"


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator.steps[-1][1]) if isinstance(estimator, Pipeline) else estimator


def nested_estimators(estimator: Any) -> list[Any]:
    """An estimator and all those nested in it."""
    nested = estimator.get_params(deep=True).values()
    return [estimator, *(part for part in nested if hasattr(part, "get_params") and not isinstance(part, type))]


def _reads_labels(part: Any) -> bool:
    if hasattr(part, "tasks") or isinstance(part, ColumnTransformer):
        return True
    return hasattr(part, "transform") and hasattr(part, "__sklearn_tags__") and get_tags(part).input_tags.categorical


def run_trial(data: LongData, trial: tuple[Any, np.ndarray, np.ndarray]) -> dict[str, Any]:
    """The test metrics and the times of (estimator, train, test), or else the error."""
    estimator, train, test = trial
    try:
        # The arguments are addressed to the step that takes them, so no estimator needs to have requested them.
        with config_context(enable_metadata_routing=False):
            return _fit_and_score(clone(estimator), data, train, test)
    except Exception as error:  # another library's estimator may raise anything, and the others should still run
        return {"error": f"{type(error).__name__}: {error}"}


def _fit_and_score(model: Any, data: LongData, train: np.ndarray, test: np.ndarray) -> dict[str, Any]:
    rows = data.rows
    X_train, X_test = data.features(model, train), data.features(model, test)
    y, true = data.target(train), np.asarray(data.target(test))
    exposure = np.ones(len(rows)) if rows.exposure is None else rows.exposure
    units = np.ones(len(rows)) if rows.exposure is None or takes_exposure(model) else exposure
    began = time.perf_counter()
    model.fit(X_train, y if data.classes else y / units[train], **data.fit_arguments(model, train))
    fitted, arguments = time.perf_counter(), data.predict_arguments(model, test)
    if data.classes:
        found = class_scores(model, X_test, true.astype(object), rows.weight[test], **arguments)
    else:
        predicted = np.ravel(model.predict(X_test, **arguments)) * units[test]
        found = mean_scores(data.kind, true, predicted, rows.weight[test], exposure[test])
        if data.steps is not None:
            history = pd.DataFrame({"task": task_numbers(rows.codes), "step": data.steps, "y": rows.y})
            found["mase"] = scaled_error(history.iloc[train], history.iloc[test], predicted, data.season)
    return found | {"fit_seconds": fitted - began, "predict_seconds": time.perf_counter() - fitted}


def summarise(outcomes: list[dict[str, Any]], data: LongData) -> dict[str, Any]:
    """One estimator's row of the table. If any split failed it has no figures, for the rest would not be comparable."""
    error = next((outcome["error"] for outcome in outcomes if "error" in outcome), "")
    metrics = ("mase",) * (data.steps is not None and not data.classes) + KINDS[data.kind]
    times = ["fit_seconds", "predict_seconds"]
    table = pd.DataFrame([] if error else outcomes, columns=[*metrics, *times], dtype=float)
    row: dict[str, Any] = {}
    for metric in metrics:
        row |= {metric: table[metric].mean(), f"{metric}_std": table[metric].std()}
    return row | {name: table[name].mean() for name in times} | {"error": error}
