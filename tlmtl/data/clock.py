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

from tlmtl.data import calendars
from tlmtl.data.calendars import DAY_MS, MONDAY, WEEK_MS, lower_median
from tlmtl.data.features import as_days, calendar_of, kind_of
from tlmtl.data.zones import localised
from tlmtl.text import listing

_YEAR_LENGTHS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0}
_YEAR, _WEEK, _DAY = 365.2425, 7.0, 1.0
_N_RECENT = 200  # the times that show a place in the month
_MAX_STEPS, _MAX_SPANS = 10_000, 20  # a forecast may go as far as either allows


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

    @property
    def zone(self) -> Any:
        return getattr(self.times, "tz", None)

    def local(self, values: pd.Series) -> pd.Series:
        """On the wall clock of the training times' zone."""
        if getattr(values.dtype, "tz", None) is None:
            return values
        return values.dt.tz_convert(self.zone).dt.tz_localize(None)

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
        return _YEAR_LENGTHS.get(calendar_of(pd.Series(self.times)) or "", _YEAR)

    @cached_property
    def dates(self) -> pd.Index:
        """On the wall clock, and periods as their starts."""
        if isinstance(self.times, pd.PeriodIndex):
            return self.times.to_timestamp()
        return self.times if self.zone is None else self.times.tz_localize(None)

    @cached_property
    def _months(self) -> int:
        return calendars.months_apart(self.dates[-_N_RECENT:]) if self.kind == "date" else 0

    @cached_property
    def _days_of_month(self) -> list[int]:
        return calendars.days_of_month(self.dates[-_N_RECENT:]) if self.kind == "date" and not self._months else []

    @cached_property
    def _slots(self) -> np.ndarray | None:
        """The open times of the week, if the times are not simply evenly spaced."""
        if not isinstance(self.dates, pd.DatetimeIndex) or self._days_of_month or self._ignores_clock_changes:
            return None
        return calendars.weekly_slots(self.dates)

    @cached_property
    def _open_days(self) -> list[bool] | None:
        """From Monday on, if there is one time a day, and not on every day."""
        if self._slots is None or np.ptp(self._slots % DAY_MS):
            return None
        return [day in self._slots // DAY_MS for day in range(7)]

    @cached_property
    def _ignores_clock_changes(self) -> bool:
        """Whether zoned times are evenly spaced as instants, and not on the wall clock."""
        if self.zone is None:
            return False
        instants, wall = (np.diff(calendars.since_monday(one)) for one in (self.times.tz_convert(None), self.dates))
        gap = max(round(self._gap * DAY_MS), 1)
        return bool((wall % gap).any() and not (instants % gap).any())

    @cached_property
    def _gap(self) -> float:
        gap = float(lower_median(np.diff(np.unique(self.numbers))))
        return gap if self.kind == "number" else round(gap * DAY_MS) / DAY_MS or gap  # days carry rounding errors

    @property
    def step(self) -> float:
        """The mean distance between consecutive times, where none is missing. Within opening hours, the usual one."""
        if self._days_of_month:
            return self._year / (12 * len(self._days_of_month))
        return self._months * self._year / 12 or (_WEEK / sum(self._open_days) if self._open_days else self._gap)

    @property
    def _count_unit(self) -> float:
        """What `count` counts. Closed hours are among them, so that every day has equally many."""
        if self._slots is None or self._open_days:
            return self.step
        return float(np.gcd.reduce(np.diff(self._slots), initial=DAY_MS) / DAY_MS)

    def periods(self, period: Any = None) -> tuple[float, ...]:
        """In the units of `step`. By default the cycles of the calendar that the times resolve and have run through."""
        if period is None:
            span = np.ptp(self.numbers) + self.step
            cycles = (_DAY, _WEEK, self._year) if self.kind == "date" else ()
            return tuple(one for one in cycles if 1.99 * self.step <= one <= 1.01 * span)
        return tuple(map(self._period, period if pd.api.types.is_list_like(period) else [period]))

    @property
    def is_gregorian(self) -> bool:
        return self.kind == "date" and self._year == _YEAR

    def season(self, period: Any = None) -> int:
        """The length of the shortest cycle as `count` has it, or 1 if there is none."""
        return round(min(self.periods(period), default=self._count_unit) / self._count_unit)

    def count(self, numbers: np.ndarray, origin: float) -> np.ndarray:
        """The whole steps from an origin to some times, all as the encoder has them."""
        if self._open_days:
            start, days = np.floor(origin).astype("M8[D]"), np.floor(numbers).astype("M8[D]")
            return np.asarray(np.busday_count(start, days, self._open_days))
        return np.asarray(np.round((numbers - origin) / self._count_unit), int)

    def for_plots(self, numbers: np.ndarray) -> np.ndarray:
        """Dates again, or years in a calendar that Matplotlib does not know."""
        if self.kind != "date":
            return numbers
        return (numbers * DAY_MS).astype("M8[ms]") if self._year == _YEAR else 1970 + numbers / self._year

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
        if count > (most := max(_MAX_STEPS, _MAX_SPANS * len(self.times))):
            raise ValueError(
                f"{count:,} steps are too many to forecast from {len(self.times):,} times. Ask for at most {most:,}, "
                "or call predict with the times that you need."
            )
        if self.kind == "number":
            values = self.times[-1] + lower_median(np.diff(self.times)) * np.arange(1, count + 1)
            return pd.Index(values.astype(np.int64) if (self.times % 1 == 0).all() else values)
        try:
            return self._following_dates(count)
        except (OverflowError, ValueError) as error:
            raise ValueError(
                f"{count:,} steps after {self.times[-1]} is later than a date can be. Ask for fewer steps."
            ) from error

    def _following_dates(self, count: int) -> pd.Index:
        gap, ahead = timedelta(milliseconds=round(self._gap * DAY_MS)), range(1, count + 1)
        if self._months or self._days_of_month:
            dates = calendars.in_later_months(self.dates[-_N_RECENT:], self._months or 1, self._days_of_month, count)
        elif self._slots is not None:
            last = calendars.since_monday(self.dates[-1:])[0]
            weeks = last // WEEK_MS + np.arange(2 * count // len(self._slots) + 2)  # clock changes may take some
            times = (weeks[:, None] * WEEK_MS + self._slots).ravel()
            dates = pd.DatetimeIndex(MONDAY + times[times > last])
        elif isinstance(self.times, pd.PeriodIndex):
            ordinals = self.times.asi8[-1] + lower_median(np.diff(self.times.asi8)) * np.array(ahead)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.times.freq)
        elif isinstance(self.dates, pd.DatetimeIndex) and (gaps := calendars.repeating_gaps(self.dates)) is not None:
            dates = self.dates[-1] + pd.TimedeltaIndex(np.resize(gaps, count).cumsum())
        elif self.zone is None or self._ignores_clock_changes or gap <= timedelta(hours=1):
            return pd.Index([self.times[-1] + gap * one for one in ahead])
        else:  # eight o'clock stays eight
            dates = pd.Index([self.dates[-1] + gap * one for one in ahead])
        if isinstance(self.times, pd.PeriodIndex):
            return dates[:count].to_period(self.times.freq)
        if isinstance(self.times, pd.DatetimeIndex):
            dates = localised(dates.as_unit(self.times.unit), self.zone).unique()
        return dates[:count]
