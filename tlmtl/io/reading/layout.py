"""Find the table among the rows of a text file or a sheet: its header, its columns and its end."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from tlmtl.io.reading.header import Row, find_header, is_filled
from tlmtl.io.reading.request import (
    CELLS_PER_CHUNK,
    Request,
    TableError,
    check_width,
    quote,
    tidy,
)

Shortcut = Callable[[list[str], list[Row]], pd.DataFrame | None]  # from the header and the first rows to all, if it can
HEAD_ROWS = 100  # in which the header is looked for
UNNAMED = "unnamed column "


def tabulate(
    rows: Iterator[Row], request: Request, *, is_text: bool, shortcut: Shortcut | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the table's cells in chunks, indexed by row number. There is always a first chunk, perhaps empty."""
    rows = filled_rows(rows, request)
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise TableError(f"There is no table: every row is empty{' from --header-row on' * bool(request.header_row)}.")
    check_width(max(len(cells) for _, cells in head))
    header, start = find_header(head, request)
    if shortcut and len(head) == HEAD_ROWS and (whole := shortcut(header, head[start:])) is not None:
        yield whole
        return
    size = max(HEAD_ROWS, CELLS_PER_CHUNK // len(header))
    rows = chain(head[start:], rows)
    chunk = list(islice(rows, size))

    # In a sheet a cell beside the table is a remark. In text it means that the row's cells have shifted.
    width = len(header) if is_text else max([len(header), *(len(cells) for _, cells in chunk)])
    names = {i: name for i, name in enumerate(header) if name}
    for i in set(range(width)) - set(names):
        if any(is_filled(cells[i : i + 1]) for _, cells in chunk):
            names[i] = f"{UNNAMED}{i + 1}"
    names = dict(sorted(names.items()))
    check_names(list(names.values()))

    while True:
        following = list(islice(rows, HEAD_ROWS))
        if len(following) < HEAD_ROWS:
            yield _frame(_without_remarks(chunk + following, len(names), request), names, width, is_text)
            return
        yield _frame(chunk, names, width, is_text)
        chunk = following + list(islice(rows, size - HEAD_ROWS))


def filled_rows(rows: Iterator[Row], request: Request) -> Iterator[Row]:
    first = request.header_row or 1
    return (row for row in rows if row[0] >= first and is_filled(row[1]))


def check_names(names: Sequence[str]) -> None:
    check_width(len(names))
    for name, count in Counter(names).items():
        if count > 1:
            raise TableError(f"{count} columns are named {quote(name)}. Rename one, or pass the right --header-row.")


def _without_remarks(rows: list[Row], n_columns: int, request: Request) -> list[Row]:
    """Drop the lone cells that stand apart at the end of the table."""
    while len(rows) > 1 and n_columns > 2:
        number, cells = rows[-1]
        column, *others = (i for i, cell in enumerate(cells) if is_filled([cell]))
        text, stands_apart = tidy(str(cells[column])), len(cells) == 1 or number > rows[-2][0] + 1
        if others or not stands_apart or text in request.expected_words():
            break
        if any(cells[column] in other[column : column + 1] for _, other in rows[:-1] if len(other) > 1):
            break  # a label like any other
        warnings.warn(f"Row {number} ({quote(text)}) is left out: it looks like a remark.", stacklevel=2)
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
            if is_filled([*cells[width:], *(cells[i] for i in unused)]):
                advice = "Put quotes around text that holds the separator" if is_text else "Name that column"
                raise TableError(f"Row {number} has more cells than the header. {advice}, or check --header-row.")
            del cells[width:]
    if short and is_text:
        warnings.warn(f"Row {short[0]} has fewer cells than the header; the last ones count as blank.", stacklevel=2)
    grid = np.array([cells for _, cells in rows], dtype=object).reshape(len(rows), width)
    return pd.DataFrame(grid[:, list(names)], [number for number, _ in rows], list(names.values()), dtype=object)
