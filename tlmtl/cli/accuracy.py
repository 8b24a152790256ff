"""A model's error on held-out rows, beside that of some simple guesses."""

from typing import Any

import numpy as np
import pandas as pd

from tlmtl.baselines import SeasonalNaive, TaskMean
from tlmtl.cli.training import Training
from tlmtl.data import is_lazy
from tlmtl.estimators.bayesian_base import BayesianEstimator
from tlmtl.evaluation import r2, rmse
from tlmtl.inspection.calibration import calibration
from tlmtl.report.account import LAST_VALUE, LEVEL, OVERALL_MEAN, SEASONAL_NAIVE, TASK_MEAN
from tlmtl.text import label_text

_MAX_KEPT = 1000  # held-out predictions, for the report's picture
_MAX_LABELS = 12  # of a dimension, whose totals are kept


def simple_guesses(model: Any, data: Training, rows: Any) -> dict[str, Any]:
    """Fitted baselines by name, the usual one first. With an exposure, each predicts total y over total exposure.

    The means come from each task's sums, which are small even where the rows are on a cluster.
    """
    tasks, targets, exposure = data.roles.tasks, data.roles.targets, data.roles.exposure
    constant = "_" * (1 + max(map(len, tasks + targets)))  # a name that no column has
    amounts = {constant + name: rows[name].notnull() * (rows[exposure] if exposure else 1.0) for name in targets}
    sums = rows[tasks + targets].assign(**amounts, **{constant: 1.0}).groupby([*tasks, constant], observed=True).sum()
    sums = _computed(sums)
    labels, weight = sums.index.to_frame(index=False), sums[list(amounts)].to_numpy(float)
    means = sums[targets].to_numpy(float) / np.where(weight > 0, weight, np.nan)
    by_dim = {f"mean by {dim}": [dim] for dim in tasks if len(tasks) > 1}
    keys: dict[str, list[str]] = {TASK_MEAN: tasks, **by_dim, OVERALL_MEAN: []}
    guesses: dict[str, Any] = {
        name: TaskMean(dims or None, on_unseen="ignore").fit(labels[[*dims, constant]], means, weight)
        for name, dims in keys.items()
    }
    if not (time := data.roles.time):
        return guesses
    X, y = data.split(rows)
    y = y.div(X[exposure], axis=0) if exposure else y
    periods = {SEASONAL_NAIVE: model.period, LAST_VALUE: ()}
    return {
        name: SeasonalNaive(model.tasks, time=time, period=period, on_unseen="ignore").fit(X, y)
        for name, period in periods.items()
    } | guesses


def _computed(sums: Any) -> Any:
    return sums.compute() if is_lazy(sums) else sums


def measure(
    model: Any, guesses: dict[str, Any], X: pd.DataFrame, y: Any, exposure: str | None = None
) -> dict[str, Any]:
    """Scores over all targets and for each of several, with some predictions. Any `exposure` scales the guesses."""
    true, names = pd.DataFrame(y).to_numpy(float), list(pd.DataFrame(y).columns)
    amount = np.broadcast_to(X[[exposure]].to_numpy(float) if exposure else 1.0, true.shape)

    def guessed_by(guess: Any) -> np.ndarray:
        return np.reshape(
            np.asarray(guess.predict(X.reindex(columns=guess.feature_names_in_, fill_value=1.0))), true.shape
        )

    predicted, covered = np.reshape(np.asarray(model.predict(X)), true.shape), None
    guessed = {name: amount * guessed_by(guess) for name, guess in guesses.items()}
    if hasattr(model, "predict_interval"):
        lower, upper = (np.reshape(np.asarray(bound), true.shape) for bound in model.predict_interval(X, level=LEVEL))
        covered = (lower <= true) & (true <= upper)

    observed = ~np.isnan(true)
    errors = {name: rmse(true[observed], values[observed]) for name, values in guessed.items()}
    usual, best = next(iter(guesses)), min(errors, key=errors.__getitem__)

    def score(name: str, cells: np.ndarray) -> dict[str, Any]:
        # Knowing the exposure earns no R², so it is measured from what one common rate leaves.
        flat = amount[cells] * true[cells].sum() / (amount[cells].sum() or 1.0) * bool(exposure)
        return {
            "target": name,
            "rmse": rmse(true[cells], predicted[cells]),
            "r2": r2(true[cells] - flat, predicted[cells] - flat),
            "baseline_rmse": rmse(true[cells], guessed[usual][cells]),
            "best_rmse": rmse(true[cells], guessed[best][cells]),
            "coverage": None if covered is None else float(covered[cells].mean()),
        }

    parts = [(name, observed & (np.arange(len(names)) == i)) for i, name in enumerate(names) if len(names) > 1]
    parts.insert(0, ("all targets" if parts else names[0], observed))
    kept = np.unique(np.linspace(0, observed.sum() - 1, _MAX_KEPT).astype(int))
    totals = pd.DataFrame({"amount": amount[:, 0], "actual": true[:, 0], "expected": predicted[:, 0]}, X.index)
    return {
        "scores": [score(name, cells) for name, cells in parts if cells.any()],
        "baseline": usual,
        "best": best,
        "is_clear": _is_clear(np.nansum((guessed[best] - true) ** 2 - (predicted - true) ** 2, axis=1)),
        "by_label": {
            "target": names[0],
            "exposure": exposure,
            "dims": _by_label(totals.dropna(), X, model.tasks or []),
        },
        "observed": true[observed][kept].tolist(),
        "predicted": predicted[observed][kept].tolist(),
    } | _calibration(model, X, y)


def _is_clear(gains: np.ndarray) -> bool:
    """Whether the rows' mean gain exceeds two standard errors."""
    return bool(gains.mean() * np.sqrt(len(gains) - 1) > 2 * gains.std())


def _by_label(totals: pd.DataFrame, X: pd.DataFrame, dims: list[str]) -> dict[str, list[list[Any]]]:
    """For each dimension, its largest labels with their totals."""
    sums = {dim: totals.groupby(X[dim], observed=True).sum().nlargest(_MAX_LABELS, "amount") for dim in dims}
    return {dim: [[label_text(label), *rest] for label, *rest in one.itertuples()] for dim, one in sums.items()}


def measure_classes(model: Any, data: Training, train: Any, test: pd.DataFrame) -> dict[str, Any]:
    """Scores for each target. The baseline is the better of the task's commonest class and the commonest of all."""
    tasks, targets, X = data.roles.tasks, data.roles.targets, data.split(test)[0]
    predicted = np.reshape(np.asarray(model.predict(X)), (len(X), len(targets)))
    scores = []
    for index, name in enumerate(targets):
        counts, true = _computed(train.groupby([*tasks, name], observed=True).size()), test[name].to_numpy(object)
        if (observed := pd.notna(true)).any() and len(counts):
            overall = by_task = counts.groupby(name, observed=True).sum().idxmax()
            if tasks:
                commonest = counts.sort_index().sort_values(ascending=False, kind="stable").index.to_frame(index=False)
                commonest = commonest.astype(object)
                found = test[tasks].astype(object).merge(commonest.drop_duplicates(tasks), "left", tasks)[name]
                by_task = np.where(found.isna(), overall, found)
            ours, *theirs = (np.mean((one == true)[observed]) for one in (predicted[:, index], by_task, overall))
            scores.append({"target": name, "accuracy": float(ours), "baseline_accuracy": float(max(theirs))})
    return {"scores": scores} | _calibration(model, *data.split(test))


def _calibration(model: Any, X: pd.DataFrame, y: Any) -> dict[str, Any]:
    return {"calibration": calibration(model, X, y)._asdict()} if isinstance(model, BayesianEstimator) else {}
