"""Warnings and errors about suspicious cells in a column."""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import Column
from tlmtl.io.reading.options import TableError, match_key, rows_in_words
from tlmtl.text import quote

_MAX_STRAY_SHARE = 0.05  # as a share of a column's cells
_SENTINEL = re.compile(
    r"-99+(\.9+)?|999+(\.9+)?|99\.9+|-?(777+|888+)|-999\.25|-3276[78]|32767|65535|-?1e\+[23]0|9\.9692\d*e\+36"
)


def warn_of_half_converted_dates(column: Column, dates: np.ndarray) -> None:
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


def report_strays(column: Column, failed: np.ndarray, what: str) -> None:
    """A few stray words count as missing. Many, or a cell in another convention, put the whole column in doubt."""
    place, cell = column.locate(failed)
    counts = column.counts()
    n_strays = counts[failed].sum()
    finding = f"{place}: {quote(cell)} is not {what}" + (f", nor are {n_strays - 1:,} more" if n_strays > 1 else "")
    if any(pd.notna(values[failed]).any() for values in column.readings.values()):
        raise TableError(f"{place}: {quote(cell)} is not written like the column's other cells. Make them agree.")
    if n_strays > max(1, counts.sum() * _MAX_STRAY_SHARE) or failed.all():
        raise TableError(
            f"{finding}. Correct it, or pass --missing {quote(cell)} if it stands for no value. "
            "A column of categories is named with --labels when fitting."
        )
    warnings.warn(f"{finding}; read as missing. If the column holds categories, name it in --labels.", stacklevel=2)


def warn_of_lookalikes(column: Column, labels: list[str], known: Collection[str]) -> None:
    """Point out the first few pairs of labels that differ only by case or spaces."""
    seen = {match_key(label).rstrip("."): (label, label) for label in known}
    pairs: dict[str, dict[str, None]] = {}  # by what sets them apart
    for label, cell in zip(labels, column.raw, strict=True):
        other, other_cell = seen.setdefault(match_key(label).rstrip("."), (label, cell))
        if label != other and label not in known:
            difference = "case or spaces" if match_key(label) == match_key(other) else "a full stop"
            pair, outcome = (other, label), f"{difference}; they count as two labels"
        elif label and isinstance(cell, str) and cell != other_cell and cell.strip() == str(other_cell).strip():
            pair, outcome = (other_cell, cell), "spaces around them; they count as one label"
        else:
            continue
        pairs.setdefault(outcome, {})[" and ".join(map(quote, pair))] = None
    for outcome, (first, *rest) in pairs.items():
        more = f" So do {'; '.join(rest[:4])}{f'; and {len(rest) - 4:,} more' * (len(rest) > 4)}." if rest else ""
        warnings.warn(f"In column {quote(column.name)}, {first} differ only by {outcome}.{more}", stacklevel=2)


def warn_of_sentinels(name: str, values: np.ndarray, rows: pd.Index) -> None:
    for code in _sentinels(values):
        warnings.warn(
            f"Column {quote(name)} has {code:.12g} in {rows_in_words(rows[values == code])}, far from its other "
            f"values. It is read as a number; if it stands for no value, pass --missing {code:.12g}.",
            stacklevel=2,
        )


def _sentinels(values: np.ndarray) -> list[float]:
    """Extremes such as −999 that stand apart: by over twice the range of the rest, or as its only negative values."""
    found: list[float] = []
    while True:
        ends = np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)
        if not (codes := {float(end) for end in ends if _SENTINEL.fullmatch(f"{end:.12g}")}):
            break
        found += sorted(codes)
        values = values[~np.isin(values, list(codes))]
    low, high = ends
    if np.isnan(low):
        return [code for code in found if code <= -999]
    return [code for code in found if code < 0 <= low or max(low - code, code - high) > 2 * (high - low) > 0]
