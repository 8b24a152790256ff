"""Find the table among the rows of a text file or a sheet: its header, its columns and its end."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from tlmtl.io.reading.cells import blanks
from tlmtl.io.reading.header import Row, is_filled
from tlmtl.io.reading.options import CELLS_PER_CHUNK, ReadOptions, TableError, check_width, tidy
from tlmtl.text import quote

HEAD_ROWS = 100  # in which the header is looked for
UNNAMED = "unnamed column "


def head_of(rows: Iterator[Row], options: ReadOptions) -> list[Row]:
    """The first rows that are not empty, from `--header-row` on."""
    first = options.header_row or 1
    return list(islice((row for row in rows if row[0] >= first and is_filled(row[1])), HEAD_ROWS))


def chunk_length(width: int) -> int:
    return max(1, CELLS_PER_CHUNK // max(1, width))


def tabulate(grids: Iterable[pd.DataFrame], header: list[str], options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Name the columns of the rows under the header. There is always a first chunk, perhaps empty.

    A grid is indexed by row number, and its columns by position.
    """
    grids = filter(len, map(_without_empty_rows, grids))
    grid = next(grids, pd.DataFrame(columns=range(len(header))))
    names = {i: name for i, name in enumerate(header) if name}
    names |= {i: f"{UNNAMED}{i + 1}" for i in range(grid.shape[1]) if i not in names and not blanks(grid[i]).all()}
    names = dict(sorted(names.items()))
    check_names(list(names.values()))
    for following in grids:
        yield _named(grid, names)
        grid = following
    yield _without_remarks(_named(grid, names), options)


def number_rows(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """For formats that store their columns' names, and so have no header row. The first row is row 1."""
    n_rows = 0
    for frame in frames:
        frame.index = pd.Index(np.arange(len(frame)) + n_rows + 1)
        frame.columns = pd.Index([tidy(str(name)) for name in frame.columns])
        check_names(list(frame.columns))
        n_rows += len(frame)
        yield frame


def check_names(names: Sequence[str]) -> None:
    check_width(len(names))
    for name, count in Counter(names).items():
        if count > 1:
            raise TableError(f"{count} columns are named {quote(name)}. Rename one, or pass the right --header-row.")


def too_many_cells(number: int) -> TableError:
    return TableError(
        f"Row {number} has more cells than the header. Name that column, put quotes around text that holds the "
        "separator, or check --header-row."
    )


def _without_empty_rows(grid: pd.DataFrame) -> pd.DataFrame:
    empty = grid
    for i in grid:
        if not len(empty := empty[blanks(empty[i])]):
            return grid
    return grid.drop(empty.index)


def _named(grid: pd.DataFrame, names: dict[int, str]) -> pd.DataFrame:
    for i in grid.columns.difference(list(names)):
        if (filled := ~blanks(grid[i])).any():
            raise too_many_cells(grid.index[filled][0])
    return grid.reindex(columns=list(names), fill_value="").set_axis(list(names.values()), axis=1)


def _without_remarks(cells: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Drop the lone cells at the end of the table: after an empty row, or words or a rule in its first column."""
    while len(cells) > 1 and cells.shape[1] > 2:
        column, *others = np.flatnonzero(~blanks(cells.iloc[-1].astype(object)))
        number, cell = cells.index[-1], cells.iat[-1, column]
        text = tidy(str(cell))
        is_rule = not any(map(str.isalnum, text))
        stands_apart = number > cells.index[-2] + 1 or (column == 0 and (any(map(str.isalpha, text)) or is_rule))
        if others or not stands_apart or text in options.expected_words():
            break
        if (cells.iloc[:-1, column] == cell).any():
            break  # a label like any other
        warnings.warn(f"Row {number} ({quote(text)}) is left out: it looks like a remark.", stacklevel=2)
        cells = cells.iloc[:-1]
    return cells
