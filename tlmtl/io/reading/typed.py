"""Parquet and netCDF, whose columns carry their types."""

import math
import re
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from tlmtl.io.extras import require
from tlmtl.io.reading.layout import check_names, chunk_length
from tlmtl.io.reading.request import Request, TableError, check_width, find_column, loose, tidy
from tlmtl.text import quote

if TYPE_CHECKING:
    import xarray as xr

_INTEGER = re.compile(r"0|-?[1-9]\d{0,14}|__HIVE_DEFAULT_PARTITION__")


def read_parquet(path: Path) -> Iterator[pd.DataFrame]:
    """One file, or a folder of them."""
    require("Reading Parquet", "parquet")
    dataset = parquet_dataset(path)
    check_names(dataset.schema.names)
    yield from _numbered(_parquet_frames(dataset))


def _parquet_frames(dataset: Any) -> Iterator[pd.DataFrame]:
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
    files = parquet_files(path := path.resolve())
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


def parquet_files(folder: Path) -> list[Path]:
    """The folder's Parquet files under any extension, less what Spark and Dask leave under names with _ or . first."""

    def is_hidden(name: str) -> bool:
        return name.startswith(".") or (name.startswith("_") and "=" not in name)

    files = [file for file in sorted(folder.rglob("*")) if not any(map(is_hidden, file.relative_to(folder).parts))]
    files = list(filter(Path.is_file, files))
    files = [file for file in files if file.suffix == ".parquet" or is_parquet(file)]
    if not files:
        raise TableError("This is a folder without Parquet files. Name a file.")
    return files


def read_netcdf(path: Path, request: Request, engine: str) -> Iterator[pd.DataFrame]:
    """One row for each cell of the grid. A feature dimension is spread over columns."""
    import xarray as xr

    with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
        if str(dataset.attrs.get("library")) == "tlmtl":
            raise TableError("This is a saved model, not data. The model comes first: tlmtl predict MODEL DATA.")
        dataset = dataset.drop_vars(_boundaries(dataset, request), errors="ignore")
        dims = _row_dimensions(dataset, request)
        columns = _columns(dataset, dims)
        if not dims or not columns:
            raise TableError("The file has no variable with a dimension.")
        features = [variable for name, variable in dataset.data_vars.items() if not _is_target(name, request)]
        task_dims = [dim for dim in dims if features and not any(dim in variable.dims for variable in features)]
        if all(name in map(str, dims) or _is_target(name, request) for name in columns):  # a bare tensor
            task_dims = dims
        sizes = {dim: dataset.sizes[dim] for dim in dims}
        step = chunk_length(len(columns) * math.prod(list(sizes.values())[1:]))

        def flatten(start: int) -> pd.DataFrame:
            part = {dims[0]: slice(start, start + step)}
            shape = {**sizes, dims[0]: min(step, sizes[dims[0]] - start)}
            variables = {name: variable.isel(part, missing_dims="ignore") for name, variable in columns.items()}
            frame = pd.DataFrame(
                {name: _physical(name, v).set_dims(shape).values.ravel() for name, v in variables.items()}
            )
            frame.attrs = {"dims": [tidy(str(d)) for d in dims], "task_dims": [tidy(str(d)) for d in task_dims]}
            return frame

        yield from _numbered(map(flatten, range(0, max(1, sizes[dims[0]]), step)))


def _boundaries(dataset: "xr.Dataset", request: Request) -> list[str]:
    """The variables that give the edges of a coordinate's cells. They are no data, unless they are asked for."""
    names = [
        str(v.attrs[key]) for v in dataset.variables.values() for key in ("bounds", "climatology") if key in v.attrs
    ]
    return [name for name in names if not any(asked.partition("[")[0] == name for asked in request.names)]


def _physical(name: str, variable: "xr.Variable") -> "xr.Variable":
    """By the CF conventions. Times come after the fills, which are no dates."""
    import xarray as xr

    from tlmtl.data.conventions import decoded

    array = xr.DataArray(variable, name=name)
    array.encoding = variable.encoding
    variable = decoded(array).variable
    unit, _, origin = str(variable.attrs.get("units", "")).partition(" since ")
    if not origin or variable.dtype.kind not in "iuf":
        return variable
    try:
        if months := {"month": 1, "year": 12}.get(unit.lower().removesuffix("s")):  # xarray knows no length for them
            return variable.copy(data=_months_since(pd.Timestamp(origin), months * variable.to_numpy()))
        with warnings.catch_warnings(action="ignore"):  # of dates that only cftime can hold
            return xr.decode_cf(xr.Dataset({"time_": variable}), decode_timedelta=False)["time_"].variable.load()
    except (ValueError, OverflowError):
        warnings.warn(
            f"{quote(name)} is read as numbers: no dates follow from {quote(variable.attrs['units'])}.", stacklevel=2
        )
        return variable


def _months_since(origin: pd.Timestamp, months: np.ndarray) -> np.ndarray:
    """Calendar months, and a fraction of one as that share of 30 days."""
    distinct, position = np.unique(months, return_inverse=True)
    dates = [
        origin + pd.DateOffset(months=int(one // 1)) + pd.Timedelta(days=30 * (one % 1)) if np.isfinite(one) else pd.NaT
        for one in distinct
    ]
    return np.asarray(pd.to_datetime(dates, utc=True).tz_localize(None).to_numpy()[position].reshape(months.shape))


def _is_target(name: Hashable, request: Request) -> bool:
    return loose(str(name)) in map(loose, request.targets)


def _row_dimensions(dataset: "xr.Dataset", request: Request) -> list[Hashable]:
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    if request.targets:
        targets = [variables[find_column(name, list(variables))] for name in request.targets]
        return list(dict.fromkeys(dim for target in targets for dim in target.dims))
    widest_first = sorted(dataset.data_vars.values(), key=lambda variable: -variable.ndim)
    dims = dict.fromkeys([*(dim for variable in widest_first for dim in variable.dims), *dataset.dims])
    if not request.names:
        return [dim for dim in dims if dim not in ("feature", "features")]
    # A dimension makes rows if an expected column lies along it.
    needed = {dim for name, v in variables.items() if request.count_names([name]) for dim in v.dims}
    needed |= {dim for dim in dims if request.count_names([dim])}
    for name, variable in dataset.data_vars.items():
        for dim in variable.dims:
            if request.count_names(_spread_names(dataset, name, dim)):
                needed |= set(variable.dims) - {dim}
    return [dim for dim in dims if dim in needed or not needed]


def _columns(dataset: "xr.Dataset", dims: list[Hashable]) -> dict[str, "xr.Variable"]:
    columns = [(str(dim), dataset[dim].variable) for dim in dims]
    for name, variable in dataset.variables.items():
        others = [dim for dim in variable.dims if dim not in dims]
        if name in dims or len(others) == variable.ndim:
            continue
        if not others:
            columns.append((str(name), variable))
        elif len(others) == 1:
            check_width(dataset.sizes[others[0]])
            names = _spread_names(dataset, name, others[0])
            columns += [(label, variable.isel({others[0]: i})) for i, label in enumerate(names)]
    check_names([name for name, _ in columns])
    return dict(columns)


def _spread_names(dataset: "xr.Dataset", name: Hashable, dim: Hashable) -> list[str]:
    """The dimension's labels where they are names and only this variable has them, else ``name[label]``."""
    labels = dataset[dim].values
    alone = sum(dim in variable.dims for variable in dataset.data_vars.values()) == 1
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    return texts if alone and labels.dtype.kind in "OSTU" else [f"{name}[{text}]" for text in texts]


def _numbered(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    n_rows = 0
    for frame in frames:
        frame.index = pd.Index(np.arange(len(frame)) + n_rows + 1)
        frame.columns = pd.Index([tidy(str(name)) for name in frame.columns])
        check_names(list(frame.columns))
        n_rows += len(frame)
        yield frame
