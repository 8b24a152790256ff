"""The kinds of label, and of the containers that hold labels. netCDF's own coordinates would lose most of them."""

from __future__ import annotations

import datetime as dt
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.storage.codec import Kind, UnstorableError
from tlmtl.storage.limits import LimitError, check_hashes, in_range, matching, of_type

_MAX_DIGITS = 4300  # Python's own limit for the text of an integer
_MAX_YEAR = 5_000_000  # beyond that, cftime's count of days overflows
_ENTRY_BYTES = 32  # of a range that is spelled out
_NUMBER_TYPE = r"(?i:bool|boolean|u?int(8|16|32|64)|float(32|64)|complex(64|128))"
_TEXT_TYPE = r"str|string|(large_)?string\[pyarrow\]"
_INDEX_TYPE = (
    rf"object|{_NUMBER_TYPE}|{_TEXT_TYPE}|Sparse\[{_NUMBER_TYPE}, [\w.-]+\]"
    r"|\w+(\[\w+(, tz=[\w/+:-]+)?\])?\[pyarrow\]"
)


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
    if isinstance(name, str):  # it becomes a path
        return ZoneInfo(matching(name, r"[\w+-]+(/[\w+-]+){0,3}", "a time zone"))
    return dt.timezone(dt.timedelta(seconds=name))


def _instant_parts(value: Any) -> dict[str, Any]:
    utc = value if value.tz is None else value.tz_convert(None)
    return {"utc": utc.to_numpy(), "zone": _zone_name(value.tz)}


def _in_zone(utc: Any, zone: str | float | None) -> Any:
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(_zone(zone))


def _timestamp(utc: np.datetime64, zone: str | float | None) -> pd.Timestamp:
    return _in_zone(pd.Timestamp(of_type(utc, np.datetime64, "a time")), zone)


def _datetime_index(utc: np.ndarray, zone: str | float | None) -> pd.DatetimeIndex:
    return _in_zone(pd.DatetimeIndex(_vector(utc, "M", "times")), zone)


def _vector(values: Any, kinds: str, what: str) -> np.ndarray:
    if of_type(values, np.ndarray, what).ndim != 1 or values.dtype.kind not in kinds:
        raise LimitError(f"{what} cannot be an array of {values.dtype} with {values.ndim} axes")
    return np.asarray(values)


def _scalar(of: np.ndarray) -> Any:
    return of_type(of, np.ndarray, "a scalar").reshape(())[()]


def _duration(value: np.timedelta64) -> pd.Timedelta:
    return pd.Timedelta(of_type(value, np.timedelta64, "a duration"))


def _period(ordinal: int, freq: str) -> pd.Period:
    return pd.Period(ordinal=ordinal, freq=_frequency(freq))


def _frequency(text: str) -> str:
    return matching(text, r"([1-9]\d{0,8})?[A-Za-z]+(-[A-Z]+)?", "a period's frequency")


def _decimal(text: str) -> Decimal:
    """Comparing it with an integer, or making it one, spells its exponent out."""
    number = Decimal(matching(text, r"-?(Infinity|s?NaN\d*|\d+(\.\d+)?([Ee][+-]\d{1,9})?)", "a decimal", _MAX_DIGITS))
    in_range(number.adjusted(), -_MAX_DIGITS, _MAX_DIGITS, "a decimal's exponent")
    return number


def _fraction(text: str) -> Fraction:
    return Fraction(matching(text, r"-?\d+(/[1-9]\d*)?", "a fraction", _MAX_DIGITS))


def _range_bytes(start: int, stop: int, step: int, name: Any = None) -> int:
    """A range takes no room, but whatever it is given to may spell it out."""
    start, stop, step = (of_type(bound, int, "the bound of a range") for bound in (start, stop, step))
    return _ENTRY_BYTES * max(-((start - stop) // step), 0)


def _time_kind(name: str, made: Any) -> Kind:
    def parts(value: Any) -> dict[str, Any]:
        return {"text": value.replace(tzinfo=None).isoformat(), "zone": _zone_name(value.tzinfo), "fold": value.fold}

    return Kind(
        name, made, parts, lambda text, zone, fold: made.fromisoformat(text).replace(tzinfo=_zone(zone), fold=fold)
    )


def _cftime_kind(made: type) -> Kind:
    def parts(date: Any) -> dict[str, Any]:
        fields = [date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond]
        return {"fields": fields, "calendar": date.calendar, "has_year_zero": bool(date.has_year_zero)}

    def build(fields: list[int], calendar: str, has_year_zero: bool) -> Any:
        in_range(of_type(fields, list, "a date")[0], -_MAX_YEAR, _MAX_YEAR, "a year")
        options = {"calendar": of_type(calendar, str, "a calendar")} if made is cftime.datetime else {}
        return made(*fields, **options, has_year_zero=has_year_zero)

    return Kind(f"cftime_{made.__name__.lower()}", made, parts, build)


def _cftime_index(dates: np.ndarray) -> xr.CFTimeIndex:
    return xr.CFTimeIndex(_vector(dates, "O", "dates"))


def _text_kind(name: str, made: type, parse: Any = None, show: Any = str) -> Kind:
    return Kind(name, made, lambda value: {"text": show(value)}, lambda text: (parse or made)(of_type(text, str, name)))


def _collection_kind(name: str, made: type) -> Kind:
    def build(items: list[Any]) -> Any:
        of_type(items, list, f"the items of a {name}")
        if made is not tuple:
            check_hashes(items, f"a {name}")
        return made(items)

    return Kind(name, made, lambda value: {"items": list(value)}, build)


def _index_kind(name: str, made: type, parts: Any, build: Any) -> Kind:
    """Every index but a MultiIndex has one name."""
    return Kind(
        name, made, lambda index: parts(index) | {"name": index.name}, lambda name, **rest: build(**rest).rename(name)
    )


def _plain_parts(index: pd.Index) -> dict[str, Any]:
    return {"values": index.to_numpy() if isinstance(index.dtype, np.dtype) else list(index), "dtype": str(index.dtype)}


def _plain_index(values: Any, dtype: str) -> pd.Index:
    if isinstance(values, list) or str(_vector(values, "biufmSO", "labels").dtype) != dtype:
        matching(dtype, _INDEX_TYPE, "the type of an index")
    if re.fullmatch(_TEXT_TYPE, dtype):  # pandas would print anything else, and each nested print doubles the quotes
        for value in values:
            of_type(value, str | float | type(pd.NA) | None, "a label in an index of text")
    return pd.Index(values, dtype=dtype, tupleize_cols=False)


def _hash_checked(labels: pd.Index, what: str) -> pd.Index:
    if of_type(labels, pd.Index, what).dtype == object:
        check_hashes(labels, what)
    return labels


def _period_index(ordinals: np.ndarray, freq: str) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(_vector(ordinals, "i", "periods"), freq=_frequency(freq))


def _interval_index(left: pd.Index, right: pd.Index, closed: str) -> pd.IntervalIndex:
    return pd.IntervalIndex.from_arrays(*(of_type(ends, pd.Index, "intervals' ends") for ends in (left, right)), closed)


def _categorical_index(codes: np.ndarray, categories: pd.Index, ordered: bool) -> pd.CategoricalIndex:
    codes, categories = _vector(codes, "i", "codes"), _hash_checked(categories, "the categories")
    return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, ordered))


def _multi_index(levels: list[pd.Index], codes: list[np.ndarray], names: list[Any]) -> pd.MultiIndex:
    levels = [_hash_checked(level, "a level") for level in of_type(levels, list, "the levels")]
    codes = [_vector(level, "i", "codes") for level in of_type(codes, list, "the codes")]
    return pd.MultiIndex(levels, codes, names=of_type(names, list, "the levels' names"))


_NUMPY_SCALARS = sorted({np.dtype(code).type for code in "?bhilqBHILQefdmMUS"}, key=str)
_CALENDARS = ("Gregorian", "ProlepticGregorian", "Julian", "NoLeap", "AllLeap", "360Day")
_CFTIME_DATES = [cftime.datetime, *(getattr(cftime, f"Datetime{calendar}") for calendar in _CALENDARS)]

LABEL_KINDS = (
    _collection_kind("tuple", tuple),
    _collection_kind("set", set),
    _collection_kind("frozenset", frozenset),
    _text_kind("bytes", bytes, bytes.fromhex, bytes.hex),
    _text_kind("decimal", Decimal, _decimal),
    _text_kind("fraction", Fraction, _fraction),
    _text_kind("uuid", UUID),
    _text_kind("date", dt.date, dt.date.fromisoformat),
    _time_kind("datetime", dt.datetime),
    _time_kind("time", dt.time),
    *map(_cftime_kind, _CFTIME_DATES),
    Kind.of_attributes("timedelta", dt.timedelta, "days", "seconds", "microseconds"),
    *(Kind("scalar", made, lambda value: {"of": np.array(value)}, _scalar) for made in _NUMPY_SCALARS),
    Kind("missing", type(pd.NA), lambda _: {}, lambda: pd.NA),
    Kind("missing_time", type(pd.NaT), lambda _: {}, lambda: pd.NaT),
    Kind("timestamp", pd.Timestamp, _instant_parts, _timestamp),
    Kind("duration", pd.Timedelta, lambda value: {"value": value.to_numpy()}, _duration),
    Kind("period", pd.Period, lambda value: {"ordinal": value.ordinal, "freq": value.freqstr}, _period),
    Kind.of_attributes("interval", pd.Interval, "left", "right", "closed"),
    _index_kind("index", pd.Index, _plain_parts, _plain_index),
    _index_kind("index", pd.TimedeltaIndex, _plain_parts, _plain_index),
    _index_kind("datetime_index", pd.DatetimeIndex, _instant_parts, _datetime_index),
    _index_kind("cftime_index", xr.CFTimeIndex, lambda index: {"dates": index.to_numpy()}, _cftime_index),
    _index_kind(
        "period_index",
        pd.PeriodIndex,
        lambda index: {"ordinals": index.asi8, "freq": index.freqstr},
        _period_index,
    ),
    _index_kind(
        "interval_index",
        pd.IntervalIndex,
        lambda index: {"left": index.left, "right": index.right, "closed": index.closed},
        _interval_index,
    ),
    _index_kind(
        "categorical_index",
        pd.CategoricalIndex,
        lambda index: {"codes": index.codes, "categories": index.categories, "ordered": index.ordered},
        _categorical_index,
    ),
    Kind.of_attributes("range_index", pd.RangeIndex, "start", "stop", "step", "name")._replace(cost=_range_bytes),
    Kind(
        "range",
        range,
        lambda span: {"bounds": [span.start, span.stop, span.step]},
        lambda bounds: range(*bounds),
        lambda bounds: _range_bytes(*of_type(bounds, list, "the bounds of a range")),
    ),
    Kind(
        "multi_index",
        pd.MultiIndex,
        lambda index: {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)},
        _multi_index,
    ),
)
