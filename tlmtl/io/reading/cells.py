"""A column as its distinct cells, so that each is looked at once."""

import datetime
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pandas as pd

from tlmtl.io.reading.options import TableError, rows_in_words, tidy
from tlmtl.io.reading.spellings import Readings
from tlmtl.text import quote

UNCOMPUTED = "=(a formula with no stored value)"


@dataclass
class Column:
    name: str
    rows: pd.Index
    codes: np.ndarray
    sizes: np.ndarray  # the number of rows that have each distinct cell
    raw: np.ndarray  # as it stands in the file
    cells: np.ndarray  # tidied
    present: np.ndarray  # which distinct cells are not a word for "missing"
    readings: Readings = field(default_factory=dict)
    marks: np.ndarray | None = None  # of the present cells, as `without_marks` gives them

    @classmethod
    def of(cls, series: pd.Series, absent: Collection[str]) -> Self:
        name = str(series.name)
        try:
            if isinstance(series.dtype, pd.CategoricalDtype) and not series.hasnans:  # quicker than factorizing again
                codes, distinct = series.cat.codes.to_numpy(), series.cat.categories
            else:
                codes, distinct = pd.factorize(series, use_na_sentinel=False)
        except TypeError:
            raise TableError(f"Column {quote(name)} holds lists or records. Split it, or name it in --drop.") from None
        if not (sizes := np.bincount(codes, minlength=len(distinct))).all():  # categories that no row has
            codes, distinct, sizes = (np.cumsum(sizes > 0) - 1)[codes], distinct[sizes > 0], sizes[sizes > 0]
        raw = distinct.to_numpy()
        cells = np.array([tidy(c) if isinstance(c, str) else as_cell(c) for c in raw], dtype=object)
        present = np.array([isinstance(cell, float) or cell.lower() not in absent for cell in cells], dtype=bool)
        column = cls(name, series.index, codes, sizes, raw, cells, present)
        if (is_uncomputed := cells[present] == UNCOMPUTED).any():
            raise TableError(
                f"Column {quote(name)} has formulas with no stored values, in {column.rows_of(is_uncomputed)}. Open "
                "the workbook in a spreadsheet program, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it."
            )
        return column

    def counts(self) -> np.ndarray:
        return np.asarray(self.sizes[self.present])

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
        row = self._positions(marked)[0]
        return f"Row {self.rows[row]}, column {quote(self.name)}", self.cells[self.codes[row]]

    def rows_of(self, marked: np.ndarray) -> str:
        return rows_in_words(self.rows[self._positions(marked)])

    def _positions(self, marked: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.codes, np.flatnonzero(self.present)[marked]))


def as_cell(value: Any) -> str | float:
    """A typed value as text that can be read in only one way. A fraction has none, and so stays a number."""
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if pd.isna(value):
        return ""
    if isinstance(value, Decimal):
        return str(int(value)) if value == int(value) else float(value)
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() and abs(float(value)) < 1e15 else float(str(value))
    if isinstance(value, np.datetime64 | datetime.datetime):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def are_text(column: pd.Series) -> np.ndarray:
    """Which rows of a column of objects hold text."""
    return np.fromiter(map(str.__instancecheck__, column.to_numpy()), bool, len(column))


def distinct_texts(column: pd.Series) -> list[str]:
    """As they stand. A column of numbers, dates or lists has none."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories.to_series()
    if isinstance(column.dtype, pd.StringDtype):
        return list(column.dropna().unique().tolist())
    return list(column[are_text(column)].unique()) if column.dtype == object else []


def is_one_of(column: pd.Series, words: Collection[str]) -> np.ndarray:
    found = [text for text in distinct_texts(column) if tidy(text).lower() in words]
    return column.isin(found).to_numpy() if found else np.zeros(len(column), bool)


def blanks(column: pd.Series) -> np.ndarray:
    return np.asarray(column.isna().to_numpy() | is_one_of(column, [""]))
