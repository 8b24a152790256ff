"""`tlmtl fit`: measure the error on held-out rows, fit on all of them, and save."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import get_tags

from tlmtl.baselines import TaskMean
from tlmtl.cli.console import say, show, table
from tlmtl.cli.roles import Choices
from tlmtl.cli.training import Training, read_training
from tlmtl.estimators.tags import allows_no_features
from tlmtl.evaluation import r2, rmse
from tlmtl.io.reading.request import Request
from tlmtl.io.text import plural
from tlmtl.io.writing import check_output, naming_a_full_disk
from tlmtl.report.account import LEVEL, METADATA_KEY, accuracy_rows

FEWEST_ROWS = 10  # to hold some out
_MOST_KEPT = 1000  # held-out predictions, for the report's picture


def fit_file(
    model: Any,
    path: Path,
    request: Request,
    choices: Choices,
    out: Path,
    *,
    holdout: float,
    seed: int,
    scheduler: str | None,
) -> None:
    check_output(out, path)
    if scheduler is not None:
        from tlmtl.cli import cluster

        with cluster.connected(scheduler, model):
            data = cluster.read_partitions(path, request, choices)
            accuracy = _measure_and_fit(model, data, cluster.hold_out(data, holdout, seed))
    else:
        if path.is_dir():
            say("Reading the whole folder into memory. With --scheduler it is fitted part by part.")
        allow_missing, needs_features = get_tags(model).input_tags.allow_nan, not allows_no_features(model)
        data = read_training(path, request, choices, allow_missing=allow_missing, needs_features=needs_features)
        accuracy = _measure_and_fit(model, data, _hold_out(data, holdout, seed))
    source = path.name.encode(errors="replace").decode()
    sizes = {} if scheduler else _sizes(data.rows[data.roles.features].select_dtypes("number"))
    save(model, out, source=source, n_rows=data.n_rows, columns=data.columns, accuracy=accuracy, sizes=sizes)


def save(model: Any, out: Path, **account: Any) -> None:
    """Save the model with what the report says of its data: `source`, `n_rows`, `columns`, `accuracy`."""
    with naming_a_full_disk(out):
        model.save(out, metadata={METADATA_KEY: account})
    say(f"Saved the model as {out}.")


def _sizes(numbers: pd.DataFrame) -> dict[Any, list[float]]:
    """The least and the greatest magnitude of each feature, zeros apart, by which `predict` notices other units."""
    magnitudes = {name: column[column != 0].dropna().abs() for name, column in numbers.items()}
    return {name: [float(column.min()), float(column.max())] for name, column in magnitudes.items() if len(column)}


def _hold_out(data: Training, share: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Training and test rows. A row's targets stay together, and so do a group's rows."""
    group = data.roles.group
    unit = pd.factorize(data.rows[group], sort=True)[0] if group else np.arange(data.n_rows)
    n_units = unit.max() + 1
    if share == 0 or data.n_rows < FEWEST_ROWS or n_units < 2:
        return None
    is_test = np.random.default_rng(seed).permutation(n_units)[unit] < max(1, int(share * n_units))
    return data.rows[~is_test], data.rows[is_test]


def _measure_and_fit(model: Any, data: Training, parts: tuple[Any, Any] | None) -> dict[str, Any] | None:
    model.set_params(tasks=data.roles.tasks or None)
    accuracy = None
    if parts is None:
        say("No rows are held out, so the error is not measured.")
    else:
        train, test = parts
        say(f"Fitting {type(model).__name__} without {plural(len(test), 'row')}, to measure its error on them.")
        with warnings.catch_warnings(action="ignore"):  # the fit that is saved gives its own
            trial = _fit(clone(model).set_params(on_unseen="ignore"), data, train)
            accuracy = measure(trial, _task_means(data, train), *data.split(test))
        accuracy["held_out"] = plural(len(test), "row") + (
            f", whole groups of {data.roles.group}" * bool(data.roles.group)
        )
        show(f"Error on {accuracy['held_out']} held out:\n{table(accuracy_rows(accuracy), indent='  ')}")
        if accuracy["scores"][0]["rmse"] >= accuracy["scores"][0]["baseline_rmse"] > 0:
            warnings.warn("The model does no better than each task's mean on the held-out rows.", stacklevel=2)
    say(f"Fitting {type(model).__name__} on all {plural(data.n_rows, 'row')}.")
    _fit(model, data, data.rows)
    return accuracy


def _fit(model: Any, data: Training, rows: Any) -> Any:
    X, y = data.split(rows)
    if data.roles.group is None:
        return model.fit(X, y)
    if "groups" in inspect.signature(model.fit).parameters:
        return model.fit(X, y, groups=data.roles.group)
    return model.fit(X.drop(columns=data.roles.group), y)


def _task_means(data: Training, rows: Any) -> TaskMean:
    """Fitted on each task's mean and count, which are small even where the rows are on a cluster."""
    tasks, targets = data.roles.tasks, data.roles.targets
    constant = "_" * (1 + max(map(len, tasks + targets)))  # a name that no column has
    by_task = rows[tasks + targets].assign(**{constant: 1.0}).groupby([*tasks, constant], observed=True)
    summary = by_task.agg({name: ["mean", "count"] for name in targets})
    summary = summary if isinstance(summary, pd.DataFrame) else summary.compute()
    means, counts = (summary.xs(statistic, axis=1, level=1).to_numpy(float) for statistic in ("mean", "count"))
    labels = summary.index.to_frame(index=False)
    return TaskMean(tasks or None, on_unseen="ignore").fit(labels, means, counts)


def measure(model: Any, baseline: Any, X: pd.DataFrame, y: Any) -> dict[str, Any]:
    """Scores over all targets and then for each of several, with a sample of the predictions."""
    true = pd.DataFrame(y).to_numpy(float)
    names = list(pd.DataFrame(y).columns)
    constants = {name: 1.0 for name in baseline.feature_names_in_ if name not in X}
    predicted = np.reshape(np.asarray(model.predict(X)), true.shape)
    means = np.reshape(np.asarray(baseline.predict(X.assign(**constants))), true.shape)
    covered = None
    if hasattr(model, "predict_interval"):
        lower, upper = (np.reshape(np.asarray(bound), true.shape) for bound in model.predict_interval(X, level=LEVEL))
        covered = (lower <= true) & (true <= upper)

    def score(name: str, cells: np.ndarray) -> dict[str, Any]:
        return {
            "target": name,
            "rmse": rmse(true[cells], predicted[cells]),
            "r2": r2(true[cells], predicted[cells]),
            "baseline_rmse": rmse(true[cells], means[cells]),
            "coverage": None if covered is None else float(covered[cells].mean()),
        }

    observed = ~np.isnan(true)
    parts = [(name, observed & (np.arange(len(names)) == i)) for i, name in enumerate(names) if len(names) > 1]
    parts.insert(0, ("all targets" if parts else names[0], observed))
    kept = np.unique(np.linspace(0, observed.sum() - 1, _MOST_KEPT).astype(int))
    return {
        "scores": [score(name, cells) for name, cells in parts if cells.any()],
        "observed": true[observed][kept].tolist(),
        "predicted": predicted[observed][kept].tolist(),
    }
