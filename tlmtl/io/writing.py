"""Write results: never over an input, and so that a failure leaves the earlier file whole."""

import errno
import gzip
import io
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from tlmtl.io.extras import require
from tlmtl.io.formulas import escaped
from tlmtl.storage.atomic import replacing

Chunks = Iterator[pd.DataFrame]
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def check_output(out: Path, *inputs: Path) -> None:
    """Refuse before the work, not after it."""
    out = out.expanduser()
    for path in map(Path.expanduser, inputs):
        if path.exists() and out.exists() and out.samefile(path):
            raise ValueError(f"--out {out} would overwrite the input. Choose another name.")
        if path.is_dir() and out.resolve().is_relative_to(path.resolve()) and out.suffix == ".parquet":
            raise ValueError(f"--out {out} would become part of the input folder. Choose another place.")
    with suppress(InterruptedError), replacing(out):
        raise InterruptedError  # so the write is rehearsed as far as an empty draft, and nothing is replaced


@contextmanager
def naming_a_full_disk(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise OSError(error.errno, f"{error.strerror}; nothing was replaced", str(out)) from error
        raise


def keeps_types(out: Path | None) -> bool:
    """Whether the format tells a number from its spelling."""
    return out is not None and out.suffix.lower() in _TYPED_WRITERS


def write_table(chunks: Chunks, out: Path | None) -> None:
    """Write in the format that the extension names, by default CSV in UTF-8."""
    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        _write_text(chunks, sys.stdout, ",")
        sys.stdout.flush()
        return
    suffix = out.suffix.lower()
    if suffix in (".xls", ".ods", ".json", ".zip"):
        raise ValueError(f"tlmtl does not write {suffix} files. Name a .csv, .tsv, .gz, .xlsx, .parquet or .nc file.")
    with naming_a_full_disk(out), replacing(out) as draft:
        if suffix in _TYPED_WRITERS:
            _TYPED_WRITERS[suffix](chunks, draft)
            return
        open_file: Any = gzip.open if suffix == ".gz" else open
        with open_file(draft, "wt", encoding="utf-8", newline="") as stream:
            _write_text(chunks, stream, "\t" if out.name.lower().endswith((".tsv", ".tsv.gz")) else ",")


def _write_text(chunks: Chunks, stream: IO[str], sep: str) -> None:
    for i, chunk in enumerate(chunks):
        chunk = chunk.apply(lambda column: column.map(escaped) if column.dtype.kind == "O" else column)
        chunk.rename(columns=escaped).to_csv(stream, sep=sep, header=i == 0, index=False, lineterminator="\n")


def _write_workbook(chunks: Chunks, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("predictions")

    def cell(value: Any, is_label: bool) -> Any:
        if pd.api.types.is_scalar(value) and (pd.isna(value) or value == ""):
            return None
        if isinstance(value, int | float | np.number) and math.isfinite(value):
            return value
        if isinstance(value, pd.Timestamp) and value.tz is None:
            return value
        if not is_label and _PLAIN_NUMBER.fullmatch(str(value)):
            return float(value)
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", True  # or =1+1 would be a formula, now or once it is edited
        return text

    n_rows = 0
    try:
        for i, chunk in enumerate(chunks):
            n_rows += len(chunk)
            if n_rows >= _SHEET_ROWS or chunk.shape[1] > _SHEET_COLUMNS:
                limit = f"{_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns"
                raise ValueError(f"A sheet holds at most {limit}. Write CSV or Parquet instead.")
            if i == 0:
                sheet.append([cell(name, True) for name in chunk.columns])
            are_labels = [name in chunk.attrs.get("labels", ()) for name in chunk.columns]
            for row in chunk.itertuples(index=False, name=None):
                sheet.append(list(map(cell, row, are_labels)))
    except BaseException:
        sheet.close()
        raise
    # Zipped in memory: an archive that a full disk cuts off complains again when it is collected.
    book.save(content := io.BytesIO())
    path.write_bytes(content.getvalue())


def _write_parquet(chunks: Chunks, path: Path) -> None:
    require("Writing Parquet", "parquet")
    import pyarrow as pa
    import pyarrow.parquet

    tables = (pa.Table.from_pandas(_one_type_a_column(chunk), preserve_index=False) for chunk in chunks)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _write_netcdf(chunks: Chunks, path: Path) -> None:
    """The grid that came in, or else one dimension of rows."""
    parts = list(chunks)
    table, dims = pd.concat(map(_one_type_a_column, parts), ignore_index=True), parts[0].attrs.get("dims")
    for name, column in table.items():
        if column.dtype.kind not in "biufmM" or isinstance(column.dtype, pd.DatetimeTZDtype):
            table[name] = column.astype("string").fillna("").astype(object)
    table.columns = table.columns.str.replace("/", "_")  # which netCDF forbids in a name
    is_grid = dims and not table.duplicated(dims).any()
    dataset = (table.set_index(dims) if is_grid else table.rename_axis("row_" if "row" in table else "row")).to_xarray()
    path.write_bytes(dataset.to_netcdf(engine="h5netcdf"))  # HDF5 itself does not survive a full disk


def _one_type_a_column(chunk: pd.DataFrame) -> pd.DataFrame:
    return chunk.astype({name: "string" for name, dtype in chunk.dtypes.items() if dtype.kind == "O"})


_TYPED_WRITERS: dict[str, Callable[[Chunks, Path], None]] = {
    ".xlsx": _write_workbook,
    ".parquet": _write_parquet,
    ".nc": _write_netcdf,
}
