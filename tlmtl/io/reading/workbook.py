"""Rows of an Excel workbook."""

import datetime
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from tlmtl.io.reading.layout import HEAD_ROWS, Row, filled_rows, tabulate
from tlmtl.io.reading.request import MAX_WORKBOOK_BYTES, Request, TableError, listing, loose, quote

_LAST_ROW = 2**20  # Excel's own limit
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):\1(\d+)"')


def read_workbook(path: Path, request: Request) -> Iterator[pd.DataFrame]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise TableError("This is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx or CSV.")
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_WORKBOOK_BYTES:
        limit = f"the limit is {MAX_WORKBOOK_BYTES >> 20:,} MB"
        raise TableError(f"The workbook unpacks to {size >> 20:,} MB; {limit}. Save the sheet as CSV.")
    with path.open("rb") as stream:  # openpyxl would judge a path by its extension
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            sheet = _choose_sheet(book.worksheets, request)
            yield from tabulate(_unmerged(_rows(sheet), sheet), request, is_text=False)


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    if request.sheet is not None:
        for sheet in sheets:
            if loose(sheet.title) == loose(request.sheet):
                return sheet
        if request.sheet.isdecimal() and 1 <= int(request.sheet) <= len(sheets):
            return sheets[int(request.sheet) - 1]
        raise TableError(f"There is no sheet {quote(request.sheet)}, only {listing(s.title for s in sheets)}.")
    if len(sheets) == 1:
        return sheets[0]

    def merit(sheet: Any) -> tuple[int, bool, bool]:
        head = [cells for _, cells in islice(filled_rows(_rows(sheet), request), HEAD_ROWS)]
        has_table = sum(len(cells) - cells.count("") > 1 for cells in head) > 1
        return max(map(request.count_names, head), default=0), has_table, sheet.sheet_state == "visible"

    merits = [merit(sheet) for sheet in sheets]
    best = [sheet for sheet, value in zip(sheets, merits, strict=True) if value == max(merits)]
    if len(best) > 1:
        raise TableError(f"The table could be in any of the sheets {listing(s.title for s in best)}. Pass --sheet.")
    logging.getLogger("tlmtl").info("The table is in sheet %s (--sheet changes that).", quote(best[0].title))
    return best[0]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            raise TableError(f"The sheet is damaged: it has rows past Excel's last, {_LAST_ROW:,}.")
        cells = [_content(cell) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        yield number, cells


def _unmerged(rows: Iterator[Row], sheet: Any) -> Iterator[Row]:
    """A cell merged down its column holds for each of its rows, as the labels of a pivot table do."""
    from openpyxl.utils import column_index_from_string

    merges: dict[int, dict[int, int]] = {}  # by first row and then column, the last row
    with sheet._get_source() as source:  # openpyxl skips the merges when it streams a sheet
        text = b""
        while block := source.read(2**20):
            text = text[-100:] + block
            for letters, first, last in _MERGED_DOWN.findall(text):
                merges.setdefault(int(first), {})[column_index_from_string(letters.decode()) - 1] = int(last)
    held: dict[int, tuple[int, Any]] = {}  # by column, the last row and the content
    for number, cells in rows:
        held = {i: merge for i, merge in held.items() if number <= merge[0]}
        for i, (_, content) in held.items() if cells else ():
            cells.extend([""] * (i + 1 - len(cells)))
            cells[i] = content
        held |= {i: (last, cells[i]) for i, last in merges.get(number, {}).items() if i < len(cells)}
        yield number, cells


def _content(cell: Any) -> str | float:
    """What a CSV export would hold, except that a fraction stays a float: its decimal mark is not in doubt."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
        return value
    if isinstance(value, int | float):
        shown_digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
        return str(int(value)).zfill(shown_digits)  # a 7 that the sheet shows as 007
    return str(value)
