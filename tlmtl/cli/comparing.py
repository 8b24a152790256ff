"""`tlmtl compare`: the library's comparison, on a file."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.model_selection import KFold

from tlmtl.baselines import TaskMean, Tuned
from tlmtl.cli.console import say, show
from tlmtl.cli.estimators import BASELINES, CLASSIFIERS, TENSOR_MODELS, estimator_class
from tlmtl.cli.roles import RoleFlags, split_names
from tlmtl.cli.training import read_training
from tlmtl.evaluation import compare
from tlmtl.io.reading.options import ReadOptions, match_key
from tlmtl.text import table

_FORMS = ("table", "json", "csv")
_HEADINGS = {
    "mase": "MASE",
    "deviance": "deviance",
    "total_ratio": "total ratio",
    "log_loss": "log loss",
    "brier": "Brier",
    "accuracy": "accuracy",
    "rmse": "RMSE",
    "rmse_std": "±",
    "r2": "R²",
    "q2": "Q²",
    "correlation": "correlation",
}


def compare_file(
    paths: list[Path],
    options: ReadOptions,
    flags: RoleFlags,
    names: str,
    *,
    folds: int,
    form: str,
    jobs: int,
    seed: int,
) -> None:
    if form not in _FORMS:
        raise ValueError(f"--format must be one of {', '.join(_FORMS)}; got {form!r}.")
    known: dict[str, Any] = CLASSIFIERS if flags.has_classes else BASELINES | TENSOR_MODELS
    models = [estimator_class(name, known)(on_unseen="ignore") for name in split_names(names)]
    data = read_training(paths, options, flags, models)
    roles = data.roles
    # The folds follow the features' order, and the scores must not follow the file's.
    roles.features.sort(key=match_key)
    # The library's default would put one target of a row in training and another in the test.
    by_row = len(roles.targets) > 1 and roles.group is None and roles.time is None
    say(f"Comparing on {folds} folds. Each method is tuned within each fold, which can take minutes.")
    results = compare(
        *data.split(data.rows),
        {type(model).__name__: _prepared(model, flags.kind, roles.time) for model in models} or None,
        tasks=roles.tasks or None,
        cv=KFold(folds, shuffle=True, random_state=seed) if by_row else folds,
        groups=roles.group,
        likelihood=flags.kind,
        exposure=roles.exposure,
        time=roles.time,
        horizon=flags.horizon,
        n_jobs=jobs,
        random_state=seed,
        verbose=sys.stderr.isatty(),
    )
    show(_formatted(results.sort_values(results.columns[0], kind="stable"), form))


def _prepared(model: Any, kind: str, time: str | None) -> Any:
    if hasattr(model, "time"):
        return model.set_params(time=time, **{"likelihood": kind} if hasattr(model, "likelihood") else {})
    return Tuned(model) if type(model) in BASELINES.values() and type(model) is not TaskMean else model


def _formatted(results: pd.DataFrame, form: str) -> str:
    if form == "json":
        return results.reset_index().to_json(orient="records", indent=2, double_precision=15)
    if form == "csv":
        return results.to_csv(lineterminator="\n").rstrip("\n")
    headings = {name: heading for name, heading in _HEADINGS.items() if name in results}
    rows = results[[*headings, "fit_seconds"]].itertuples(name=None)
    return table([["estimator", *headings.values(), "seconds a fit"], *rows])
