"""Parquet files, and folders of them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from tlmtl.io.extras import require
from tlmtl.io.reading.layout import check_names, chunk_length
from tlmtl.io.reading.options import TableError

_INTEGER = re.compile(r"0|-?[1-9]\d{0,14}|__HIVE_DEFAULT_PARTITION__")


def read_parquet(path: Path) -> Iterator[pd.DataFrame]:
    require("Reading Parquet", "parquet")
    dataset = parquet_dataset(path)
    check_names(dataset.schema.names)
    if not dataset.count_rows():
        yield parquet_frame(dataset.schema.empty_table(), next(dataset.get_fragments()), 0)
    for file in dataset.get_fragments():
        n_done = 0
        for batch in file.to_batches(dataset.schema, batch_size=chunk_length(len(dataset.schema)), batch_readahead=1):
            yield parquet_frame(batch, file, n_done)
            n_done += len(batch)


def parquet_frame(rows: Any, file: Any, start: int) -> pd.DataFrame:
    """A file's rows from `start` on. A named index becomes columns, even a range that only the metadata holds."""
    frame = rows.to_pandas(integer_object_nulls=True, date_as_object=False, ignore_metadata=True)
    for index in ((file.physical_schema.pandas_metadata or {}).get("index_columns", []))[::-1]:
        if isinstance(index, dict):
            name, values = index["name"], range(index["start"], index["stop"], index["step"])
            is_stored = name is None or str(name) in file.physical_schema.names
            if not is_stored and len(values) == file.metadata.num_rows:  # or rows were filtered since
                frame = frame.drop(columns=str(name), errors="ignore")
                frame.insert(0, str(name), values[start : start + len(frame)])
        elif index in frame:
            frame.insert(0, index, frame.pop(index))
    return frame.drop(columns=[name for name in frame if re.fullmatch(r"__index_level_\d+__", name)])


def parquet_dataset(path: Path) -> Any:
    """A folder has the columns of all its files, and one for each ``name=value`` in its subfolders' names."""
    import pyarrow as pa
    import pyarrow.dataset

    if not path.is_dir():
        return pyarrow.dataset.dataset(path.resolve())
    files = _parquet_files(path := path.resolve())
    schemas = [fragment.physical_schema for fragment in pyarrow.dataset.dataset(list(map(str, files))).get_fragments()]
    try:
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise TableError(f"The folder's files differ in a column's type ({error}). Write them alike.") from None
    pairs = [part.split("=", 1) for file in files for part in file.relative_to(path).parent.parts if "=" in part]
    has_text = {name for name, value in pairs if not _INTEGER.fullmatch(value)}  # pyarrow would make 007 a 7
    keys = {unquote(name): pa.string() if name in has_text else pa.int64() for name, _ in pairs}
    keys = pa.schema({name: kind for name, kind in keys.items() if name not in schema.names})
    options = {"partitioning": pyarrow.dataset.partitioning(keys, flavor="hive"), "partition_base_dir": str(path)}
    return pyarrow.dataset.dataset(list(map(str, files)), pa.unify_schemas([schema, keys]), **options)


def is_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(5)
    return start.startswith(b"PAR1") and start[4:] < b" "  # and not text whose first column is PAR1


def _parquet_files(folder: Path) -> list[Path]:
    """The folder's Parquet files under any extension, less what Spark and Dask leave under names with _ or . first."""

    def is_hidden(name: str) -> bool:
        return name.startswith(".") or (name.startswith("_") and "=" not in name)

    paths = [path for path in sorted(folder.rglob("*")) if not any(map(is_hidden, path.relative_to(folder).parts))]
    files = [path for path in paths if path.is_file() and (path.suffix == ".parquet" or is_parquet(path))]
    if not files:
        raise TableError("This is a folder without Parquet files. Name a file.")
    return files
