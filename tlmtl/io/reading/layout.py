"""Find the table among the rows of a text file or a sheet: its header, its columns and its end."""

import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.io.reading.request import (
    CELLS_PER_CHUNK,
    MISSING_WORDS,
    Request,
    TableError,
    check_width,
    loose,
    quote,
    tidy,
)

Row = tuple[int, list[Any]]  # its number as the user sees it, and its cells: text, or floats from a workbook
HEAD_ROWS = 100  # in which the header is looked for
UNNAMED = "unnamed column "

_TOTAL = re.compile(r"(grand|sub)?(totals?|totale|totaal|sum|summe|gesamt|average|mean|合计|合計|итого):?")
_log = logging.getLogger("tlmtl")


def tabulate(rows: Iterator[Row], request: Request, *, is_text: bool) -> Iterator[pd.DataFrame]:
    """Yield the table's cells in chunks, indexed by row number. There is always a first chunk, perhaps empty."""
    rows = filled_rows(rows, request)
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise TableError(f"There is no table: every row is empty{' from --header-row on' * bool(request.header_row)}.")
    check_width(max(len(cells) for _, cells in head))
    start = 0 if request.header_row else find_header(head, request)
    number, header = head[start]
    if start:
        _log.info("The header is row %d; the rows above it are skipped (--header-row changes that).", number)
    size = max(HEAD_ROWS, CELLS_PER_CHUNK // len(header))
    rows = chain(head[start + 1 :], rows)
    chunk = list(islice(rows, size))

    # In a sheet a cell beside the table is a remark. In text it means that the row's cells have shifted.
    width = len(header) if is_text else max(len(cells) for _, cells in [head[start], *chunk])
    names = {i: name for i, cell in enumerate(header) if (name := " ".join(tidy(str(cell)).split()))}
    for i in set(range(width)) - set(names):
        if any(_is_filled(cells[i : i + 1]) for _, cells in chunk):
            names[i] = f"{UNNAMED}{i + 1}"
    names = dict(sorted(names.items()))
    check_names(list(names.values()))

    while True:
        following = list(islice(rows, HEAD_ROWS))
        if len(following) < HEAD_ROWS:
            yield _frame(_without_footer(chunk + following, len(names), request), names, width, is_text)
            return
        yield _frame(chunk, names, width, is_text)
        chunk = following + list(islice(rows, size - HEAD_ROWS))


def filled_rows(rows: Iterator[Row], request: Request) -> Iterator[Row]:
    first = request.header_row or 1
    return (row for row in rows if row[0] >= first and _is_filled(row[1]))


def find_header(head: list[Row], request: Request) -> int:
    """The first row with the most expected names; failing that, the first wide row with the most words."""
    counts = [sum(_is_filled([cell]) for cell in cells) for _, cells in head]
    usual = float(np.median(counts))
    # The header comes no later than the second row that is as full as usual, which is data at the latest.
    full = [i for i, count in enumerate(counts) if count >= max(usual, max(counts) / 2 + 0.5)]
    candidates = range(full[:2][-1] + 1 if full else len(head))

    def merit(i: int) -> tuple[int, bool, int, bool]:
        words = {text for cell in head[i][1] if (text := loose(str(cell))) not in MISSING_WORDS and text[0].isalpha()}
        starts_a_block = i > 0 and head[i][0] > head[i - 1][0] + 1 and len(words) == counts[i]
        return request.count_names(head[i][1]), counts[i] > usual / 2, len(words), starts_a_block

    named = [i for i, (_, cells) in enumerate(head) if request.count_names(cells) > 1]
    return max(named or candidates, key=merit)


def check_names(names: Sequence[str]) -> None:
    check_width(len(names))
    for name, count in Counter(names).items():
        if count > 1:
            raise TableError(f"{count} columns are named {quote(name)}. Rename one, or pass the right --header-row.")


def _is_filled(cells: list[Any]) -> bool:
    return any(tidy(str(cell)).strip("\x1a") for cell in cells)  # old programs end a file with Ctrl-Z


def _without_footer(rows: list[Row], n_columns: int, request: Request) -> list[Row]:
    """Drop remarks and totals from the end of the table."""
    expected = request.expected_words()
    while len(rows) > 1:
        number, cells = rows[-1]
        filled = [i for i, cell in enumerate(cells) if _is_filled([cell])]
        column, first = filled[0], tidy(str(cells[filled[0]]))
        is_remark = len(filled) == 1 and n_columns > 2 and (len(cells) == 1 or number > rows[-2][0] + 1)
        is_total = _TOTAL.fullmatch(loose(first))
        if not (is_remark or is_total) or first in expected:
            break
        if any(cells[column] in other[column : column + 1] for _, other in rows[:-1] if len(other) > 1):
            break  # a label like any other
        warnings.warn(f"Row {number} ({quote(first)}) is left out: it looks like a total or a remark.", stacklevel=2)
        rows = rows[:-1]
    return rows


def _frame(rows: list[Row], names: dict[int, str], width: int, is_text: bool) -> pd.DataFrame:
    unused = [i for i in range(width) if i not in names]
    short = []
    for number, cells in rows:
        if len(cells) < width:
            short += [number] * (len(cells) <= max(names))
            cells.extend([""] * (width - len(cells)))
        if len(cells) > width or unused:
            if _is_filled([*cells[width:], *(cells[i] for i in unused)]):
                advice = "Put quotes around text that holds the separator" if is_text else "Name that column"
                raise TableError(f"Row {number} has more cells than the header. {advice}, or check --header-row.")
            del cells[width:]
    if short and is_text:
        warnings.warn(f"Row {short[0]} has fewer cells than the header; the last ones count as blank.", stacklevel=2)
    grid = np.array([cells for _, cells in rows], dtype=object).reshape(len(rows), width)
    return pd.DataFrame(grid[:, list(names)], [number for number, _ in rows], list(names.values()), dtype=object)
