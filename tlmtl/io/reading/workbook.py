"""Rows of a workbook. calamine reads ods, xls and xlsb. xlsx goes to openpyxl, which sees how a number is shown."""

import datetime
import io
import logging
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd

from tlmtl.io.reading.cells import UNCOMPUTED
from tlmtl.io.reading.header import Row
from tlmtl.io.reading.layout import HEAD_ROWS, filled_rows, tabulate
from tlmtl.io.reading.request import MAX_WORKBOOK_BYTES, Request, TableError, listing, loose, quote

_LAST_ROW = 2**20  # Excel's own limit
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):\1(\d+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]{1,3})(\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_UNTYPED = re.compile(rb"<table:table-cell(?![^>]*value-type)(?=[^>]*>\s*<text:p)")

Merges = dict[int, dict[int, int]]  # by first row and then column, the last row


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    head: Callable[[], Iterator[Row]]  # quick, and enough to choose a sheet by
    rows: Callable[[], Iterator[Row]]


def read_workbook(path: Path, request: Request) -> Iterator[pd.DataFrame]:
    with path.open("rb") as stream, _opener(stream)(stream) as sheets:  # the libraries would judge a path by its name
        yield from tabulate(_choose_sheet(sheets, request).rows(), request, is_text=False)


def _opener(stream: IO[bytes]) -> Callable[[IO[bytes]], Any]:
    if stream.read(2) != b"PK":
        return _calamine_sheets
    with zipfile.ZipFile(stream) as archive:
        names, size = set(archive.namelist()), sum(member.file_size for member in archive.infolist())
    if names.isdisjoint(["[Content_Types].xml", "content.xml"]):
        raise TableError("This is a zip archive but no workbook. Unpack it, or save it as xlsx or CSV.")
    if size > MAX_WORKBOOK_BYTES:
        limit = f"the limit is {MAX_WORKBOOK_BYTES >> 20:,} MB"
        raise TableError(f"The workbook unpacks to {size >> 20:,} MB; {limit}. Save the sheet as CSV.")
    return _xlsx_sheets if names.isdisjoint(["content.xml", "xl/workbook.bin"]) else _calamine_sheets


@contextmanager
def _calamine_sheets(stream: IO[bytes]) -> Iterator[list[_Sheet]]:
    import python_calamine as calamine

    def rows(title: str) -> Iterator[Row]:
        sheet, merges = book.get_sheet_by_name(title), Merges()
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            if left == right:
                merges.setdefault(top + 1, {})[left] = bottom + 1
        grid = sheet.to_python(skip_empty_area=False)
        return _unmerged(((i, _trimmed(list(map(_content, row)))) for i, row in enumerate(grid, 1)), merges)

    try:
        with calamine.CalamineWorkbook.from_filelike(_with_typed_cells(stream)) as book:
            visible = {one.name: one.visible == calamine.SheetVisibleEnum.Visible for one in book.sheets_metadata}
            yield [_Sheet(title, shown, *[partial(rows, title)] * 2) for title, shown in visible.items()]
    except calamine.PasswordError:
        raise TableError("The workbook has a password. Save it without one.") from None
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # Rust's, which is no Exception
            raise ValueError(error) from None
        raise


def _with_typed_cells(stream: IO[bytes]) -> IO[bytes]:
    """An ods cell need not state its type. A spreadsheet then shows its text, but calamine would see a blank."""
    if zipfile.is_zipfile(stream):
        with zipfile.ZipFile(stream) as archive:
            content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
            if _UNTYPED.search(content):
                content = _UNTYPED.sub(rb'\g<0> office:value-type="string"', content)
                with zipfile.ZipFile(stream := io.BytesIO(), "w") as mended:
                    for name in archive.namelist():
                        mended.writestr(name, content if name == "content.xml" else archive.read(name))
    stream.seek(0)
    return stream


@contextmanager
def _xlsx_sheets(stream: IO[bytes]) -> Iterator[list[_Sheet]]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we do not read
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    with closing(book):
        yield [
            _Sheet(one.title, one.sheet_state == "visible", partial(_stored_rows, one), partial(_xlsx_rows, one))
            for one in book.worksheets
        ]


def _choose_sheet(sheets: list[_Sheet], request: Request) -> _Sheet:
    if request.sheet is not None:
        for sheet in sheets:
            if loose(sheet.title) == loose(request.sheet):
                return sheet
        if request.sheet.isdecimal() and 1 <= int(request.sheet) <= len(sheets):
            return sheets[int(request.sheet) - 1]
        raise TableError(f"There is no sheet {quote(request.sheet)}, only {listing(s.title for s in sheets)}.")
    if len(sheets) == 1:
        return sheets[0]

    def merit(sheet: _Sheet) -> tuple[int, bool, bool]:
        head = [cells for _, cells in islice(filled_rows(sheet.head(), request), HEAD_ROWS)]
        has_table = sum(len(cells) - cells.count("") > 1 for cells in head) > 1
        return max(map(request.count_names, head), default=0), has_table, sheet.is_visible

    merits = [merit(sheet) for sheet in sheets]
    best = [sheet for sheet, value in zip(sheets, merits, strict=True) if value == max(merits)]
    if len(best) > 1:
        raise TableError(f"The table could be in any of the sheets {listing(s.title for s in best)}. Pass --sheet.")
    logging.getLogger("tlmtl").info("The table is in sheet %s (--sheet changes that).", quote(best[0].title))
    return best[0]


def _stored_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            raise TableError(f"The sheet is damaged: it has rows past Excel's last, {_LAST_ROW:,}.")
        yield number, _trimmed([_content(cell.value, cell.number_format) for cell in row])


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    """openpyxl skips merges when it streams a sheet, and gives a formula that has no value as a blank."""
    from openpyxl.utils import column_index_from_string

    merges, uncomputed = Merges(), dict[int, set[int]]()
    with sheet._get_source() as source:
        text = b""
        while block := source.read(2**20):
            text = text[-10_000:] + block
            for letters, first, last in _MERGED_DOWN.findall(text):
                merges.setdefault(int(first), {})[column_index_from_string(letters.decode()) - 1] = int(last)
            for letters, row in _UNCOMPUTED.findall(text) if b"<f" in text else ():
                uncomputed.setdefault(int(row), set()).add(column_index_from_string(letters.decode()) - 1)
    for number, cells in _unmerged(_stored_rows(sheet), merges):
        for i in uncomputed.get(number, ()):
            _put(cells, i, UNCOMPUTED)
        yield number, cells


def _unmerged(rows: Iterator[Row], merges: Merges) -> Iterator[Row]:
    """A cell merged down its column holds for each of its rows, as the labels of a pivot table do."""
    held: dict[int, tuple[int, Any]] = {}  # by column, the last row and the content
    for number, cells in rows:
        held = {i: merge for i, merge in held.items() if number <= merge[0]}
        for i, (_, content) in held.items() if cells else ():
            _put(cells, i, content)
        held |= {i: (last, cells[i]) for i, last in merges.get(number, {}).items() if i < len(cells)}
        yield number, cells


def _put(cells: list[Any], position: int, content: Any) -> None:
    cells.extend([""] * (position + 1 - len(cells)))
    cells[position] = content


def _trimmed(cells: list[Any]) -> list[Any]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _content(value: Any, number_format: str = "") -> str | float:
    """What a CSV export would hold, except that a fraction stays a float: its decimal mark is not in doubt."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
        return value
    if isinstance(value, int | float):
        shown_digits = len(number_format) if re.fullmatch("0+", number_format) else 0
        return str(int(value)).zfill(shown_digits)  # a 7 that the sheet shows as 007
    return str(value)
