"""Finding the time in data of any form, and making it a feature."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.clock import Clock
from tlmtl.data.features import as_days, kind_of
from tlmtl.data.frames import as_pandas, without_arrow
from tlmtl.data.grids import Labelled, guess_feature_dim, names_in
from tlmtl.data.labels import factorize, plain_index, sort_labels, suggestion, warn
from tlmtl.data.time_codes import as_iso_dates, codes_as_dates
from tlmtl.data.zones import in_zone, on_wall_clock, utc_offsets
from tlmtl.text import label_text, listing, plural

_MAX_OUTLIERS, _MIN_INLIERS = 3, 8  # distinct times: at either end, and between those
_FAR_STEPS = 50


def read_clock(name: Any, X: Any, y: Any, kind: str) -> Clock:
    """With all of X's times."""
    values = as_times(_find_time(name, X, y), name)
    feature = variable_name(name) if kind == "xarray" else name
    return Clock(name, feature, sort_labels(plain_index(values.dropna().unique())))


def variable_name(name: Any) -> str:
    """In xarray, a variable cannot have the name of its own dimension."""
    return f"{name} (time)"


def with_time(clock: Clock, X: Any, y: Any = None, tasks: Any = (), only_time: bool = False) -> Any:
    """X with the time among its features, on the wall clock of the training times' zone."""
    found = _find_time(clock.name, X, y)
    values = clock.local(as_times(found, clock.name, clock))
    if isinstance(found, xr.DataArray):
        X = _as_dataset(xr.Dataset() if X is None else X, y, [*tasks, clock.name], only_time)
        X = X.drop_vars(clock.name) if clock.name in X.data_vars else X
        values = values.dt.to_timestamp() if isinstance(values.dtype, pd.PeriodDtype) else values
        time = xr.DataArray(values.to_numpy().reshape(found.shape), found.coords, found.dims)
        return X.assign({variable_name(clock.name): time})
    if not isinstance(frame := as_pandas(X), pd.DataFrame):
        if clock.kind != "date":
            return X
        X = np.array(X, object)
        X[:, clock.feature] = as_days(values)  # a plain array holds only numbers
        return X
    frame = frame.copy(deep=False)
    frame[clock.feature] = values.array
    return frame


def _find_time(name: Any, X: Any, y: Any) -> pd.Series | xr.DataArray:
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


def as_times(found: pd.Series | xr.DataArray, name: Any, clock: Clock | None = None) -> pd.Series:
    """Flat, with text and codes that spell dates as those dates. With a clock, they are read as its times were."""
    if isinstance(found, xr.DataArray):
        found = pd.Series(found.to_index() if found.ndim == 1 else found.to_numpy().ravel())
    values = without_arrow(found).rename(name)
    if values.dtype.kind in "mM" and (clock is None or clock.zone is not None or utc_offsets(values) is None):
        return values
    codes, distinct = factorize(values)
    times = _read_distinct(given := pd.Series(distinct, name=name), clock)
    if times is given and times.dtype == values.dtype:
        return values
    return pd.Series(times.array.take(codes, allow_fill=True), values.index, name=name)


def _read_distinct(values: pd.Series, clock: Clock | None) -> pd.Series:
    """Of distinct values, none of them missing."""
    kind, known = kind_of(values), clock.dates if clock else None
    if kind == "category" and len(values) and values.astype("string").str.fullmatch(r"\d{6}(\d\d)?").all():
        values, kind = values.astype(np.int64), "number"
    if kind == "number":
        return (
            codes_as_dates(values, values.name, known)
            if known is None or isinstance(known, pd.DatetimeIndex)
            else values
        )
    is_plain_date = pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64")
    if kind != "category" and not is_plain_date:
        return values
    if values.dtype == object and kind == "date" and len({getattr(one, "tzinfo", None) for one in values}) == 1:
        values = pd.to_datetime(values)
    wall = on_wall_clock(values) if values.dtype.kind == "M" else _parsed(values)
    if (offsets := utc_offsets(values)) is None:
        return wall
    if clock and clock.zone is None:
        warn(f"The time {values.name!r} had no zone in training, so it is read as written, without its UTC offset.")
        return wall
    return values if values.dtype.kind == "M" else in_zone(wall, offsets, clock.zone if clock else None)


def _parsed(values: pd.Series) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(as_iso_dates(on_wall_clock(values.astype("string"))), "coerce", format="ISO8601")
    if dates.hasnans:
        raise ValueError(
            f"The time {values.name!r} holds text that is not a date such as 2024-03-31, 2024-03, 2024-W13 or 2024 Q1: "
            f"{listing(values[dates.isna()][:1])}. Write it in one of those forms, or as numbers."
        )
    return dates


def refuse_far_times(clock: Clock, numbers: np.ndarray, place: Callable[[int], str]) -> None:
    """A time far from all others would set the scale of every trend. `place` names the row of one of the `numbers`."""
    times = np.unique(numbers)
    spare = min(_MAX_OUTLIERS, (len(times) - _MIN_INLIERS + 1) // 2)
    if spare < 1:
        return
    gaps = np.diff(times)
    # The others are all that the middle times reach without a gap so long, so the limit grows as they are taken in.
    first, last = spare, len(times) - 1 - spare
    for _ in range(2 * spare):
        limit = max(times[last] - times[first], _FAR_STEPS * np.median(gaps))
        first -= first > 0 and gaps[first - 1] <= limit
        last += last < len(gaps) and gaps[last] <= limit
    if not (is_far := (numbers < times[first]) | (numbers > times[last])).any():
        return
    row = int(is_far.argmax())
    far, start, end = (
        label_text(clock.times[np.abs(clock.numbers - one).argmin()]) for one in (numbers[row], *times[[first, last]])
    )
    message = (
        f"The time {clock.name!r} is {far} in {place(row)}, far from the others, which run from {start} to {end}. "
        f"Correct or drop the {plural(int(is_far.sum()), 'row')} so far off."
    )
    if clock.kind == "date":
        raise ValueError(message)
    warn(message)  # hours since a dose, say, may be that uneven by design


def _as_dataset(X: Labelled, y: Any, keys: list[Any], only_time: bool) -> xr.Dataset:
    if isinstance(X, xr.Dataset):
        return X
    if only_time:
        return X.coords.to_dataset()
    extra = [dim for dim in X.dims if dim not in y.dims] if isinstance(y, Labelled) else [guess_feature_dim(X, keys)]
    return X.to_dataset(extra[0]) if extra and extra[0] else X.to_dataset(name=0 if X.name is None else X.name)
