"""Rows of a workbook. calamine reads ods, xls and xlsb. xlsx goes to openpyxl, which sees how a number is shown."""

import datetime
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
import python_calamine as calamine

from tlmtl.io.reading.cells import UNCOMPUTED, as_cell
from tlmtl.io.reading.header import Row, find_header
from tlmtl.io.reading.layout import chunk_length, head_of, tabulate
from tlmtl.io.reading.options import ReadOptions, TableError, match_key
from tlmtl.io.reading.workbook_patches import XLS_UNCOMPUTED, patched_workbook
from tlmtl.text import listing, quote

_LAST_ROW = 2**20  # Excel's own limit
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):\1(\d+)"')

Merges = dict[int, dict[int, int]]  # by first row and then column, the last row


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterator[Row]]


def read_workbook(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    stream, form = patched_workbook(path)  # in memory, so there is nothing to close
    try:
        sheets = _xlsx_sheets(stream) if form == "xlsx" else _calamine_sheets(stream, has_merges=form != "ods")
        rows = _choose_sheet(sheets, options).rows()
    except calamine.PasswordError:
        raise TableError("The workbook has a password. Save it without one.") from None
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # Rust's, which is no Exception
            raise ValueError(error) from None
        raise
    head = head_of(rows, options)
    header, start = find_header(head, options)
    yield from tabulate(_grids(chain(head[start:], rows), chunk_length(len(header))), header, options)


def _grids(rows: Iterator[Row], length: int) -> Iterator[pd.DataFrame]:
    while chunk := dict(islice(rows, length)):
        width = max(map(len, chunk.values()))
        yield pd.DataFrame([cells + [""] * (width - len(cells)) for cells in chunk.values()], list(chunk), dtype=object)


def _calamine_sheets(stream: IO[bytes], has_merges: bool) -> list[_Sheet]:
    book = calamine.CalamineWorkbook.from_filelike(stream)

    def rows(title: str) -> Iterator[Row]:
        sheet, merges = book.get_sheet_by_name(title, load_merged_cells=has_merges), Merges()
        for (top, left), (bottom, right) in sheet.merged_cell_ranges if has_merges else ():
            if left == right:
                merges.setdefault(top + 1, {})[left] = bottom + 1
        return _numbered((list(map(_content, row)) for row in sheet.to_python(skip_empty_area=False)), merges)

    visible = calamine.SheetVisibleEnum.Visible
    return [_Sheet(one.name, one.visible == visible, partial(rows, one.name)) for one in book.sheets_metadata]


def _xlsx_sheets(stream: IO[bytes]) -> list[_Sheet]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    return [_Sheet(one.title, one.sheet_state == "visible", partial(_xlsx_rows, one)) for one in book.worksheets]


def _choose_sheet(sheets: list[_Sheet], options: ReadOptions) -> _Sheet:
    if options.sheet is not None:
        for sheet in sheets:
            if match_key(sheet.title) == match_key(options.sheet):
                return sheet
        if options.sheet.isdecimal() and 1 <= int(options.sheet) <= len(sheets):
            return sheets[int(options.sheet) - 1]
        raise TableError(f"There is no sheet {quote(options.sheet)}, only {listing(s.title for s in sheets)}.")
    if len(sheets) == 1:
        return sheets[0]

    def score(sheet: _Sheet) -> tuple[int, bool, bool]:
        head = [cells for _, cells in head_of(sheet.rows(), options)]
        has_table = sum(len(cells) - cells.count("") > 1 for cells in head) > 1
        return max(map(options.count_names, head), default=0), has_table, sheet.is_visible

    scores = [score(sheet) for sheet in sheets]
    best = [sheet for sheet, value in zip(sheets, scores, strict=True) if value == max(scores)]
    if len(best) > 1:
        raise TableError(f"The table could be in any of the sheets {listing(s.title for s in best)}. Pass --sheet.")
    logging.getLogger("tlmtl").info("The table is in sheet %s (--sheet changes that).", quote(best[0].title))
    return best[0]


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    from openpyxl.utils import column_index_from_string

    merges = Merges()
    with sheet._get_source() as source:  # openpyxl skips merges when it streams a sheet
        for letters, first, last in _MERGED_DOWN.findall(source.read()):
            merges.setdefault(int(first), {})[column_index_from_string(letters.decode()) - 1] = int(last)
    sheet.reset_dimensions()  # some programs state them wrongly
    grid = ([_content(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows())
    return _numbered(grid, merges)


def _numbered(grid: Iterator[list[Any]], merges: Merges) -> Iterator[Row]:
    """A cell merged down its column holds for each of its rows, as the labels of a pivot table do."""
    held: dict[int, tuple[int, Any]] = {}  # by column, the last row and the content
    for number, cells in enumerate(grid, 1):
        if number > _LAST_ROW:
            raise TableError(f"The sheet has rows past Excel's last, {_LAST_ROW:,}. Save it as CSV.")
        while cells and cells[-1] == "":
            cells.pop()
        held = {i: merge for i, merge in held.items() if number <= merge[0]}
        for i, (_, content) in held.items() if cells else ():
            cells.extend([""] * (i + 1 - len(cells)))
            cells[i] = content
        held |= {i: (last, cells[i]) for i, last in merges.get(number, {}).items() if i < len(cells)}
        yield number, cells


def _content(value: Any, number_format: str = "") -> str | float:
    """What a CSV export would hold, except that a fraction stays a float: its decimal mark is not in doubt."""
    if isinstance(value, str | bool):
        return value if isinstance(value, str) else str(value).upper()
    if value == XLS_UNCOMPUTED:
        return UNCOMPUTED
    cell = as_cell(value / datetime.timedelta(days=1) if isinstance(value, datetime.timedelta) else value)
    is_padded = isinstance(cell, str) and cell.isdecimal() and re.fullmatch("0+", number_format or "")
    return str(cell).zfill(len(number_format)) if is_padded else cell  # a 7 that the sheet shows as 007
