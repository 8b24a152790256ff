"""Other libraries' data frames, and Arrow's types, as pandas with its own types."""

from __future__ import annotations

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.labels import hashable

_STORED_INDEX = re.compile(r"__index_level_\d+__")  # where pyarrow keeps a pandas index that had no name


def as_pandas(value: Any, like: Any = None) -> Any:
    """A polars or Arrow table as a DataFrame, one of their columns as an Index, and anything else as it is.

    Their rows have no labels and match by position. So a table takes the index of `like`, if that has one that fits.
    """
    found = _foreign(value)
    if found is None:
        return value
    if isinstance(found, nw.Series):
        return pd.Index(_values(found), name=found.name or None, tupleize_cols=False)
    columns = {name: _values(found[name]) for name in found.columns if not _STORED_INDEX.fullmatch(name)}
    fits = isinstance(like, pd.Series | pd.DataFrame) and len(like) == len(found)
    return pd.DataFrame(columns, like.index if fits else pd.RangeIndex(len(found)), copy=False)


def take_rows(table: Any, rows: np.ndarray) -> Any:
    """Some rows of a polars or Arrow table, in that library."""
    return _foreign(table)[rows].to_native()


def without_arrow(column: pd.Series) -> pd.Series:
    """A pandas column in the type that `as_pandas` would have given it."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    series = nw.from_native(column.array.__arrow_array__(), series_only=True).alias(str(column.name))
    return pd.Series(_values(series), name=column.name)


def _foreign(value: Any) -> Any:
    """narwhals' view of a table or column that is not pandas' own, or None."""
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index | np.ndarray | xr.DataArray | xr.Dataset):
        return None
    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.DataFrame | nw.Series):
        return found
    if hasattr(value, "__arrow_c_stream__"):  # such as a record batch, or a DuckDB relation
        return nw.from_arrow(value, backend="pyarrow")
    if hasattr(value, "__arrow_c_array__"):  # narwhals takes an Arrow array only in chunks
        import pyarrow as pa

        return nw.from_native(pa.chunked_array([pa.array(value)]), series_only=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError(f"A {type(value).__name__} has not been computed yet. Load it first, as with collect().")
    return None


def _values(series: nw.Series[Any]) -> Any:
    """`to_pandas` would need pyarrow for polars, and would round large integers that stand beside a null."""
    dtype = series.dtype
    if dtype.is_nested():
        raise ValueError(f"Column {series.name!r} holds a {dtype} in each row. Give each value a column of its own.")
    if dtype in (nw.Categorical, nw.Enum):
        # Before 1.32, polars calls a plain Categorical ordered, by first appearance.
        is_ordered = dtype == nw.Enum or (series.implementation.is_pyarrow() and nw.is_ordered_categorical(series))
        order = series.cat.get_categories().drop_nulls().to_list() if is_ordered else None
        return pd.Categorical(series.to_list(), order, ordered=is_ordered)
    if dtype == nw.Unknown or dtype in (nw.Int128, nw.UInt128):
        return np.fromiter(series.to_list(), object, len(series))
    if dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone).array
    return hashable(series.to_numpy())
