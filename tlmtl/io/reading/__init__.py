"""Read tables as people save them: a file becomes chunks of cells, and cells become typed columns."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from tlmtl.io.reading.columns import ColumnParser, Kind
from tlmtl.io.reading.delimited import read_delimited
from tlmtl.io.reading.encoding import open_text
from tlmtl.io.reading.json_records import is_json, read_records
from tlmtl.io.reading.layout import number_rows
from tlmtl.io.reading.netcdf import read_netcdf
from tlmtl.io.reading.options import ReadOptions, TableError, find_column
from tlmtl.io.reading.parquet import is_parquet, read_parquet
from tlmtl.io.reading.repairs import repaired
from tlmtl.io.reading.workbook import read_workbook


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    labels: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    header_row: int | None = None,
    missing: Sequence[str] = (),
    blanks: str | None = None,
    totals: str | None = None,
    detection_limit: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, JSON lines, a workbook, Parquet or netCDF, whatever the file's extension.

    What a file does not settle is not guessed in silence: the error names the row, and the command-line flag
    that settles it. Each flag is the parameter of the same name.

    Parameters
    ----------
    path : path
        A file, or a folder of Parquet files.
    columns : list of str, optional
        Read only these. Names match whatever their case and spaces.
    labels : list of str
        Columns that stay text even if they look like numbers, such as the task columns.
    sheet : str, optional
        The sheet of a workbook that has several tables, by name or by number from 1.
    encoding, sep : str, optional
        The encoding and the separator of a text file.
    decimal : {".", ","}, optional
        The decimal mark, where ``1,234`` could be either.
    dates : {"day-first", "month-first", "year-first"}, optional
        The order, where ``01/02/2024`` could be either.
    header_row : int, optional
        The row with the column names, counting from 1.
    missing : list of str
        More words or numbers that stand for a missing value.
    blanks : {"above", "missing"}, optional
        What a blank among the `labels` stands for, where the layout does not show it.
    totals : {"drop", "keep"}, optional
        What to do with rows named as totals. By default they are left out if their numbers add up.
    detection_limit : {"half", "limit", "zero"}, optional
        What a value such as ``<0.01`` is read as.

    Returns
    -------
    DataFrame
        Each column holds floats, dates or text.
    """
    labels, missing = _as_list(labels), _as_list(missing)
    wanted = None if columns is None else _as_list(columns)
    options = ReadOptions(sheet, encoding, sep, decimal, dates, header_row, missing, blanks, totals, detection_limit)
    options = replace(options, names=[*(wanted or ()), *labels], texts=labels, keys=labels)
    with naming_file(path):
        cells = read_cells(Path(path), options)
        names = list(cells.columns)
        kinds: dict[str, Kind | None] = {find_column(name, names): None for name in wanted or names}
        kinds.update({find_column(name, names): "label" for name in labels})
        return ColumnParser(options, kinds).parse(cells).reset_index(drop=True)


def read_cells(path: Path, options: ReadOptions) -> pd.DataFrame:
    chunks = list(_raw_chunks(path, options, whole=True))
    if not sum(map(len, chunks)):
        raise TableError("The table has a header but no rows.")
    return next(repaired([pd.concat(chunks) if len(chunks) > 1 else chunks[0]], options))


def read_chunks(path: Path, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Yield the file's cells as they are spelt, indexed by row number. A total is seen only within its chunk."""
    return repaired(_raw_chunks(path, options, whole=False), options)


def _raw_chunks(path: Path, options: ReadOptions, *, whole: bool) -> Iterator[pd.DataFrame]:
    """The first bytes tell the format."""
    path, start = path.expanduser(), b""
    if not path.is_dir():
        if path.exists() and not path.is_file():
            raise TableError("This is a pipe or a device, which cannot be read twice. Save the data as a file.")
        with path.open("rb") as stream:
            start = stream.read(4)
    try:
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            yield from read_workbook(path, options)
        elif path.is_dir() or is_parquet(path):
            yield from number_rows(read_parquet(path))
        elif start == b"\xfd7zX" or re.fullmatch(rb"BZh\d", start):
            raise TableError("This file is compressed with xz or bzip2. Unpack it, or compress it with gzip.")
        elif start == b"CDF\x05":
            raise TableError("tlmtl does not read netCDF's CDF-5 format. Convert the file: nccopy -k nc4 OLD.nc NEW.nc")
        elif start in (b"\x89HDF", b"CDF\x01", b"CDF\x02"):
            yield from number_rows(read_netcdf(path, options, "scipy" if start[:1] == b"C" else "h5netcdf"))
        else:
            with open_text(path, options, gzipped=start.startswith(b"\x1f\x8b")) as text:
                yield from read_records(text) if is_json(text) else read_delimited(text, options, whole=whole)
    except (TableError, ImportError, MemoryError):
        raise
    except UnicodeError as error:
        raise TableError(f"The text cannot be decoded ({str(error)[:150]}). Check --encoding.") from error
    except Exception as error:  # no library's errors tell a damaged file from a variety that it does not know
        raise TableError(
            f"The file cannot be read ({str(error)[:150] or type(error).__name__}). If another program opens it, "
            "save it from there as CSV. If none does, it may have been cut off: fetch it again."
        ) from error


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the complaints about its content."""
    try:
        yield
    except TableError as error:
        if error.names_its_file:
            raise
        raise TableError(f"{os.fspath(path)}: {error}", names_its_file=True) from error.__cause__


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
