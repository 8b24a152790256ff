"""A user's file as training data, and an account of what was read."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tlmtl.cli.console import say, with_flags
from tlmtl.cli.roles import GAP, Choices, Roles, Target
from tlmtl.data.schema import read_layout
from tlmtl.data.targets import require_support, with_exposure
from tlmtl.data.times import as_times
from tlmtl.data.zones import on_wall_clock
from tlmtl.io.reading import naming, read_cells
from tlmtl.io.reading.joins import Joins
from tlmtl.io.reading.request import Request, TableError
from tlmtl.report.account import CONSTANT
from tlmtl.text import listing, plural, quote, table

_MOST_LISTED = 40  # columns; beyond that, those of one role share a line


@dataclass(frozen=True)
class Training:
    """Rows ready for `fit`, in a pandas or a Dask DataFrame."""

    rows: Any
    roles: Roles
    n_rows: int
    columns: list[list[str]]  # each column's name and its role in words
    needs_features: bool = True  # if so, a table that has none is given a constant

    def split(self, rows: Any) -> tuple[Any, Any]:
        """X and y of some of the rows. With several targets, y has a column for each."""
        roles = self.roles
        X = rows[[*roles.keys, *roles.features, *roles.exposures]]
        y = rows[roles.targets] if len(roles.targets) > 1 else rows[roles.targets[0]]
        if isinstance(y, pd.DataFrame):
            y = y.rename_axis(columns="target")
        return X if roles.features or not self.needs_features else X.assign(**{CONSTANT: 1.0}), y


def read_training(
    path: Path, request: Request, choices: Choices, target: Target, *, allow_missing: bool, needs_features: bool
) -> Training:
    request = choices.guide(request, target.kind == "classes")
    with naming(path):
        joins = Joins(request)
        cells = joins.attach(read_cells(path, request))
        joins.require_matches()
        roles = Roles.assign(choices, cells)
        if roles.time:
            cells[roles.time] = on_wall_clock(cells[roles.time])
        for file in joins.files:
            roles.screen_joined(file.cells, list(file.pairs))
        rows = joins.parse(cells, roles.kinds(target.kind == "classes"), request)
        n_read = len(cells)
        del cells

        dropped = {}

        def require(columns: list[str], how: Any, what: str) -> None:
            nonlocal rows
            kept = rows.dropna(subset=columns, how=how)
            if len(kept) < len(rows):
                gaps = listing(name for name in columns if rows[name].hasnans)
                dropped[what.format(gaps)] = rows.index.difference(kept.index)
                if kept.empty:
                    raise TableError(f"Every row is left out: {what.format(gaps)}.")
                rows = kept

        require(roles.targets, "all", "no value for {}")
        require(roles.keys, "any", "no label in {}")
        if roles.time:
            rows = rows.assign(**{roles.time: _checked_time(rows[roles.time], roles.time)})
        require(roles.exposures, "any", "no exposure in {}")
        for name in roles.targets:
            if rows[name].isna().all():
                raise TableError(f"The target {quote(name)} has no values.")
            rows = rows.assign(**{name: _checked_target(rows, name, roles.exposure, target)})
        roles.screen(rows)
        rows = rows.fillna({name: GAP for name in roles.features if rows[name].dtype.kind == "O"})
        if not allow_missing:
            require(roles.features, "any", "a gap in {}, which only the bayesian estimator accepts")

    n_tasks = len(roles.targets) * (len(rows[roles.tasks].drop_duplicates()) if roles.tasks else 1)
    say(f"Read {plural(n_read, 'row')} from {path}, in {plural(n_tasks, 'task')}.")
    columns = describe_columns(roles, rows, needs_features=needs_features)
    say(table(columns, indent="  "))
    for reason, numbers in dropped.items():
        say(f"Dropped {plural(len(numbers), 'row')} (the first is row {numbers[0]}): {reason}.")
    return Training(rows.reset_index(drop=True), roles, len(rows), columns, needs_features)


def _checked_time(times: pd.Series, name: str) -> pd.Series:
    if times.hasnans:
        raise TableError(
            f"The time {quote(name)} is missing in row {times.isna().idxmax()}. Fill it in, or drop the row."
        )
    if times.dtype.kind in "iufM":
        return times
    try:
        return as_times(times, name)
    except ValueError:
        raise TableError(
            f"The time {quote(name)} holds text that is not dates, such as {quote(times.iloc[0])}. Write it as "
            "2024-03-31, 2024-03 or 2024 Q1, or as numbers."
        ) from None


def _checked_target(rows: pd.DataFrame, name: str, exposure: str | None, target: Target) -> pd.Series:
    """Checked here, where the rows still have the file's numbers."""
    y = rows[name]
    if target.order:
        if len(odd := y[y.notna() & ~y.isin(target.order)]):
            raise TableError(f"{quote(name)} is {quote(odd.iloc[0])} in row {odd.index[0]}. Add that class to --order.")
        return y.astype(pd.CategoricalDtype(target.order, ordered=True))
    if target.kind in ("count", "positive"):
        try:
            layout = read_layout(rows[[]], y, None)
            require_support(layout.y, layout.observed, layout.cells, target.kind)
            if exposure:
                with_exposure(layout, rows[exposure])
        except ValueError as error:
            what, _, fault = with_flags(str(error)).partition(" ")
            raise TableError(f"{quote(name if what == 'y' else str(exposure))} {fault}") from None
    return y


def describe_columns(
    roles: Roles, rows: pd.DataFrame, *, is_sample: bool = False, needs_features: bool = True
) -> list[list[str]]:
    def role(name: str, what: str) -> list[str]:
        column, details = rows[name], [what]
        is_text = name in roles.keys or column.dtype.kind not in "biufM"
        if what == "feature":
            details.append("category" if is_text else "date" if column.dtype.kind == "M" else "number")
        if is_text and not is_sample:
            details.append(plural(column.nunique(), "label"))
        if column.hasnans and not is_sample:
            details.append(f"{column.isna().sum():,} missing")
        return [name, ", ".join(details)]

    lines = [role(name, "target") for name in roles.targets]
    lines += [role(name, "task" if name in roles.tasks else "group") for name in roles.keys]
    lines += [role(name, "exposure") for name in roles.exposures]
    lines += [role(name, "time" if name == roles.time else "feature") for name in roles.features]
    lines += [[name, f"dropped: {reason}"] for name, reason in roles.unused.items()]
    if not roles.features and needs_features:
        lines.append([CONSTANT, "the only feature, so each task gets one value; the bayesian estimator needs none"])
    if len(lines) <= _MOST_LISTED:
        return lines
    names: dict[str, list[str]] = {}
    for name, description in lines:
        names.setdefault(description, []).append(name)
    return [
        [f"{same[0]}, {same[1]} and {len(same) - 2:,} more" if len(same) > 3 else ", ".join(same), description]
        for description, same in names.items()
    ]
