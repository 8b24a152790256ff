"""A model's error on held-out rows, beside that of the plainest guess for each task."""

from typing import Any

import numpy as np
import pandas as pd

from tlmtl.baselines import TaskMean
from tlmtl.cli.training import Training
from tlmtl.estimators.bayesian_base import BayesianEstimator
from tlmtl.evaluation import r2, rmse
from tlmtl.inspection.calibration import calibration
from tlmtl.report.account import LEVEL

_MOST_KEPT = 1000  # held-out predictions, for the report's picture


def task_means(data: Training, rows: Any) -> TaskMean:
    """Fitted on each task's mean and count, which are small even where the rows are on a cluster."""
    tasks, targets = data.roles.tasks, data.roles.targets
    if exposure := data.roles.exposure:
        rows = rows.assign(**{name: rows[name] / rows[exposure] for name in targets})
    constant = "_" * (1 + max(map(len, tasks + targets)))  # a name that no column has
    by_task = rows[tasks + targets].assign(**{constant: 1.0}).groupby([*tasks, constant], observed=True)
    summary = by_task.agg({name: ["mean", "count"] for name in targets})
    summary = summary if isinstance(summary, pd.DataFrame) else summary.compute()
    means, counts = (summary.xs(statistic, axis=1, level=1).to_numpy(float) for statistic in ("mean", "count"))
    labels = summary.index.to_frame(index=False)
    return TaskMean(tasks or None, on_unseen="ignore").fit(labels, means, counts)


def measure(model: Any, baseline: Any, X: pd.DataFrame, y: Any, exposure: str | None = None) -> dict[str, Any]:
    """Scores over all targets and for each of several, with some predictions. Any `exposure` scales the baseline."""
    true = pd.DataFrame(y).to_numpy(float)
    names = list(pd.DataFrame(y).columns)
    constants = {name: 1.0 for name in baseline.feature_names_in_ if name not in X}
    predicted = np.reshape(np.asarray(model.predict(X)), true.shape)
    means = np.reshape(np.asarray(baseline.predict(X.assign(**constants))), true.shape)
    means, covered = means * X[[exposure]].to_numpy() if exposure else means, None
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
    } | _calibration(model, X, y)


def measure_classes(model: Any, data: Training, train: pd.DataFrame, test: pd.DataFrame) -> dict[str, Any]:
    """Scores for each target. The plainest guess is the task's commonest class, or else the commonest of all."""
    tasks, targets, X = data.roles.tasks, data.roles.targets, data.split(test)[0]
    predicted = np.reshape(np.asarray(model.predict(X)), (len(X), len(targets)))
    scores = []
    for index, name in enumerate(targets):
        known, true = train.dropna(subset=name), test[name].to_numpy(object)
        if (observed := pd.notna(true)).any() and len(known):
            commonest = known[[*tasks, name]].astype(object).value_counts().reset_index(name=0)
            guess = (
                test[tasks].astype(object).merge(commonest.drop_duplicates(tasks), "left", tasks)[name]
                if tasks
                else None
            )
            guess = np.where(pd.isna(guess), known[name].mode()[0], np.asarray(guess))
            shares = [float(np.mean((one == true)[observed])) for one in (predicted[:, index], guess)]
            scores.append({"target": name, "accuracy": shares[0], "baseline_accuracy": shares[1]})
    return {"scores": scores} | _calibration(model, *data.split(test))


def _calibration(model: Any, X: pd.DataFrame, y: Any) -> dict[str, Any]:
    return {"calibration": calibration(model, X, y)._asdict()} if isinstance(model, BayesianEstimator) else {}
