"""The column or coordinate that is time: its calendar, its cycles, and the times that follow it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tlmtl.data.features import as_days, calendar_of, kind_of
from tlmtl.text import listing

_YEARS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0}
_YEAR, _WEEK, _DAY = 365.2425, 7.0, 1.0


@dataclass(frozen=True, eq=False)
class Clock:
    name: Any  # of the column or coordinate, or its position in a plain array
    feature: Any  # its name among the features
    times: pd.Index  # the distinct ones of the training rows, sorted, in the user's type

    def require_complete(self, numbers: np.ndarray) -> None:
        if np.isnan(numbers).any():
            raise ValueError(f"The time {self.name!r} is missing in some rows. Fill it in, or drop those rows.")

    def up_to(self, used: np.ndarray) -> Clock:
        """Keep the times whose numbers the training rows have."""
        self.require_complete(used)
        clock = Clock(self.name, self.feature, self.times[np.isin(self.numbers, used)])
        if len(np.unique(used)) < 2:
            raise ValueError(
                f"The time {self.name!r} has only one distinct value, {listing(clock.times)}, so there is no series. "
                "Leave out `time`, or fit rows of several times."
            )
        return clock

    def local(self, values: pd.Series) -> pd.Series:
        if getattr(values.dtype, "tz", None) is None:
            return values
        return values.dt.tz_convert(getattr(self.times, "tz", None)).dt.tz_localize(None)

    @cached_property
    def kind(self) -> str:
        return kind_of(pd.Series(self.times))

    @cached_property
    def numbers(self) -> np.ndarray:
        """As the encoder has them: dates and durations in days."""
        values = self.local(pd.Series(self.times))
        if self.kind == "date":
            return as_days(values, calendar_of(values))
        return np.asarray(values / pd.Timedelta(days=1) if self.kind == "duration" else values, float)

    @property
    def _year(self) -> float:
        return _YEARS.get(calendar_of(pd.Series(self.times)) or "", _YEAR)

    @cached_property
    def _dates(self) -> list[Any]:
        """The last few, which set the spacing."""
        times = self.times[-200:]
        return list(times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times)

    @cached_property
    def _months(self) -> int:
        """The usual number of months between dates that keep their place in the month, or else 0."""
        if self.kind != "date":
            return 0
        days = [date.day for date in self._dates]
        gaps = np.diff([12 * date.year + date.month for date in self._dates])
        return _usual(gaps).item() if gaps.all() and np.ptp(days) <= 5 else 0

    @cached_property
    def _uneven_frequency(self) -> str | None:
        """Business months, quarters or years, or half months: pandas' name, if all the dates fall on one."""
        times = self.times[-200:]
        if not isinstance(times, pd.DatetimeIndex) or self._gap < 13:
            return None
        if self._months:
            is_plain = np.ptp(times.day) == 0 or times.is_month_end.all()
            names = [] if is_plain else [f"{self._months}BME", f"{self._months}BMS"]
        else:
            names = ["SMS", "SME"] if self._gap < 18 else []
        return next((name for name in names if all(map(to_offset(name).is_on_offset, times))), None)

    @cached_property
    def _skips_weekends(self) -> bool:
        if not isinstance(self.times, pd.DatetimeIndex) or len(self.times) < 10:
            return False
        return bool(self._gap == 1 and self.times.day_of_week.max() < 5)

    @cached_property
    def _gap(self) -> float:
        gap = float(_usual(np.diff(np.unique(self.numbers))))
        return gap if self.kind == "number" else round(gap * 864e5) / 864e5 or gap  # days carry rounding errors

    @property
    def step(self) -> float:
        """The mean distance between consecutive times, where none is missing."""
        if self._uneven_frequency and not self._months:
            return self._year / 24
        return self._months * self._year / 12 or (7 / 5 if self._skips_weekends else self._gap)

    def periods(self, period: Any = None) -> tuple[float, ...]:
        """In the units of `step`. By default the cycles of the calendar that the times resolve and have run through."""
        if period is None:
            span = np.ptp(self.numbers) + self.step
            cycles = (_DAY, _WEEK, self._year) if self.kind == "date" else ()
            return tuple(one for one in cycles if 1.99 * self.step <= one <= 1.01 * span)
        return tuple(map(self._period, period if pd.api.types.is_list_like(period) else [period]))

    def season(self, period: Any = None) -> int:
        """The steps in the shortest cycle, or 1 if there is none."""
        return round(min(self.periods(period), default=self.step) / self.step)

    def count(self, numbers: np.ndarray, origin: float) -> np.ndarray:
        """The whole steps from an origin to some times, all as the encoder has them."""
        if self._skips_weekends:
            return np.asarray(np.busday_count(np.datetime64(int(origin), "D"), numbers.astype("M8[D]")))
        return np.asarray(np.round((numbers - origin) / self.step), int)

    def for_plots(self, numbers: np.ndarray) -> np.ndarray:
        """Dates again, or years in a calendar that Matplotlib does not know."""
        if self.kind != "date":
            return numbers
        return (numbers * 864e5).astype("M8[ms]") if self._year == _YEAR else 1970 + numbers / self._year

    def _period(self, period: Any) -> float:
        length = np.nan
        if isinstance(period, Real) and not isinstance(period, bool | np.timedelta64):
            length = float(period) * (1 if self.kind == "number" else self.step)
        elif self.kind != "number" and isinstance(period, str | timedelta | np.timedelta64):
            with contextlib.suppress(ValueError):
                length = pd.Timedelta(period) / pd.Timedelta(days=1)
        if not 1.99 * self.step <= length < np.inf:
            form = "in the units of the time" if self.kind == "number" else "of steps, or a duration such as '7D'"
            raise ValueError(f"period must be a number {form}, and at least two steps long; got {period!r}.")
        return float(length)

    def following(self, count: int) -> pd.Index:
        """The next times, in the type of the training times."""
        last, ahead = self.times[-1], np.arange(1, count + 1)
        if isinstance(self.times, pd.PeriodIndex):
            return pd.PeriodIndex([last + int(one) for one in _usual(np.diff(self.times.asi8)) * ahead])
        if self.kind == "number":
            values = last + _usual(np.diff(self.times)) * ahead
            return pd.Index(values.astype(np.int64) if (self.times % 1 == 0).all() else values)
        if frequency := self._uneven_frequency:
            return pd.date_range(last, periods=count + 1, freq=frequency, unit=last.unit)[1:]
        if self._months:
            return pd.Index([self._months_later(last, self._months * int(one)) for one in ahead])
        gap = timedelta(milliseconds=round(self._gap * 864e5))
        if isinstance(self.times, pd.DatetimeIndex) and self._gap % 1 == 0:  # whole days keep the hour on the wall
            offset = pd.offsets.BDay() if self._skips_weekends else pd.DateOffset(days=gap.days)
            days = pd.date_range(last.tz_localize(None), periods=count + 1, freq=offset, unit=self.times.unit)[1:]
            return days.tz_localize(self.times.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward")
        return pd.Index([last + gap * int(one) for one in ahead])

    def _months_later(self, date: Any, months: int) -> Any:
        year, month = divmod(12 * date.year + date.month - 1 + months, 12)
        first = date.replace(year=year, month=month + 1, day=1)
        at_ends = all(one.day == _days_in_month(one) for one in self._dates)
        return first.replace(day=min(31 if at_ends else max(one.day for one in self._dates), _days_in_month(first)))


def _days_in_month(date: Any) -> int:
    return int(date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth)


def _usual(gaps: np.ndarray) -> Any:
    return np.quantile(gaps, 0.5, method="lower")
