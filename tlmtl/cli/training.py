"""A user's file as training data, and an account of what was read."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.utils import get_tags

from tlmtl.cli.console import in_terms_of_flags, say
from tlmtl.cli.roles import MISSING_LABEL, RoleFlags, Roles
from tlmtl.data.schema import read_layout
from tlmtl.data.targets import require_support, with_exposure
from tlmtl.data.times import as_times, read_clock, refuse_far_times
from tlmtl.data.zones import in_zone, on_wall_clock, utc_offsets
from tlmtl.estimators.tags import allows_no_features
from tlmtl.io.reading import naming_file, read_cells
from tlmtl.io.reading.columns import Kind
from tlmtl.io.reading.joins import Joins
from tlmtl.io.reading.options import ReadOptions, TableError, find_column
from tlmtl.report.account import CONSTANT
from tlmtl.text import joined, listing, plural, quote, table

_MAX_LISTED = 40  # columns; beyond that, those of one role share a line
_KINDS: dict[str, Kind] = {"f": "number", "M": "date"}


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


def read_training(paths: Sequence[Path], options: ReadOptions, flags: RoleFlags, models: Sequence[Any]) -> Training:
    """Rows that all the `models` accept. With none named, a row with a gap in a feature is left out."""
    allow_missing = bool(models) and all(get_tags(model).input_tags.allow_nan for model in models)
    needs_features = not all(map(allows_no_features, models))
    files = _Files(flags, options)
    for path in paths:
        with naming_file(path):
            files.read(path)
    roles, rows = files.roles, pd.concat(files.parts, names=["file", "row"])
    source = joined(list(files.parts))
    with naming_file(source):
        if roles.time:
            rows = rows.assign(**{roles.time: files.checked_time(rows[roles.time])})
        if roles.time and len(paths) > 1:
            _warn_of_overlap(rows, [*roles.tasks, roles.time], files)
        for name in roles.targets:
            if rows[name].isna().all():
                raise TableError(f"The target {quote(name)} has no values.")
        roles.drop_useless_features(rows)
        rows = rows.fillna({name: MISSING_LABEL for name in roles.features if rows[name].dtype.kind == "O"})
        if not allow_missing:
            rows = files.drop_gaps(
                rows, roles.features, "any", "a gap in {}, which only the bayesian estimator accepts"
            )

    n_tasks = len(roles.targets) * (len(rows[roles.tasks].drop_duplicates()) if roles.tasks else 1)
    say(f"Read {plural(files.n_read, 'row')} from {source}, in {plural(n_tasks, 'task')}.")
    columns = describe_columns(roles, rows, needs_features=needs_features)
    say(table(columns, indent="  "))
    for reason, places in files.dropped:
        say(f"Dropped {plural(len(places), 'row')} (the first is {files.place(places[0])}): {reason}.")
    return Training(rows.reset_index(drop=True), roles, len(rows), columns, needs_features)


class _Files:
    """Files with the same columns. The first sets their roles and types, and each has its own spellings."""

    roles: Roles

    def __init__(self, flags: RoleFlags, options: ReadOptions) -> None:
        self.flags, self.options = flags, flags.added_to(options)
        self.parts: dict[str, pd.DataFrame] = {}
        self.n_read, self.dropped = 0, list[tuple[str, Any]]()  # each reason, with its (file, row) pairs

    def read(self, path: Path) -> None:
        if any(path.expanduser().resolve() == Path(name).expanduser().resolve() for name in self.parts):
            raise TableError("This file is named twice, so its rows would count twice. Name it once.")
        joins = Joins(self.options)
        cells = joins.attach(read_cells(path, self.options))
        joins.require_matches()
        if not self.parts:
            self.roles = Roles.assign(self.flags, cells)
            for file in joins.files:
                self.roles.drop_joined_identifiers(file.cells, list(file.pairs))
        roles, kinds = self.roles, self.roles.kinds(self.flags.has_classes)
        known: dict[str, set[str]] = {name: set() for name in kinds}
        for part in self.parts.values():
            for name, column in part.items():
                if name != roles.time and column.notna().any():
                    kinds[name] = kinds[name] or _KINDS.get(column.dtype.kind, "text")
                    known[name].update(column.dropna().unique() if column.dtype.kind == "O" else ())
        own = {name: find_column(name, list(cells.columns)) for name in kinds}
        if roles.time:
            offsets = utc_offsets(written := cells[own[roles.time]])
            cells[own[roles.time]] = on_wall_clock(written)
        options = replace(self.options, known_labels={own[name]: labels for name, labels in known.items()})
        rows = joins.parse(cells, {own[name]: kind for name, kind in kinds.items()}, options)
        rows = rows.set_axis(list(kinds), axis=1)
        if roles.time and offsets is not None and rows[roles.time].dtype.kind == "M":
            rows[roles.time] = written if written.dtype.kind == "M" else in_zone(rows[roles.time], offsets)
        self.n_read += len(cells)
        del cells

        rows = self.drop_gaps(rows, roles.targets, "all", "no value for {}", str(path))
        rows = self.drop_gaps(rows, roles.keys, "any", "no label in {}", str(path))
        if roles.time and (is_missing := rows[roles.time].isna()).any():
            raise TableError(
                f"The time {quote(roles.time)} is missing in row {is_missing.idxmax()}. Fill it in, or drop the row."
            )
        rows = self.drop_gaps(rows, roles.exposures, "any", "no exposure in {}", str(path))
        checked = {name: checked_target(rows, name, roles.exposure, self.flags) for name in roles.targets}
        self.parts[str(path)] = rows.assign(**checked)
        if roles.time and len({part[roles.time].dtype.kind in "iuf" for part in self.parts.values()}) > 1:
            raise TableError(
                f"The time {quote(roles.time)} holds numbers in one file and dates in another. Write it one way in "
                "all of them; in a spreadsheet, format its cells as dates."
            )

    def drop_gaps(self, rows: pd.DataFrame, columns: list[str], how: Any, what: str, file: str = "") -> pd.DataFrame:
        """Without those that have gaps. They are the rows of one `file`, or else indexed by file and row."""
        kept = rows.dropna(subset=columns, how=how)
        if len(kept) < len(rows):
            reason = what.format(listing(name for name in columns if rows[name].hasnans))
            if kept.empty:
                raise TableError(f"Every row is left out: {reason}.")
            lost = rows.index.difference(kept.index, sort=False)
            self.dropped.append((reason, pd.MultiIndex.from_product([[file], lost]) if file else lost))
        return kept

    def place(self, file_and_row: Any) -> str:
        file, row = file_and_row
        return f"row {row} of {file}" if len(self.parts) > 1 else f"row {row}"

    def checked_time(self, values: pd.Series) -> pd.Series:
        """Of all files together, since one month's codes alone may be ambiguous."""
        try:
            times = as_times(values, values.name)
            clock = read_clock(values.name, times.to_frame().reset_index(drop=True), None, "table")
            numbers = clock.numbers[clock.times.get_indexer(times)]
            refuse_far_times(clock, numbers, lambda row: self.place(times.index[row]))
        except ValueError as error:
            raise TableError(str(error)) from None
        warnings.filterwarnings("ignore", "The time .* far from the others")  # the fit would not know the file's row
        return times


def _warn_of_overlap(rows: pd.DataFrame, keys: list[str], files: _Files) -> None:
    file = rows.index.codes[0]
    first = pd.Series(file, rows.index).groupby([rows[key].array for key in keys]).transform("first")
    if len(again := rows.index[first != file]):
        warnings.warn(
            f"An earlier file already has the task and the time of {plural(len(again), 'row')} (the first is "
            f"{files.place(again[0])}). Both are fitted. If the later ones are corrections, remove the earlier.",
            stacklevel=2,
        )


def checked_target(rows: pd.DataFrame, name: str, exposure: str | None, flags: RoleFlags) -> pd.Series:
    """Checked here, where the rows still have the file's numbers."""
    y = rows[name]
    if classes := flags.ordered_classes:
        if len(odd := y[y.notna() & ~y.isin(classes)]):
            raise TableError(f"{quote(name)} is {quote(odd.iloc[0])} in row {odd.index[0]}. Add that class to --order.")
        return y.astype(pd.CategoricalDtype(classes, ordered=True))
    if flags.kind not in ("normal", "classes"):
        try:
            layout = read_layout(rows[[]], y, None)
            require_support(layout.y, layout.observed, layout.cells, flags.kind)
            with_exposure(layout, rows[exposure] if exposure else None, flags.kind)
        except ValueError as error:
            what, _, fault = in_terms_of_flags(str(error)).partition(" ")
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
    if len(lines) <= _MAX_LISTED:
        return lines
    names: dict[str, list[str]] = {}
    for name, description in lines:
        names.setdefault(description, []).append(name)
    return [
        [f"{same[0]}, {same[1]} and {len(same) - 2:,} more" if len(same) > 3 else ", ".join(same), description]
        for description, same in names.items()
    ]
