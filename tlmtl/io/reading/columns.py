"""Turn cells into columns of numbers, dates or text, asking wherever two readings are possible."""

import logging
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from tlmtl.io.reading.request import MISSING_WORDS, Request, TableError, loose, quote, tidy
from tlmtl.io.reading.spellings import (
    COMPACT_DATE,
    Readings,
    are_codes,
    date_readings,
    number_readings,
    suggest_a_point,
    value_key,
)

# "label" is a request only: it becomes "date label" (ISO text) if every cell is a date, else "text".
Kind = Literal["number", "date", "text", "label", "date label"]
_MOST_STRAYS = 0.05  # as a share of a column's cells


@dataclass
class _Column:
    """A column as its distinct cells, so that each is parsed once."""

    name: str
    rows: pd.Index
    codes: np.ndarray
    cells: np.ndarray
    present: np.ndarray  # which distinct cells are not a word for "missing"
    readings: Readings = field(default_factory=dict)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.cells))[self.present]

    def failures(self) -> dict[str, int]:
        counts = self.counts()
        return {convention: int(counts[pd.isna(values)].sum()) for convention, values in self.readings.items()}

    def best(self) -> list[str]:
        failures = self.failures()
        return [convention for convention, count in failures.items() if count == min(failures.values())]

    def share_read(self) -> float:
        return 1 - min(self.failures().values()) / max(1, self.counts().sum())

    def disputed(self, conventions: list[str]) -> np.ndarray:
        """The cells that two of these conventions read differently."""
        values = np.array([self.readings[convention] for convention in conventions])
        return np.fmin.reduce(values) < np.fmax.reduce(values)

    def locate(self, marked: np.ndarray) -> tuple[str, Any]:
        """The place and the content of the first marked cell."""
        cell = np.flatnonzero(self.present)[marked.argmax()]
        return f"Row {self.rows[(self.codes == cell).argmax()]}, column {quote(self.name)}", self.cells[cell]


class ColumnParser:
    """Parses the chunks of one file. A column keeps the kind and the convention of its first chunk."""

    def __init__(self, request: Request, kinds: Mapping[str, Kind | None]) -> None:
        self.request = request
        self.kinds = dict(kinds)
        self._missing = {tidy(word).lower() for word in request.missing}
        self._settled: dict[str, str] = {}
        self._evidence: set[str] = set()  # conventions that some column of the file can only be read by

    def parse(self, cells: pd.DataFrame) -> pd.DataFrame:
        parsed: dict[str, Any] = {}
        pending = []
        for name, kind in self.kinds.items():
            if (typed := self._already_typed(cells[name], kind)) is not None:
                parsed[name] = typed
                continue
            column = self._read(name, cells[name], kind)
            if self.kinds[name] == "text":
                parsed[name] = self._text(column, cells[name])
            else:
                pending.append(column)
                self._evidence.update(best if len(best := column.best()) == 1 else ())
        for column in pending:
            parsed[column.name] = self._values(column, cells.attrs.get("sep"))
        return pd.DataFrame({name: parsed[name] for name in self.kinds}, index=cells.index)

    def _already_typed(self, series: pd.Series, kind: Kind | None) -> np.ndarray | None:
        if series.dtype.kind == "m":
            series = series / pd.Timedelta(days=1)
        if series.dtype.kind in "biuf" and kind in (None, "number") and not self._missing:
            values = series.to_numpy(float, na_value=np.nan)
            if not np.isinf(values).any():
                self.kinds[str(series.name)] = "number"
                return values
        if series.dtype.kind == "M" and kind in (None, "date"):
            self.kinds[str(series.name)] = "date"
            return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return None

    def _read(self, name: str, series: pd.Series, kind: Kind | None) -> _Column:
        """Find the column's readings and, unless it is given, its kind."""
        try:
            codes, distinct = pd.factorize(series, use_na_sentinel=False)
        except TypeError:
            raise TableError(f"Column {quote(name)} holds lists or records. Split it, or name it in --drop.") from None
        cells = np.array([tidy(c) if isinstance(c, str) else as_cell(c) for c in distinct.to_numpy()], dtype=object)
        absent = MISSING_WORDS | self._missing
        present = np.array([isinstance(cell, float) or cell.lower() not in absent for cell in cells], dtype=bool)
        column = _Column(name, series.index, codes, cells, present)
        values = cells[present].tolist()
        if kind is None and (series.dtype == "category" or are_codes(values)):
            kind = "label"
        is_compact = bool(values) and all(COMPACT_DATE.fullmatch(str(value)) for value in values)
        if is_compact and kind in (None, "label"):  # as a label, 20240131 may as well be a serial number
            kind = "date" if kind is None else "text"
        if kind in (None, "number"):
            column.readings = number_readings(values)
            kind = kind or ("number" if column.share_read() >= 0.5 else None)
        if kind not in ("number", "text"):
            column.readings = date_readings(values, self.request.dates)
            if kind == "label":
                kind = "date label" if values and column.share_read() == 1 else "text"
            kind = kind or ("date" if column.share_read() >= 0.5 else "text")
        self.kinds[name] = kind
        return column

    def _values(self, column: _Column, sep: str | None) -> np.ndarray | pd.Series:
        kind = self.kinds[column.name]
        convention = self._settled.get(column.name) or self._choose(column, kind == "number", sep)
        read = column.readings.get(convention)
        if read is None:  # the quick path tried only the decimal point
            read = number_readings([*column.cells[column.present], "0,0"])[convention][:-1]
        if (failed := pd.isna(read)).any():
            _report_strays(column, failed, "a number" if kind == "number" else "a date")
        if kind != "number":
            _warn_of_half_converted_dates(column, read)
        values = np.full(len(column.cells), np.nan if kind == "number" else "NaT", dtype=read.dtype)
        values[column.present] = read
        if kind == "date label":
            labels = [None if pd.isna(stamp) else as_cell(stamp) for stamp in values]
            return pd.Series(np.array(labels, dtype=object)[column.codes], column.rows)
        return values[column.codes]

    def _choose(self, column: _Column, is_number: bool, sep: str | None) -> str:
        best, possible = column.best(), list(column.readings)
        given = self.request.decimal if is_number else self.request.dates
        if not column.disputed(possible).any():
            if len(best) == 1:
                self._settled[column.name] = best[0]
            return best[0]
        shown = [convention for convention in possible if convention in self._evidence]
        if given:
            choice = given
        elif len(best) == 1 and not is_number:
            choice = best[0]
        elif len(shown) == 1 and shown[0] in best:
            choice = shown[0]
        elif is_number and not shown and suggest_a_point(column.cells[column.present], sep):
            choice = "."
        elif len(best) > 1 and not column.disputed(best).any():
            return best[0]
        else:
            place, cell = column.locate(column.disputed(possible))
            if is_number:
                doubt = "may have decimals or thousands. Name the decimal mark: --decimal . or --decimal ,"
            else:
                doubt = f"is an ambiguous date. Pass {' or '.join(f'--dates {order}' for order in best)}."
            raise TableError(f"{place}: {quote(cell)} {doubt}")
        if not is_number:
            logging.getLogger("tlmtl").info("The dates in %s are read %s.", quote(column.name), choice)
        self._settled[column.name] = choice
        return choice

    def _text(self, column: _Column, series: pd.Series) -> pd.Series:
        """Labels as typed. Only a blank, ``?`` or ``-`` is missing: ``NA`` may be Namibia."""
        known = self.request.known_labels.get(column.name, ())
        labels = [str(cell) for cell in column.cells]
        absent = {"", "?", *self._missing} | (set() if "+" in labels else {"-"})
        spelling = {value_key(label): label for label in known}
        labels = [label if label in known else spelling.get(value_key(label), label) for label in labels]
        _warn_of_lookalikes(column, series, labels, known)
        kept = [label if label in known or label.lower() not in absent else None for label in labels]
        return pd.Series(np.array(kept, dtype=object)[column.codes], column.rows)


def _warn_of_half_converted_dates(column: _Column, dates: np.ndarray) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    is_text = np.array([bool(re.match(r"\d\d?[-/.]\d", str(cell))) for cell in column.cells[column.present]], bool)
    stamps = pd.DatetimeIndex(dates)
    swappable = ~is_text & (stamps.day != stamps.month) & stamps.notna()
    if is_text.any() and swappable.any() and (is_text == (stamps.day > 12))[stamps.notna()].all():
        place, cell = column.locate(swappable)
        warnings.warn(
            f"{place}: a spreadsheet may have swapped day and month in {quote(cell)}, since only the dates after "
            "the 12th are written another way. Check them against their source.",
            stacklevel=2,
        )


def _report_strays(column: _Column, failed: np.ndarray, what: str) -> None:
    """A few stray words count as missing. Many, or a cell in another convention, put the whole column in doubt."""
    place, cell = column.locate(failed)
    counts = column.counts()
    n_strays = counts[failed].sum()
    finding = f"{place}: {quote(cell)} is not {what}" + (f", nor are {n_strays - 1:,} more" if n_strays > 1 else "")
    if any(pd.notna(values[failed]).any() for values in column.readings.values()):
        raise TableError(f"{place}: {quote(cell)} is not written like the column's other cells. Make them agree.")
    if n_strays > max(1, counts.sum() * _MOST_STRAYS) or failed.all():
        raise TableError(
            f"{finding}. Correct it, or pass --missing {quote(cell)} if it stands for no value. "
            "A column of categories is named with --labels when fitting."
        )
    warnings.warn(f"{finding}; read as missing. If the column holds categories, name it in --labels.", stacklevel=2)


def as_cell(value: Any) -> str | float:
    """A typed value as a workbook's cell would be given."""
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() and abs(float(value)) < 1e15 else float(str(value))
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def _warn_of_lookalikes(column: _Column, series: pd.Series, labels: list[str], known: Any) -> None:
    """Point out the first few pairs of labels that differ only by case or spaces."""
    typed = series.to_numpy()[np.unique(column.codes, return_index=True)[1]]
    seen = {loose(label).rstrip("."): (label, label) for label in known}
    pairs: dict[str, dict[str, None]] = {}  # by what sets them apart
    for label, cell in zip(labels, typed, strict=True):
        other, other_cell = seen.setdefault(loose(label).rstrip("."), (label, cell))
        if label != other and label not in known:
            difference = "case or spaces" if loose(label) == loose(other) else "a full stop"
            pair, outcome = (other, label), f"{difference}; they count as two labels"
        elif label and isinstance(cell, str) and cell != other_cell and cell.strip() == str(other_cell).strip():
            pair, outcome = (other_cell, cell), "spaces around them; they count as one label"
        else:
            continue
        pairs.setdefault(outcome, {})[" and ".join(map(quote, pair))] = None
    for outcome, (first, *rest) in pairs.items():
        more = f" So do {'; '.join(rest[:4])}{f'; and {len(rest) - 4:,} more' * (len(rest) > 4)}." if rest else ""
        warnings.warn(f"In column {quote(column.name)}, {first} differ only by {outcome}.{more}", stacklevel=2)
