"""Finding the time in data of any form, and making it a feature."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.clock import Clock
from tlmtl.data.features import kind_of
from tlmtl.data.frames import as_pandas, without_arrow
from tlmtl.data.grids import Labelled, guess_feature_dim, names_in
from tlmtl.data.labels import plain_index, sort_labels, suggestion
from tlmtl.text import listing

_OFFSET = r"(?i)(\d:\d\d(?:\.\d+)?(?: ?[ap]m)?) ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)\s*$"
_QUARTERS = {rf"^(\d{{4}})[ -]?Q{quarter + 1}$": rf"\1-{3 * quarter + 1:02}" for quarter in range(4)}


def read_clock(name: Any, X: Any, y: Any, kind: str) -> Clock:
    """With all of X's times."""
    values = as_times(_find(name, X, y), name)
    feature = variable_name(name) if kind == "xarray" else name
    return Clock(name, feature, sort_labels(plain_index(values.dropna().unique())))


def variable_name(name: Any) -> str:
    """In xarray, a variable cannot have the name of its own dimension."""
    return f"{name} (time)"


def on_wall_clock(values: pd.Series) -> pd.Series:
    """Dates, or text that spells them, without their zone or offset."""
    if getattr(values.dtype, "tz", None) is not None:
        return values.dt.tz_localize(None)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.map(on_wall_clock(values.cat.categories.to_series()))
    return values if values.dtype.kind in "biufmM" else values.replace(_OFFSET, r"\1", regex=True)


def with_time(clock: Clock, X: Any, y: Any = None, tasks: Any = (), only_time: bool = False) -> Any:
    """X with the time among its features, on the wall clock of the training times' zone."""
    found = _find(clock.name, X, y)
    values = clock.local(as_times(found, clock.name))
    if isinstance(found, xr.DataArray):
        X = _as_dataset(xr.Dataset() if X is None else X, y, [*tasks, clock.name], only_time)
        X = X.drop_vars(clock.name) if clock.name in X.data_vars else X
        values = values.dt.to_timestamp() if isinstance(values.dtype, pd.PeriodDtype) else values
        time = xr.DataArray(values.to_numpy().reshape(found.shape), found.coords, found.dims)
        return X.assign({variable_name(clock.name): time})
    if not isinstance(frame := as_pandas(X), pd.DataFrame):
        return X
    frame = frame.copy(deep=False)
    frame[clock.feature] = values.array
    return frame


def _find(name: Any, X: Any, y: Any) -> pd.Series | xr.DataArray:
    holders = [one for one in (X, y) if isinstance(one, Labelled)]
    if X is None or isinstance(X, Labelled):
        options = [key for one in holders for key in names_in(one)]
        if name in options:
            return next(one[name] for one in holders if name in names_in(one))
    elif isinstance(frame := as_pandas(X), pd.DataFrame):
        options = [*frame.columns, *filter(None, frame.index.names)]
        if name in options:
            return frame[name] if name in frame.columns else pd.Series(frame.index.get_level_values(name))
    else:
        options = list(range(np.shape(X)[-1]))
        if name in options:
            return pd.Series(np.asarray(X)[:, name]).infer_objects()
    raise ValueError(f"The time {name!r} is not a column or coordinate of X. {suggestion(name, options)}")


def as_times(found: pd.Series | xr.DataArray, name: Any) -> pd.Series:
    """Flat, with text that spells ISO dates or quarters as those dates."""
    if isinstance(found, xr.DataArray):
        found = pd.Series(found.to_index() if found.ndim == 1 else found.to_numpy().ravel())
    values = without_arrow(found)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(plain_index(values))
    if (kind := kind_of(values)) != "category":
        is_plain_date = kind == "date" and pd.api.types.infer_dtype(values) in ("date", "datetime")
        return pd.to_datetime(values) if is_plain_date else values
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(
            on_wall_clock(values.astype("string")).replace(_QUARTERS, regex=True), "coerce", format="ISO8601"
        )
    if (is_odd := dates.isna() & values.notna()).any():
        raise ValueError(
            f"The time {name!r} holds text that is not a date such as 2024-03-31: {listing(values[is_odd][:1])}. "
            "Convert it to dates with pandas.to_datetime and its `format`, or to numbers."
        )
    return dates


def _as_dataset(X: Labelled, y: Any, keys: list[Any], only_time: bool) -> xr.Dataset:
    if isinstance(X, xr.Dataset):
        return X
    if only_time:
        return X.coords.to_dataset()
    extra = [dim for dim in X.dims if dim not in y.dims] if isinstance(y, Labelled) else [guess_feature_dim(X, keys)]
    return X.to_dataset(extra[0]) if extra and extra[0] else X.to_dataset(name=0 if X.name is None else X.name)
