"""The role of each column: target, task, group, feature, or none and why."""

import re
import warnings
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import distinct_texts
from tlmtl.io.reading.columns import Kind
from tlmtl.io.reading.layout import UNNAMED
from tlmtl.io.reading.options import (
    MAX_CATEGORIES,
    MISSING_WORDS,
    ReadOptions,
    TableError,
    find_column,
    match_key,
    tidy,
)
from tlmtl.io.reading.totals import TOTAL_WORD
from tlmtl.text import quote

MISSING_LABEL = "(missing)"  # the category of a blank in a text feature
NO_COLUMN = ","  # as --features, it leaves out every column

_IDENTIFIER_WORD = re.compile(r"(?i:(^|[\W_])(id|no|nr|num|number|index|idx|row|key|uuid|instant|unnamed: \d+)\.?$|#$)")
_ROW_NAMES = re.compile(
    r"(?i)row[ ._]?(names?|ids?|num(ber)?s?|no|labels?)|\.\.\.1|obs|_n_?|s\.?no|level_0|__index_level_0__"
)
_ID_SUFFIX = re.compile(r"(?i:(^|[\W_])id$)|[a-z](ID|Id)$")
_FRACTION_OR_YEAR = re.compile(r"\d[.,]\d|[ /](19|20)\d\d\b")
_LONGEST_RUN = 40  # columns
_FEW_ROWS = 10  # below this, distinct values are no sign of anything


@dataclass(frozen=True)
class RoleFlags:
    """The flags that give the columns their roles, as typed: names with commas between them."""

    target: str
    tasks: str
    features: str
    drop: str
    labels: str
    groups: str
    exposure: str
    time: str
    _: KW_ONLY
    kind: str  # of the target: a likelihood's name, or "classes"
    order: str  # of the classes
    horizon: int | None

    def __post_init__(self) -> None:
        if len(set(self.ordered_classes)) < len(self.ordered_classes):
            raise ValueError("--order names a class twice. List each once, from the lowest to the highest.")

    @property
    def columns(self) -> dict[str, str]:
        """What was typed after each flag that names columns."""
        return {f"--{one.name}": getattr(self, one.name) for one in fields(self) if not one.kw_only}

    @property
    def has_classes(self) -> bool:
        return self.kind == "classes"

    @property
    def ordered_classes(self) -> list[str]:
        return list(map(tidy, split_names(self.order)))

    def without_reassigned_features(self) -> "RoleFlags":
        """Without the features that have another role, as when a typed flag meets those of --like."""
        others = [typed for flag, typed in self.columns.items() if flag not in ("--features", "--labels")]
        taken = set(map(match_key, split_names(",".join(others))))
        kept = [name for name in self.features.split(",") if match_key(name) not in taken]
        return replace(self, features=",".join(kept) or NO_COLUMN)

    def added_to(self, options: ReadOptions) -> ReadOptions:
        """Tell the reader which columns to look for."""
        return replace(
            options,
            names=_possible_names(*self.columns.values()),
            targets=[] if self.has_classes else split_names(self.target),
            texts=_possible_names(self.tasks, self.groups, self.labels, self.target if self.has_classes else ""),
            keys=_possible_names(self.tasks, self.groups, self.time),
        )


@dataclass
class Roles:
    targets: list[str]
    tasks: list[str]
    group: str | None
    features: list[str]
    labels: list[str]
    requested: list[str]  # features that the user named
    unused: dict[str, str] = field(default_factory=dict)  # and why
    exposure: str | None = None
    time: str | None = None  # one of the features
    columns: list[str] = field(default_factory=list)  # all of the file's, in its order

    @classmethod
    def assign(cls, flags: RoleFlags, cells: pd.DataFrame) -> "Roles":
        columns = list(cells.columns)
        named = {flag: find_columns(typed, columns) for flag, typed in flags.columns.items()}
        targets, tasks, features, drop, labels, groups, exposure, time = named.values()
        if not targets:
            raise TableError("--target names no column.")
        for flag in ("--groups", "--exposure", "--time"):
            if len(named[flag]) > 1:
                raise TableError(f"{flag} takes one column.")
        named["--features"] = [name for name in features if name not in time]
        del named["--labels"]
        taken: dict[str, str] = {}
        for flag, names in named.items():
            for name in names:
                if name in taken:
                    raise TableError(f"Column {quote(name)} is named in {taken[name]} and again in {flag}. Keep one.")
                taken[name] = flag
        tasks = tasks or [dim for dim in cells.attrs.get("task_dims", ()) if dim not in taken]
        if not tasks and len(targets) == 1:
            warnings.warn("No --tasks are named, so all rows are one task.", stacklevel=2)

        others = [name for name in columns if name not in (*targets, *tasks, *groups, *exposure)]
        roles = cls(targets, tasks, groups[0] if groups else None, others, labels, features + labels + time)
        roles.exposure = exposure[0] if exposure else None
        roles.time, roles.columns = time[0] if time else None, columns
        for name in list(others):
            if name in drop:
                roles.leave_out(name, "named in --drop")
            elif flags.features and name not in features + time:
                roles.leave_out(name, "not in --features")
            elif name in cells.attrs.get("dims", ()) and name not in roles.requested:
                roles.leave_out(name, "a dimension of the grid; --features or --time keeps it")
            elif name.startswith(UNNAMED) and name not in roles.requested:
                roles.leave_out(name, "it has no name")
        return roles

    @property
    def keys(self) -> list[str]:
        """The columns that say which task and group a row belongs to."""
        return [*self.tasks, self.group] if self.group else self.tasks

    @property
    def exposures(self) -> list[str]:
        return [self.exposure] if self.exposure else []

    def kinds(self, classes: bool) -> dict[str, Kind | None]:
        kinds: dict[str, Kind | None] = dict.fromkeys(self.features)
        kinds.update({name: "label" for name in [*self.keys, *self.labels] if name not in self.unused})
        kinds.update(dict.fromkeys(self.targets, "text" if classes else "number"))
        kinds.update(dict.fromkeys(self.exposures, "number"))
        return kinds

    def leave_out(self, name: str, reason: str) -> None:
        self.features.remove(name)
        self.unused[name] = reason

    def drop_joined_identifiers(self, cells: pd.DataFrame, keys: list[str]) -> None:
        """Leave out what identifies the rows of a joined file: once joined, its names and addresses repeat."""
        for name in [name for name in self.features if name not in self.requested]:
            if name in keys and _ID_SUFFIX.search(name):
                self.leave_out(name, "the key of --join")
            elif name in cells and _identifies_rows(cells[name]):
                self.leave_out(name, "it identifies the rows of a joined file")

    def drop_useless_features(self, table: pd.DataFrame, *, is_sample: bool = False) -> None:
        """Leave out the features that cannot help, unless the user insists on them."""
        for name in list(self.features):
            values = table[name].dropna()
            n_distinct = values.nunique()
            is_text = values.dtype.kind not in "biufM"
            if is_text and name not in self.labels and (example := _misspelt_value(values)):
                _warn(name, f"numbers or dates ({quote(example)}), yet is read as text. Respell it, or use --labels")
            if n_distinct == 0 and not is_sample:
                self.leave_out(name, "it is empty")
            elif name == self.time and _are_day_numbers(values):
                _warn(name, "a spreadsheet's day numbers, so it gets no seasons. Format it as dates there")
            elif name in self.requested:
                pass
            elif n_distinct == 1 and len(values) == len(table) and not is_sample:
                self.leave_out(name, "it never varies")
            elif _is_total_of_targets(name, table, self.targets, self.columns):
                self.leave_out(name, "it is a total of the targets")
                _warn(name, "the sum or the mean of targets, so it is left out. To keep it, name it in --features")
            elif _is_identifier(name, values, n_distinct, is_text):
                self.leave_out(name, "it looks like a row identifier")
                _warn(name, "a row identifier, so it is left out. To keep it, name it in --features")
            elif not is_text and _counts_rows(values):
                _warn(name, "a row identifier, as it counts the rows. Unless it is a time, name it in --drop")
            elif not is_text and _ID_SUFFIX.search(name):
                _warn(name, "an identifier, yet is read as a number. Consider --labels, --tasks or --drop")
            elif "date" in name.lower() and _are_day_numbers(values):
                _warn(name, "a spreadsheet's day numbers, and is read as numbers. Format it as dates there")
            if is_text and n_distinct > MAX_CATEGORIES and name in self.features:
                raise TableError(
                    f"Column {quote(name)} has {n_distinct:,} categories; the limit for a feature is "
                    f"{MAX_CATEGORIES:,}. Name it in --drop or --tasks."
                )


def split_names(typed: str) -> list[str]:
    return [name.strip() for name in typed.split(",") if name.strip()]


def _possible_names(*typed: str) -> list[str]:
    """What may be names, before the file is seen: the ends of a range too."""
    return [part for name in split_names(",".join(typed)) for part in [name, *name.split(":")] if part]


def find_columns(typed: str, columns: list[str]) -> list[str]:
    """Commas separate names, and ``Jan:Jun`` is a range of columns, except within a name that the file has."""
    pieces, known, names = split_names(typed), set(map(match_key, columns)), []
    while pieces:
        runs = (n for n in range(min(len(pieces), 4), 1, -1) if match_key(",".join(pieces[:n])) in known)
        length = next(runs, 1)
        name = ",".join(pieces[:length])
        if match_key(name) not in known and len(ends := name.split(":")) == 2 and known & set(map(match_key, ends)):
            first, last = sorted(columns.index(find_column(end.strip(), columns)) for end in ends)
            names += columns[first : last + 1]
        else:
            names.append(find_column(name, columns))
        pieces = pieces[length:]
    return names


def _is_identifier(name: str, values: pd.Series, n_distinct: int, is_text: bool) -> bool:
    if len(values) < _FEW_ROWS:
        return False
    if is_text:
        return n_distinct > 0.9 * len(values)
    has_the_name = _IDENTIFIER_WORD.search(name) or _ID_SUFFIX.search(name) or _ROW_NAMES.fullmatch(name)
    is_from_r = name == "X" and values.is_monotonic_increasing and values.iloc[0] == 1
    return bool(has_the_name or is_from_r) and n_distinct == len(values) and _are_whole(values)


def _identifies_rows(cells: pd.Series) -> bool:
    """Whether a column, as yet unparsed, is text that is mostly distinct."""
    texts = [text for text in distinct_texts(cells) if tidy(text) not in MISSING_WORDS]
    words = [text for text in texts if sum(map(str.isalpha, text)) > 3]
    return len(words) >= _FEW_ROWS and 2 * len(words) > len(texts) and len(texts) > 0.8 * cells.isin(texts).sum()


def _is_total_of_targets(name: str, table: pd.DataFrame, targets: list[str], order: list[str]) -> bool:
    """Whether a feature is the sum or the mean of the targets or, if it is so named, of a run of columns with one."""
    numeric = [other for other in order if other != name and other in table and table[other].dtype.kind == "f"]
    if table[name].dtype.kind != "f" or not set(targets) <= set(numeric):
        return False
    rows, runs = table.take(np.flatnonzero(table[name].notna())[:200]), [targets]
    if TOTAL_WORD.search(name) and len(numeric) <= _LONGEST_RUN:
        runs += [numeric[start:stop] for start, stop in combinations(range(len(numeric) + 1), 2)]
    for run in (run for run in runs if len(run) > 1 and not set(run).isdisjoint(targets)):
        for found in (rows[run].sum(axis=1), rows[run].mean(axis=1)):
            if len(rows) > 2 and (found - rows[name]).abs().max() < 0.02 * rows[name].std():
                return True
    return False


def _misspelt_value(values: pd.Series) -> str | None:
    """An example, if most distinct texts hold a fraction or a year: the reader did not know their spelling."""
    texts = values.drop_duplicates().astype(str)
    found = texts[texts.str.len().lt(30) & texts.map(_FRACTION_OR_YEAR.search).notna()]
    return found.iloc[0] if len(found) >= max(_FEW_ROWS, 0.8 * len(texts)) else None


def _counts_rows(values: pd.Series) -> bool:
    if len(values) < _FEW_ROWS or not _are_whole(values) or not values.is_unique:
        return False
    return values.is_monotonic_increasing or values.max() - values.min() < 2 * len(values)


def _are_day_numbers(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and bool(values.between(20_000, 60_000).all())


def _are_whole(values: Any) -> bool:
    return values.dtype.kind in "iuf" and bool((values == np.round(values)).all())


def _warn(name: str, finding: str) -> None:
    warnings.warn(f"Column {quote(name)} looks like {finding}.", stacklevel=2)
