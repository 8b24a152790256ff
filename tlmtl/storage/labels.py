"""The kinds of label, and of the containers that hold labels. netCDF's own coordinates would lose most of them."""

from __future__ import annotations

import datetime as dt
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from tlmtl.storage.codec import Kind, UnstorableError


def _zone_name(zone: dt.tzinfo | None) -> str | float | None:
    """An IANA name, or a fixed offset in seconds, whichever library the zone came from."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    if name := name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]:  # dateutil
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise UnstorableError(f"the time zone {zone!r} has no name; convert the labels to one such as 'Europe/Paris'")
    return offset.total_seconds()


def _zone(name: str | float | None) -> dt.tzinfo | None:
    if name is None:
        return None
    return ZoneInfo(name) if isinstance(name, str) else dt.timezone(dt.timedelta(seconds=name))


def _instant_parts(value: Any) -> dict[str, Any]:
    utc = value if value.tz is None else value.tz_convert(None)
    return {"utc": utc.to_numpy(), "zone": _zone_name(value.tz)}


def _in_zone(utc: Any, zone: str | float | None) -> Any:
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(_zone(zone))


def _clock(name: str, made: Any) -> Kind:
    def parts(value: Any) -> dict[str, Any]:
        return {"text": value.replace(tzinfo=None).isoformat(), "zone": _zone_name(value.tzinfo), "fold": value.fold}

    return Kind(
        name, made, parts, lambda text, zone, fold: made.fromisoformat(text).replace(tzinfo=_zone(zone), fold=fold)
    )


def _text(name: str, made: type, parse: Any = None, show: Any = str) -> Kind:
    return Kind(name, made, lambda value: {"text": show(value)}, lambda text: (parse or made)(text))


def _collection(name: str, made: type) -> Kind:
    return Kind(name, made, lambda value: {"items": list(value)}, lambda items: made(items))


def _index(name: str, made: type, parts: Any, build: Any) -> Kind:
    """Every index but a MultiIndex has one name."""
    return Kind(
        name, made, lambda index: parts(index) | {"name": index.name}, lambda name, **rest: build(**rest).rename(name)
    )


def _plain_parts(index: pd.Index) -> dict[str, Any]:
    return {"values": index.to_numpy() if isinstance(index.dtype, np.dtype) else list(index), "dtype": str(index.dtype)}


def _plain_index(values: Any, dtype: str) -> pd.Index:
    return pd.Index(values, dtype=dtype, tupleize_cols=False)


_NUMPY_SCALARS = sorted({np.dtype(code).type for code in "?bhilqBHILQefdmMUS"}, key=str)

LABEL_KINDS = (
    _collection("tuple", tuple),
    _collection("set", set),
    _collection("frozenset", frozenset),
    _text("bytes", bytes, bytes.fromhex, bytes.hex),
    _text("decimal", Decimal),
    _text("fraction", Fraction),
    _text("uuid", UUID),
    _text("date", dt.date, dt.date.fromisoformat),
    _clock("datetime", dt.datetime),
    _clock("time", dt.time),
    Kind.of_attributes("timedelta", dt.timedelta, "days", "seconds", "microseconds"),
    *(Kind("scalar", made, lambda value: {"of": np.array(value)}, lambda of: of[()]) for made in _NUMPY_SCALARS),
    Kind("missing", type(pd.NA), lambda _: {}, lambda: pd.NA),
    Kind("missing_time", type(pd.NaT), lambda _: {}, lambda: pd.NaT),
    Kind("timestamp", pd.Timestamp, _instant_parts, lambda utc, zone: _in_zone(pd.Timestamp(utc), zone)),
    Kind("duration", pd.Timedelta, lambda value: {"value": value.to_numpy()}, pd.Timedelta),
    Kind("period", pd.Period, lambda value: {"ordinal": value.ordinal, "freq": value.freqstr}, pd.Period),
    Kind.of_attributes("interval", pd.Interval, "left", "right", "closed"),
    _index("index", pd.Index, _plain_parts, _plain_index),
    _index("index", pd.TimedeltaIndex, _plain_parts, _plain_index),
    _index("datetime_index", pd.DatetimeIndex, _instant_parts, lambda utc, zone: _in_zone(pd.DatetimeIndex(utc), zone)),
    _index(
        "period_index",
        pd.PeriodIndex,
        lambda index: {"ordinals": index.asi8, "freq": index.freqstr},
        pd.PeriodIndex.from_ordinals,
    ),
    _index(
        "interval_index",
        pd.IntervalIndex,
        lambda index: {"left": index.left, "right": index.right, "closed": index.closed},
        pd.IntervalIndex.from_arrays,
    ),
    _index(
        "categorical_index",
        pd.CategoricalIndex,
        lambda index: {"codes": index.codes, "categories": index.categories, "ordered": index.ordered},
        lambda **parts: pd.CategoricalIndex(pd.Categorical.from_codes(**parts)),
    ),
    Kind.of_attributes("range_index", pd.RangeIndex, "start", "stop", "step", "name"),
    Kind(
        "multi_index",
        pd.MultiIndex,
        lambda index: {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)},
        pd.MultiIndex,
    ),
)
