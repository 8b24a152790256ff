"""Delimited text. Its first rows give the header and the columns' types, and pandas parses the rest."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np
import pandas as pd

from tlmtl.io.formulas import unescaped
from tlmtl.io.reading.header import find_header
from tlmtl.io.reading.layout import HEAD_ROWS, chunk_length, tabulate, too_many_cells
from tlmtl.io.reading.lines import Lines
from tlmtl.io.reading.options import MISSING_WORDS, ReadOptions, columns_in
from tlmtl.io.reading.spellings import COMPACT_DATE

_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SURE_POINT = re.compile(r"[-+]?(0?\.\d+|\d+\.(\d\d?|\d{4,})|\d{4,}\.\d+)([eE][-+]?\d+)?")  # unlike 1.234
_WORDS = re.compile(r"(?is)(?!true$|false$).*[^\W\de].*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
_SWAPPED_MARKS = str.maketrans(".,", ",.")
_PARSED_KINDS = ("whole", "fraction", "date")
_NA_VALUES = sorted({spell(word) for word in MISSING_WORDS for spell in (str.lower, str.upper)} | {"NaN"})
# Before 3.1 the default may be off in the last digit, and `predict` must find the very numbers that `fit` saw.
_PRECISION = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}


def read_delimited(text: TextIO, options: ReadOptions, *, whole: bool) -> Iterator[pd.DataFrame]:
    """Chunks of text. Or the `whole` file at once, in which plain numbers and dates come parsed."""
    lines = Lines(text, options)
    header, start = find_header(lines.head, options)
    header, head = list(map(unescaped, header)), lines.head[start:]

    def kinds_under(mark: str) -> dict[int, str]:
        """Of the columns to parse, by position."""
        names = header if whole and len(lines.head) == HEAD_ROWS else ()
        found = {i: plain_kind([cells[i] for _, cells in head if i < len(cells)], mark) for i in range(len(names))}
        return {
            i: one for i, one in found.items() if one == "words" or (one and not columns_in(options.texts, [names[i]]))
        }

    by_mark = {mark: kinds_under(mark) for mark in options.decimal or ".,"}
    mark = max(by_mark, key=lambda mark: "fraction" in by_mark[mark].values())
    kinds, length = by_mark[mark], None if whole else chunk_length(len(header))
    grids = _grids(lines, head[0][0], len(header), kinds, length, mark) if head else ()
    n_named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    for cells in tabulate(grids, header, options):
        if short := [row for row, width in lines.short.items() if width < n_named and row in cells.index]:
            warnings.warn(f"Row {short[0]} has fewer cells than the header; the rest count as blank.", stacklevel=2)
        cells.attrs = {"sep": lines.sep, "decimal": mark if "fraction" in kinds.values() else ""}
        yield cells


def plain_kind(cells: list[str], decimal: str) -> str | None:
    """What nearly all these cells hold, as programs write it: "fraction", "whole", "date" or "words"."""
    cells = [_with_a_point(cell, decimal) for cell in cells if cell.lower() not in MISSING_WORDS]

    def mostly(pattern: re.Pattern[str]) -> bool:
        return sum(bool(pattern.fullmatch(cell)) for cell in cells) > 0.9 * len(cells)

    if mostly(_PLAIN) and any(map(_SURE_POINT.fullmatch, cells)):
        return "fraction"
    if mostly(_WHOLE):
        return None if mostly(COMPACT_DATE) else "whole"
    return "date" if mostly(_ISO_DATE) else "words" if mostly(_WORDS) else None


def _with_a_point(cell: Any, decimal: str) -> Any:
    return cell.translate(_SWAPPED_MARKS) if decimal == "," and isinstance(cell, str) else cell


def _grids(
    lines: Lines, first: int, width: int, kinds: dict[int, str], length: int | None, decimal: str
) -> Iterator[pd.DataFrame]:
    """The rows from line `first` on. If a parsed column's spelling turns out to matter, it is read again as text."""
    lines.start(first, width, seeks_codes="whole" in kinds.values())
    parsed = [i for i, kind in kinds.items() if kind in _PARSED_KINDS]
    gaps = {i: _NA_VALUES if i or len(parsed) < width else [""] for i in parsed}  # a row of NA is not an empty row
    values = {
        "dtype": {i: object for i in range(width) if i not in kinds},
        "na_values": gaps,
        "decimal": decimal,
        **_PRECISION,
    }
    layout = {"sep": lines.output_sep, "names": range(width), "skip_blank_lines": False}
    for grid in _read_csv(lines, length, **values, **layout):
        may_have_thousands = lines.has_points and "fraction" not in kinds.values()  # as in 1.000
        misread = [i for i, kind in kinds.items() if kind == "words" and pd.api.types.infer_dtype(grid[i]) != "string"]
        for i in (i for i, kind in kinds.items() if kind == "whole"):
            numbers = pd.to_numeric(grid[i], errors="coerce")
            if i in lines.codes or numbers.abs().max() >= 1e15 or (may_have_thousands and numbers.dtype.kind == "f"):
                misread.append(i)
        for i in misread:
            del kinds[i]
        if misread:
            yield from _grids(lines, first, width, kinds, length, decimal)
        else:
            columns = {i: _column(grid[i], kinds.get(i), decimal) for i in grid}
            yield pd.DataFrame(columns, copy=False).set_axis(lines.numbers(grid.index[0], grid.index[-1] + 1))


def _read_csv(lines: Lines, length: int | None, **keywords: Any) -> Iterator[pd.DataFrame]:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):  # of stray cells
            result = pd.read_csv(lines, chunksize=length, keep_default_na=False, **keywords)
        yield from result if length else [result]
    except pd.errors.ParserError as error:
        line = re.search(r"fields in line (\d+)", str(error))
        raise too_many_cells(lines.numbers(int(line[1]) - 1, int(line[1]))[0]) if line else error from None


def _column(column: pd.Series, kind: str | None, decimal: str) -> pd.Series:
    """Stray cells stay text among the numbers or the dates."""
    if kind not in _PARSED_KINDS:
        codes, texts = pd.factorize(column)
        column = pd.Series(pd.Categorical.from_codes(codes, texts, validate=False))
        return column.map(unescaped) if "\n'" in "\n".join(["", *texts.tolist()]) else column
    if kind == "date":
        codes, texts = pd.factorize(column)
        texts = texts.astype(str)
        plain = texts.where(texts.str.fullmatch(_ISO_DATE.pattern))
        dates = pd.to_datetime(plain, format="ISO8601", errors="coerce", cache=False)
        cells = dates.astype(object).where(dates.notna(), texts) if dates.hasnans else dates
        return pd.Series(pd.api.extensions.take(cells.to_numpy(), codes, allow_fill=True))
    if column.dtype.kind != "O":
        return column
    cells = column if decimal == "." else column.map(lambda cell: _with_a_point(cell, decimal))
    is_number = np.isfinite(pd.to_numeric(cells, errors="coerce"))
    return column.astype(object).mask(is_number, cells[is_number].astype(float))  # which is exact, unlike to_numeric
