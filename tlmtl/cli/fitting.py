"""`tlmtl fit`: measure the error on held-out rows, fit on all of them, and save."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

from tlmtl.cli.accuracy import measure, measure_classes, simple_guesses
from tlmtl.cli.console import say, show
from tlmtl.cli.roles import RoleFlags
from tlmtl.cli.training import Training, read_training
from tlmtl.io.reading.joins import file_and_key
from tlmtl.io.reading.options import ReadOptions
from tlmtl.io.writing import check_output, naming_a_full_disk
from tlmtl.report.account import HORIZON, METADATA_KEY, accuracy_rows, best_in_words, can_forecast
from tlmtl.text import joined, plural, table

_KEPT_TASKS = 8
_MIN_ROWS = 10  # to hold some out


def fit_file(
    model: Any,
    paths: list[Path],
    options: ReadOptions,
    flags: RoleFlags,
    out: Path,
    holdout: float,
    seed: int,
    scheduler: str | None,
    stored_flags: dict[str, Any],
) -> None:
    """`holdout` is the share of rows on which to measure the error. The `stored_flags` are saved for --like."""
    joined_paths = [file_and_key(typed)[0] for typed in options.join]
    check_output(out, *paths, *joined_paths)
    if scheduler is not None:
        from tlmtl.cli import cluster

        if len(paths) > 1:
            raise ValueError("--scheduler takes one Parquet file or folder. Put the files in one folder.")
        with cluster.connected(scheduler, model):
            data = cluster.read_partitions(paths[0], options, flags, model)
            accuracy = _measure_and_fit(model, data, cluster.hold_out(data, holdout, seed))
    else:
        if any(path.is_dir() for path in paths):
            say("Reading the whole folder into memory. With --scheduler it is fitted part by part.")
        data = read_training(paths, options, flags, [model])
        accuracy = _measure_and_fit(model, data, _hold_out(data, holdout, flags.horizon, seed))
    source = joined(_file_names(paths))
    sizes = {} if scheduler else _sizes(data.rows[data.roles.features].select_dtypes("number"))
    account = {"source": source, "n_rows": data.n_rows, "columns": data.columns, "accuracy": accuracy, "sizes": sizes}
    account["flags"] = {name: value for name, value in stored_flags.items() if value not in (None, (), [])}
    if joined_paths:
        account["joined"] = _file_names(joined_paths)
    if not (scheduler or is_classifier(model)):
        targets = data.rows[data.roles.targets]
        account["zeros"] = float((targets == 0).sum().sum() / targets.count().sum())
    save(model, out, **account, **{"history": _history(model, data)} if can_forecast(model) else {})


def save(model: Any, out: Path, **account: Any) -> None:
    """Save the model with what the report says of its data: `source`, `n_rows`, `columns`, `accuracy`."""
    with naming_a_full_disk(out):
        model.save(out, metadata={METADATA_KEY: account})
    say(f"Saved the model as {out}.")


def _file_names(paths: list[Path]) -> list[str]:
    """Without any undecodable bytes, which the model file could not hold."""
    return [path.name.encode(errors="replace").decode() for path in paths]


def _history(model: Any, data: Training) -> dict[str, list[Any]]:
    """The last rows of the largest tasks, for the report's picture."""
    rows, tasks, time = data.rows, data.roles.tasks, str(data.roles.time)
    if tasks:
        sizes = model.forecast(HORIZON)["mean"].to_series().groupby(tasks).mean()
        rows = rows.merge(sizes.nlargest(_KEPT_TASKS).index.to_frame(index=False))
    rows = rows[rows[time].rank(method="dense", ascending=False) <= 5 * HORIZON][[*tasks, time, *data.roles.targets]]
    return dict(rows.astype({time: str} if rows[time].dtype.kind == "M" else {}).to_dict("list"))


def _sizes(numbers: pd.DataFrame) -> dict[Any, list[float]]:
    """The least and the greatest magnitude of each feature, zeros apart, by which `predict` notices other units."""
    magnitudes = {name: column[column != 0].dropna().abs() for name, column in numbers.items()}
    return {name: [float(column.min()), float(column.max())] for name, column in magnitudes.items() if len(column)}


def _hold_out(data: Training, share: float, horizon: int | None, seed: int) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Training and test rows. A row's targets stay together, and so do a group's rows."""
    if time := data.roles.time:
        rank, times = pd.factorize(data.rows[time], sort=True)
        if share and horizon and len(times) - horizon < 2:
            raise ValueError(f"--horizon {horizon} leaves fewer than 2 of the {len(times)} times to fit. Shorten it.")
        is_test = rank >= len(times) - (horizon or max(1, int(share * len(times))))
        return (data.rows[~is_test], data.rows[is_test]) if share and len(np.unique(rank[~is_test])) > 1 else None
    group = data.roles.group
    unit = pd.factorize(data.rows[group], sort=True)[0] if group else np.arange(data.n_rows)
    n_units = unit.max() + 1
    if share == 0 or data.n_rows < _MIN_ROWS or n_units < 2:
        return None
    is_test = np.random.default_rng(seed).permutation(n_units)[unit] < max(1, int(share * n_units))
    return data.rows[~is_test], data.rows[is_test]


def _measure_and_fit(model: Any, data: Training, parts: tuple[Any, Any] | None) -> dict[str, Any] | None:
    model.set_params(tasks=data.roles.tasks or None)
    if time := data.roles.time:
        model.set_params(time=time)
    accuracy = None
    if parts is None:
        say("No rows are held out, so the error is not measured.")
    else:
        train, test = parts
        say(f"Fitting {type(model).__name__} without {plural(len(test), 'row')}, to measure its error on them.")
        with warnings.catch_warnings(action="ignore"):  # the fit that is saved gives its own
            trial = _fit(clone(model).set_params(on_unseen="ignore"), data, train)
            if is_classifier(model):
                accuracy = measure_classes(trial, data, train, test)
            else:
                accuracy = measure(trial, simple_guesses(model, data, train), *data.split(test), data.roles.exposure)
        accuracy["held_out"] = plural(len(test), "row")
        if time:
            accuracy["held_out"] += f" of the last {plural(test[time].nunique(), 'time')}"
        elif data.roles.group:
            accuracy["held_out"] += f", whole groups of {data.roles.group}"
        show(f"Error on {accuracy['held_out']} held out:\n{table(accuracy_rows(accuracy), indent='  ')}")
        if accuracy["scores"][0].get("rmse", 0) >= accuracy["scores"][0].get("best_rmse", 0) > 0:
            plainest = best_in_words(accuracy).removeprefix("predicting ")
            warnings.warn(f"The model does no better than {plainest} on the held-out rows.", stacklevel=2)
    say(f"Fitting {type(model).__name__} on all {plural(data.n_rows, 'row')}.")
    _fit(model, data, data.rows)
    return accuracy


def _fit(model: Any, data: Training, rows: Any) -> Any:
    X, y = data.split(rows)
    exposure = {"exposure": data.roles.exposure} if data.roles.exposure else {}
    if data.roles.group is None:
        return model.fit(X, y, **exposure)
    if "groups" in inspect.signature(model.fit).parameters:
        return model.fit(X, y, groups=data.roles.group, **exposure)
    return model.fit(X.drop(columns=data.roles.group), y)
