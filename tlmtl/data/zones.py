"""Times with a zone or a UTC offset. One instant is one time, and cycles follow the wall clock."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.data.labels import warn

_OFFSET = r"(?i)(\d:\d\d(?:\.\d+)?(?: ?[ap]m)?) ?(z|utc|gmt|([-+])(\d\d)(?::?(\d\d))?)\s*$"
_HOUR = pd.Timedelta(hours=1)


def on_wall_clock(values: pd.Series) -> pd.Series:
    """Dates, or text that spells them, without their zone or offset."""
    if getattr(values.dtype, "tz", None) is not None:
        return values.dt.tz_localize(None)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.map(on_wall_clock(values.cat.categories.to_series()))
    return values if values.dtype.kind in "biufmM" else values.replace(_OFFSET, r"\1", regex=True)


def utc_offsets(values: pd.Series) -> pd.Series | None:
    """What `on_wall_clock` takes away, with NaT for a value that has no offset. None if none has."""
    if getattr(values.dtype, "tz", None) is not None:
        return values.dt.tz_localize(None) - values.dt.tz_convert(None)
    if values.dtype.kind in "biufmM":
        return None
    codes, texts = pd.factorize(values)
    _, whole, sign, hours, minutes = (
        part for _, part in pd.Series(texts, dtype=object).map(str).astype(object).str.extract(_OFFSET).items()
    )
    size = 60 * hours.astype(float).fillna(0) + minutes.astype(float).fillna(0)
    offsets = np.append(size.mask(sign == "-", -size).where(whole.notna()), np.nan)[codes]
    return pd.Series(pd.to_timedelta(offsets, "min").as_unit("s"), values.index) if whole.notna().any() else None


def in_zone(wall: pd.Series, offsets: pd.Series, zone: Any = None) -> pd.Series:
    """The instants of wall-clock times with these offsets: in this zone, or else in one that has those offsets."""
    instants = (wall - offsets).dt.tz_localize("UTC")
    if zone is None:
        zone = _zone_with(pd.Series(offsets.array, instants.array)[instants.notna().to_numpy()].sort_index(), wall.name)
    elif (fixed := zone.utcoffset(None)) and ((offsets - fixed).abs() == _HOUR).any():
        warn(
            f"The time {wall.name!r} had only the offset {zone} in training, so other times are converted to that. "
            "If the clocks have changed since, fit on times with a named zone, or leave the offsets out."
        )
    local = instants.dt.tz_convert(zone)
    return local.where(offsets.notna(), localised(pd.DatetimeIndex(wall), zone)) if offsets.hasnans else local


def localised(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Of a time that occurs twice this takes the first, and one that the clocks skip moves to just after the change."""
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def _zone_with(offsets: pd.Series, name: Any) -> dt.tzinfo:
    """A zone that has these offsets at their sorted instants. A named one also knows the changes that are to come."""
    if offsets.nunique() <= 1:
        return dt.timezone(offsets.iloc[0].to_pytimedelta()) if len(offsets) else dt.UTC
    ends = offsets[(offsets != offsets.shift(1)) | (offsets != offsets.shift(-1))]  # of each run; most zones fail there
    for key in sorted(key for key in zoneinfo.available_timezones() if "/" in key):
        zone = zoneinfo.ZoneInfo(key)
        if all(instant.to_pydatetime(False).astimezone(zone).utcoffset() == one for instant, one in ends.items()):
            instants = pd.DatetimeIndex(offsets.index)
            if (instants.tz_convert(zone).tz_localize(None) - instants.tz_localize(None) == offsets.array).all():
                return zone
    warn(
        f"The UTC offsets in the time {name!r} belong to no one zone, so it is read in UTC. If each series follows "
        "its own local time, leave the offsets out."
    )
    return dt.UTC
