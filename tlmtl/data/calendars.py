"""The patterns in sorted, distinct dates: opening hours, places in the month, and months that are left out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

DAY_MS, WEEK_MS = 86_400_000, 7 * 86_400_000
MONDAY = np.datetime64("1970-01-05", "ms")
_RECENT_WEEKS = 12  # opening hours change
_MIN_TIMES, _MAX_PER_MONTH, _MAX_CYCLE = 10, 6, 4
_RARE_SHARE, _ALPHA = 1 / 3, 0.05  # closed: under this share of the best rate, by a binomial test at this level


def lower_median(gaps: np.ndarray) -> Any:
    return np.quantile(gaps, 0.5, method="lower")


def since_monday(dates: pd.DatetimeIndex) -> np.ndarray:
    """In milliseconds."""
    return np.asarray((dates.to_numpy("M8[ms]") - MONDAY).astype(np.int64))


def weekly_slots(dates: pd.DatetimeIndex) -> np.ndarray | None:
    """The times of the week that are open, as `since_monday` has them, if they fit better than even steps do."""
    times = np.unique(since_monday(dates))
    times = times[times > times[-1] - _RECENT_WEEKS * WEEK_MS]
    hours = np.unique(times % DAY_MS)
    if len(times) < max(_MIN_TIMES, 2 * len(hours)):
        return None
    slots = (np.arange(7)[:, None] * DAY_MS + hours).ravel()
    grid = (np.arange(times[0] // WEEK_MS, times[-1] // WEEK_MS + 1)[:, None] * WEEK_MS + slots).ravel()
    grid = grid[(times[0] <= grid) & (grid <= times[-1])]
    weekend = np.setdiff1d([5, 6], times // DAY_MS % 7)  # so often closed that missing it once is proof enough
    slots = slots[~np.isin(slots // DAY_MS, weekend)]
    for cycle, unit in ((DAY_MS, 1), (WEEK_MS, DAY_MS), (WEEK_MS, 1)):  # hours, whole days, and one day's hours
        grid = grid[np.isin(grid % WEEK_MS, slots)]
        closed = closed_keys(grid % cycle // unit, grid // WEEK_MS, np.isin(grid, times))
        slots = slots[~np.isin(slots % cycle // unit, closed)]
    gap = lower_median(np.diff(times))
    even_misses = len(times) + np.ptp(times) // gap + 1 - 2 * np.sum((times[-1] - times) % gap == 0)
    return slots if len(np.setxor1d(grid[np.isin(grid % WEEK_MS, slots)], times)) < even_misses else None


def closed_keys(key: np.ndarray, cycle: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The keys, such as weekdays, that had data in too few of their cycles for random gaps to explain it."""
    by_key = pd.Series(is_seen).groupby([key, cycle]).any().groupby(level=0)
    seen, chances = by_key.sum(), by_key.size()
    is_rare = seen / chances < _RARE_SHARE * (seen / chances).max()
    rate = seen[~is_rare].sum() / chances[~is_rare].sum()
    return np.asarray(seen.index[is_rare & (chances > 1) & (len(seen) * bdtr(seen, chances, rate) < _ALPHA)])


def repeating_gaps(dates: pd.Index) -> pd.Index | None:
    """The next cycle of gaps, if gaps of whole weeks have repeated three times, such as retail's 4, 4 and 5."""
    gaps = dates[1:] - dates[:-1]
    for length in range(2, min(len(gaps) // 3, _MAX_CYCLE) + 1):
        cycles = np.reshape(gaps[-3 * length :] / pd.Timedelta(weeks=1), (3, length))
        if np.ptp(cycles) and not np.ptp(cycles, axis=0).any() and not (cycles % 1).any():
            return gaps[-length:]
    return None


def month_numbers(dates: Any) -> np.ndarray:
    return np.array([12 * date.year + date.month - 1 for date in dates])


def months_apart(dates: pd.Index) -> int:
    """The usual number of months between dates that keep their place in the month, or else 0."""
    gaps, days = np.diff(month_numbers(dates)), [date.day for date in dates]
    if not gaps.all():
        return 0
    are_weeks = len(dates) > 2 and all((date - dates[0]).days % 7 == 0 for date in dates)
    is_placed = _keeps_its_day(dates) or _month_offset(dates) or (np.ptp(days) <= 5 and not are_weeks)
    return int(lower_median(gaps)) if is_placed else 0


def days_of_month(dates: pd.Index) -> list[int]:
    """The few days on which nearly every month has a date, with 31 for its last, or else none."""
    clear = [date for date in dates if date.month != 2 or date.day < 28]  # February's end stands for several
    numbered = {date.day for date in clear}
    ends = {31 if date.day == _days_in_month(date) else date.day for date in clear}
    days, months = sorted(ends if len(ends) <= len(numbered) else numbered), month_numbers(dates)
    is_daily = len(set(zip(months, (date.day for date in dates), strict=True))) == len(dates)
    is_full = len(dates) >= len(days) * max(2, 0.75 * np.ptp(months))
    return days if 1 < len(days) <= _MAX_PER_MONTH and is_daily and is_full and np.ptp(months) > 1 else []


def in_later_months(dates: pd.Index, apart: int, days: list[int], count: int) -> pd.Index:
    """The next dates: on these days, or else at the dates' own place in the month, in the months that are open."""
    last, months = dates[-1], month_numbers(dates)
    past = np.arange(months[-1], months[0] - 1, -apart)
    later = months[-1] + apart * np.arange(12 * count + 1)
    later = later[~np.isin(later % 12, closed_keys(past % 12, past // 12, np.isin(past, months))) | (later == later[0])]
    firsts = [last.replace(year=int(month // 12), month=int(month % 12 + 1), day=1) for month in later[: count + 1]]
    if not days and not _keeps_its_day(dates) and (offset := _month_offset(dates)):
        return pd.Index([offset.rollforward(first) for first in firsts[1:]])
    wanted = days or [31 if _are_month_ends(dates) else max(date.day for date in dates)]
    found = [first.replace(day=min(day, _days_in_month(first))) for first in firsts for day in wanted]
    return pd.Index([date for date in found[0 if days else 1 :] if date > last]).unique()[:count]


def _month_offset(dates: pd.Index) -> pd.DateOffset | None:
    """The first or last business day, or the nth or last weekday, if all the dates fall on one."""
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    week, weekday = min((dates[-1].day - 1) // 7, 3), dates[-1].day_of_week
    offsets = [pd.offsets.BMonthEnd(), pd.offsets.BMonthBegin()]
    offsets += [pd.offsets.WeekOfMonth(week=week, weekday=weekday), pd.offsets.LastWeekOfMonth(weekday=weekday)]
    return next((offset for offset in offsets if all(map(offset.is_on_offset, dates))), None)


def _keeps_its_day(dates: pd.Index) -> bool:
    return len({date.day for date in dates}) == 1 or _are_month_ends(dates)


def _are_month_ends(dates: pd.Index) -> bool:
    return all(date.day == _days_in_month(date) for date in dates)


def _days_in_month(date: Any) -> int:
    return int(date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth)
