"""Turn cells into columns of numbers, dates or text, asking wherever two readings are possible."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import Column, are_text, as_cell
from tlmtl.io.reading.checks import report_strays, warn_of_half_converted_dates, warn_of_lookalikes, warn_of_sentinels
from tlmtl.io.reading.options import LIMIT_SHARES, MISSING_WORDS, ReadOptions, TableError, match_key, tidy
from tlmtl.io.reading.spellings import (
    COMPACT_DATE,
    are_codes,
    date_readings,
    number_readings,
    serial_dates,
    suggest_a_point,
    value_key,
    without_marks,
)
from tlmtl.text import quote

# A "label" column ends up as "date label" (ISO text) if every cell is a date, and else as "text".
# So does a "time" column, in which a spreadsheet's day numbers count as dates too.
Kind = Literal["number", "date", "text", "label", "date label", "time"]
_PARSED_PER_STRAY = 100
_log = logging.getLogger("tlmtl")


class ColumnParser:
    """Parses the chunks of one file. A column keeps the kind and the convention of its first chunk."""

    def __init__(self, options: ReadOptions, kinds: Mapping[str, Kind | None]) -> None:
        self.options = options
        self.kinds = dict(kinds)
        self._missing = {tidy(word).lower() for word in options.missing}
        self._missing_numbers = pd.to_numeric(list(self._missing), errors="coerce")  # so that -999 is -999.0 too
        self._settled: dict[str, str] = {}
        self._evidence: set[str] = set()  # conventions that some column of the file can only be read by

    def parse(self, cells: pd.DataFrame) -> pd.DataFrame:
        parsed: dict[str, Any] = {}
        pending, sep, decimal = [], cells.attrs.get("sep"), cells.attrs.get("decimal", "")
        self._evidence.update(decimal)
        for name, kind in self.kinds.items():
            if (typed := self._already_typed(cells[name], kind)) is not None:
                parsed[name] = typed
                continue
            series, is_skipped = cells[name], np.zeros(len(cells), bool)
            if sep and kind in (None, "number", "date") and series.dtype != "category" and not are_text(series).all():
                series = series.mask(is_skipped := _rows_to_skip(series))  # pandas has parsed all but its stray cells
            column = self._read(series, kind)
            if decimal and is_skipped.any() and self.kinds[name] == "number":
                self._settled[name] = decimal
            if self.kinds[name] == "text":
                parsed[name] = self._text(column)
            else:
                pending.append((column, is_skipped))
                self._evidence.update(best if len(best := column.best()) == 1 else ())
        for column, is_skipped in pending:
            values = parsed[column.name] = self._values(column, sep)
            if is_skipped.any():
                values[is_skipped] = cells[column.name][is_skipped].infer_objects().to_numpy(values.dtype)
        for name in (name for name, kind in self.kinds.items() if kind == "number"):
            if self._missing:
                parsed[name] = np.where(np.isin(parsed[name], self._missing_numbers), np.nan, parsed[name])
            warn_of_sentinels(name, parsed[name], cells.index)
        return pd.DataFrame({name: parsed[name] for name in self.kinds}, index=cells.index, copy=False)

    def _already_typed(self, series: pd.Series, kind: Kind | None) -> np.ndarray | None:
        if series.dtype.kind == "m":
            series = series / pd.Timedelta(days=1)
        holds = pd.api.types.infer_dtype(series) if series.dtype == object else None
        if (series.dtype.kind in "biuf" or holds in ("decimal", "integer", "boolean")) and kind in (None, "number"):
            values = series.astype(float).to_numpy()
            if not np.isinf(values).any():
                self.kinds[str(series.name)] = "number"
                return values
        if series.dtype.kind == "M" and kind in (None, "date") and not self._missing:
            self.kinds[str(series.name)] = "date"
            return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return None

    def _read(self, series: pd.Series, kind: Kind | None) -> Column:
        """Find the column's readings and, unless it is given, its kind."""
        column = Column.of(series, MISSING_WORDS | self._missing)
        values = column.cells[column.present].tolist()
        if kind is None and are_codes(values):
            kind = "label"
        is_compact = bool(values) and all(COMPACT_DATE.fullmatch(str(value)) for value in values)
        if is_compact and kind in (None, "label"):  # as a label, 20240131 may as well be a serial number
            kind = "date" if kind is None else "text"
        if kind in (None, "number"):
            kind = _read_numbers(column, values, kind)
        if kind not in ("number", "text"):
            column.readings = date_readings(values, self.options.dates)
            if kind in ("date", "date label", "time"):
                _add_serial_dates(column)
            if kind in ("label", "time"):
                kind = "date label" if values and column.share_read() == 1 else "text"
            kind = kind or ("date" if column.share_read() >= 0.5 else "text")
        self.kinds[column.name] = kind
        return column

    def _values(self, column: Column, sep: str | None) -> np.ndarray | pd.Series:
        kind = self.kinds[column.name]
        convention = self._settled.get(column.name) or self._convention(column, kind == "number", sep)
        read = column.readings.get(convention)
        if read is None:  # the quick path tried only the decimal point
            read = number_readings([*without_marks(list(column.cells[column.present]))[0], "0,0"])[convention][:-1]
        if kind == "number":
            read = self._apply_marks(column, read)
        if (failed := pd.isna(read)).any():
            report_strays(column, failed, "a number" if kind == "number" else "a date")
        if kind != "number":
            warn_of_half_converted_dates(column, read)
        values = np.full(len(column.cells), np.nan if kind == "number" else "NaT", dtype=read.dtype)
        values[column.present] = read
        if kind == "date label":
            labels = [None if pd.isna(stamp) else as_cell(stamp) for stamp in values]
            return _by_row(labels, column)
        return values[column.codes]

    def _apply_marks(self, column: Column, read: np.ndarray) -> np.ndarray:
        """A footnote's mark is dropped. What stands for a value past a detection limit is for the user to say."""
        assert column.marks is not None
        marks, share = column.marks, LIMIT_SHARES.get(self.options.detection_limit or "")
        is_limit, is_undetected = np.isin(marks, ["<", ">"]) & ~np.isnan(read), marks == "ND"
        if (is_footnote := ~np.isin(marks, ["", "<", ">", "ND"]) & ~np.isnan(read)).any():
            place, cell = column.locate(is_footnote)
            dropped = f"The number is read without it, in {column.rows_of(is_footnote)}."
            warnings.warn(f"{place}: {quote(cell)} has a footnote mark. {dropped}", stacklevel=2)
        if not (is_limit | is_undetected).any():
            return read
        if share is None or (share and is_undetected.any()):
            place, cell = column.locate(is_undetected if is_undetected.any() else is_limit)
            remedy = (
                "Write it as in <0.01, or pass --detection-limit zero. If it means not measured, pass --missing."
                if is_undetected.any()
                else "To keep such rows, pass --detection-limit half, limit or zero: what a value below it is read as."
            )
            raise TableError(f"{place}: {quote(cell)} is past a detection limit. {remedy} Categories go in --labels.")
        rows, rule = column.rows_of(is_limit | is_undetected), self.options.detection_limit
        _log.info("In %s, %s lie past a detection limit (--detection-limit %s).", quote(column.name), rows, rule)
        return np.where(is_undetected, 0.0, np.where(marks == "<", share * read, read))

    def _convention(self, column: Column, is_number: bool, sep: str | None) -> str:
        best, possible = column.best(), list(column.readings)
        given = self.options.decimal if is_number else self.options.dates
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
            _log.info("The dates in %s are read %s.", quote(column.name), choice)
        self._settled[column.name] = choice
        return choice

    def _text(self, column: Column) -> pd.Series:
        """Labels as typed. Only a blank, ``?`` or ``-`` is missing: ``NA`` may be Namibia."""
        known = self.options.known_labels.get(column.name, ())
        labels = [str(cell) for cell in column.cells]
        absent = {"", "?", *self._missing} | (set() if "+" in labels else {"-"})
        spelling = {value_key(label): label for label in known}
        labels = [label if label in known else spelling.get(value_key(label), label) for label in labels]
        labels = _in_known_case(column.name, labels, known)
        warn_of_lookalikes(column, labels, known)
        kept = [label if label in known or label.lower() not in absent else None for label in labels]
        return _by_row(kept, column)


def _rows_to_skip(series: pd.Series) -> np.ndarray:
    """The parsed rows that need no second look. Enough others get one to show that the text among them is stray."""
    is_text = are_text(series) | series.isin([np.inf, -np.inf]).to_numpy()
    is_parsed = ~is_text & series.notna().to_numpy()
    return np.asarray(is_parsed & (is_parsed.cumsum() > _PARSED_PER_STRAY * max(1, is_text.sum())))


def _by_row(labels: list[Any], column: Column) -> pd.Series:
    """From the distinct cells to the rows."""
    distinct = pd.Series(np.array(labels, dtype=object))
    return pd.Series(distinct.array.take(column.codes), column.rows, dtype=distinct.dtype, copy=False)


def _read_numbers(column: Column, values: list[Any], kind: Kind | None) -> Kind | None:
    """Give the column its readings as numbers, and say what kind that makes it, if any."""
    bare, column.marks = without_marks(values)
    column.readings = number_readings(bare)
    is_read = np.any([~np.isnan(read) for read in column.readings.values()], axis=0)
    if kind or not values:
        return "number"
    if not (is_read & ~np.isin(column.marks, ["<", ">"])).any():  # "<10" and ">10" alone are categories
        return None
    are_days = not is_read.all() and (is_read == ~np.isnat(serial_dates(values))).all()
    if are_days and not np.isnat(list(date_readings(values, None).values())).all():
        return "date"
    return "number" if column.share_read() >= 0.5 else None


def _add_serial_dates(column: Column) -> None:
    dates = serial_dates(column.cells[column.present].tolist())
    if (is_serial := ~np.isnat(dates)).any():
        column.readings = {order: np.where(is_serial, dates, read) for order, read in column.readings.items()}
        place, cell = column.locate(is_serial)
        date = as_cell(serial_dates([cell])[0])
        warnings.warn(f"{place}: {quote(cell)} is read as a spreadsheet's day number, {date}.", stacklevel=2)


def _in_known_case(name: str, labels: list[str], known: Collection[str]) -> list[str]:
    """A label that differs from just one known label by case or spaces is that label."""
    if not known or all(label in known for label in labels):
        return labels
    alike = defaultdict(list)
    for label in known:
        alike[match_key(label)].append(label)
    matched = {label: fits[0] for label in labels if label not in known and len(fits := alike[match_key(label)]) == 1}
    if matched:
        pairs = [f"{quote(label)} as {quote(fit)}" for label, fit in matched.items()]
        more = f", and {len(pairs) - 3:,} more likewise" * (len(pairs) > 3)
        warnings.warn(
            f"Column {quote(name)} is matched by case and spaces: {', '.join(pairs[:3])}{more}.", stacklevel=2
        )
    return [matched.get(label, label) for label in labels]
