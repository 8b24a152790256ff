"""A clean text file at the speed of pandas' own parser.

That parser is lenient where we would stop or warn. So its result counts only if the bytes bear it out: one row to
a line, a full set of cells in each, and numbers that could be read in no other way. Any other file is read row by row.
"""

import gzip
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import blanks
from tlmtl.io.reading.header import Row
from tlmtl.io.reading.layout import UNNAMED, check_names
from tlmtl.io.reading.request import MISSING_WORDS, Request, among
from tlmtl.io.reading.spellings import COMPACT_DATE

_BLOCK = 2**17  # bytes that stay in the processor's cache
_GAPS = sorted({spell(word) for word in MISSING_WORDS for spell in (str.lower, str.upper)} | {"NaN"})
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SURE_POINT = re.compile(r"[-+]?(0?\.\d+|\d+\.(\d\d?|\d{4,})|\d{4,}\.\d+)([eE][-+]?\d+)?")  # unlike 1.234
_VALUE = re.compile(rf"(?i)\s*({_NUMBER.pattern}|[-+]?inf(inity)?|true|false)\s*")  # to pandas
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
# Before 3.1 the default may be off in the last digit, and `predict` must find the very numbers that `fit` saw.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


class _Census(NamedTuple):
    n_lines: int
    n_separators: int
    has_leading_zeros: bool

    @classmethod
    def of(cls, stream: Any, first_line: int, sep: str, seeks_zeros: bool) -> "_Census":
        n_lines, n_separators, has_zeros = 0, 0, False
        for _ in range(first_line - 1):
            stream.readline()
        while block := stream.read(_BLOCK) + stream.readline():
            values = np.frombuffer(b"".join([b"\n", block, b"" if block.endswith(b"\n") else b"\n"]), np.uint8)
            ends, separators = values == ord("\n"), values == ord(sep)
            n_lines += int(np.count_nonzero(ends)) - 1 + (b"\0" in block)  # a NUL cuts a cell, so spoil the count
            n_separators += int(np.count_nonzero(separators))
            if seeks_zeros and not has_zeros:
                starts = np.flatnonzero((ends | separators | (values == ord('"')))[:-2] & (values[1:-1] == ord("0")))
                has_zeros = bool((values[starts + 2] - ord("0") < 10).any())
        return cls(n_lines, n_separators, has_zeros)


def read_clean(
    path: Path, gzipped: bool, sep: str, request: Request, header: list[str], head: list[Row]
) -> pd.DataFrame | None:
    """Columns of plain numbers come as floats, those of ISO dates as dates, and all others as categories of text."""
    if not head or any(len(cells) != len(header) for _, cells in head):
        return None
    names, first = [name or f"{UNNAMED}{i + 1}" for i, name in enumerate(header)], head[0][0]
    check_names(names)
    samples = zip(names, zip(*(cells for _, cells in head), strict=True), strict=True)
    kinds = {name: _kind({*cells} - {*_GAPS}, bool(among(request.texts, [name]))) for name, cells in samples}
    with gzip.open(path) if gzipped else path.open("rb") as stream:
        census = _Census.of(stream, first, sep, "whole" in kinds.values())
    numbers = [
        name for name in names if kinds[name] == "fraction" or (kinds[name] == "whole" and not census.has_leading_zeros)
    ]
    # pandas is quickest left to itself, which is safe only where it will find text.
    types = {name: float if name in numbers else str for name in names if kinds[name] not in ("words", "date")}
    layout = {"sep": sep, "skiprows": first - 1, "header": None, "names": names, "skip_blank_lines": False}
    values = {"dtype": types, "na_values": dict.fromkeys(numbers, _GAPS), "keep_default_na": False, **_PRECISION}
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            cells = pd.read_csv(path, compression="gzip" if gzipped else None, **layout, **values)
    except (ValueError, pd.errors.DtypeWarning):
        return None
    for name in (name for name in names if name not in numbers):
        codes, texts = pd.factorize(cells[name])
        if texts.inferred_type != "string" or codes.min() < 0:
            return None
        dates = _as_dates(texts) if kinds[name] == "date" else None
        cells[name] = pd.Categorical.from_codes(codes, texts, validate=False) if dates is None else dates.take(codes)
    if not isinstance(cells.index, pd.RangeIndex) or len(cells) != census.n_lines:
        return None
    cells.index += first
    cells.attrs["has_point"] = has_point = "fraction" in kinds.values()
    maybe_empty = cells.take(np.flatnonzero(blanks(cells[names[0]])))
    if len(empty := maybe_empty.index[np.all([blanks(column) for _, column in maybe_empty.items()], axis=0)]):
        cells = cells.drop(empty)
    if not _has_every_cell(cells, census.n_separators, sep):
        return None
    if not all(_are_plain(cells[name].to_numpy(), has_point) for name in numbers):
        return None
    return cells.drop(columns=[name for name in names if name.startswith(UNNAMED) and blanks(cells[name]).all()])


def _kind(cells: set[str], is_label: bool) -> str:
    if cells and not is_label and all(map(_ISO.fullmatch, cells)):
        return "date"
    if any(map(str.isalpha, "".join(cells))) and not all(map(_VALUE.fullmatch, cells)):
        return "words"
    if is_label:
        return "text"
    if cells and all(map(_WHOLE.fullmatch, cells)):
        return "text" if all(map(COMPACT_DATE.fullmatch, cells)) else "whole"
    return "fraction" if all(map(_NUMBER.fullmatch, cells)) and any(map(_SURE_POINT.fullmatch, cells)) else "text"


def _has_every_cell(cells: pd.DataFrame, n_separators: int, sep: str) -> bool:
    quoted = 0
    for _, column in cells.select_dtypes("category").items():
        if sep in "".join(labels := column.cat.categories.tolist()):
            quoted += np.array([label.count(sep) for label in labels])[column.cat.codes].sum()
    return bool(n_separators - quoted == cells.size - len(cells))


def _are_plain(values: np.ndarray, has_point: bool) -> bool:
    """A column may go on to long codes. Or to 1.234, which is in doubt unless the file has shown a point."""
    if max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= 1e15:
        return False
    sizes = np.zeros(0) if has_point else np.abs(values[np.abs(values - np.rint(values)) > 0])
    return not (len(sizes) and ((sizes >= 1) & (sizes < 1000) & (sizes.round(3) == sizes)).all())


def _as_dates(texts: pd.Index) -> pd.DatetimeIndex | None:
    """None unless every cell is as long as the first: a zone, or a year alone, needs a closer look."""
    try:
        return pd.to_datetime(texts, format="ISO8601") if texts.str.len().isin([0, len(texts[0])]).all() else None
    except ValueError:
        return None
