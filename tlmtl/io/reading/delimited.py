"""Rows of delimited text, gzipped or not."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from tlmtl.io.reading.clean import read_clean
from tlmtl.io.reading.encoding import detect_encoding
from tlmtl.io.reading.header import Row
from tlmtl.io.reading.layout import HEAD_ROWS, tabulate
from tlmtl.io.reading.request import MAX_LINE_LENGTH, Request, TableError, check_width

_SEPARATORS = "\t;|,"  # on a tie the comma loses: it may be a decimal mark
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_delimited(path: Path, request: Request, *, gzipped: bool, whole: bool) -> Iterator[pd.DataFrame]:
    """If the `whole` file is wanted at once, a clean one comes as one chunk, with its numbers parsed."""
    open_file: Any = gzip.open if gzipped else open
    with open_file(path, "rb") as stream:
        encoding = request.encoding or detect_encoding(stream, request.expected_words())
    with open_file(path, "rt", encoding=encoding, errors="surrogateescape", newline="") as text:
        lines = _lines(text, encoding)
        head = list(islice(lines, HEAD_ROWS))
        if not head:
            raise TableError("The file is empty.")
        head[0] = head[0].lstrip("\ufeff")
        sep = request.sep
        if declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', head[0]):  # Excel's own marker
            head[0], sep = "\n", sep or declared[1]
        above = min(len(head), (request.header_row or 1) - 1)
        head[:above] = ["\n"] * above  # a title need not be valid CSV
        sep = sep or max(_SEPARATORS, key=lambda candidate: _fit_of_separator(candidate, head, request))
        padded = sep == " " or any(f'{sep} "' in line for line in head)
        is_plain = whole and not padded and sep.isascii() and codecs.lookup(encoding).name == "utf-8"
        shortcut = partial(read_clean, path, gzipped, sep, request) if is_plain else None
        for chunk in tabulate(_rows(chain(head, lines), sep, padded), request, is_text=True, shortcut=shortcut):
            chunk.attrs["sep"] = sep
            yield chunk


def _lines(text: IO[str], encoding: str) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
        if len(line) == MAX_LINE_LENGTH:
            raise TableError(f"Row {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters.")
        if not line.isascii() and _UNDECODED.search(line):
            raise TableError(f"Row {number} is not valid {encoding}. Retype it, or pass the right --encoding.")
        yield line


def _fit_of_separator(sep: str, head: list[str], request: Request) -> tuple[int, int]:
    """The right separator reveals the expected names, and cuts most rows into the same number of cells."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(csv.reader(head, delimiter=sep, skipinitialspace=True))
    check_width(max(map(len, rows), default=0))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(map(request.count_names, rows), default=0), max(widths.values(), default=0)


def _rows(lines: Iterator[str], sep: str, padded: bool) -> Iterator[Row]:
    # Without `strict`, one stray quote would swallow the rows after it in silence.
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=padded, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        advice = "Correct it, or skip a title with --header-row."
        raise TableError(f"Row {number} has an unmatched quote or an overlong cell ({error}). {advice}") from None
