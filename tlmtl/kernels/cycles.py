"""Positions in cycles, for seasons that are too sharp for harmonics: one week of the year, or one hour of the week."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from tlmtl.kernels.time import HARMONICS, TimeBasis

_DAYS = 146_097  # in 400 years, after which the calendar repeats itself, weekdays included
_MONTH, _YEAR = 30.4, 365.25

CALENDAR: dict[str, Callable[[pd.DatetimeIndex], pd.Index | pd.Series]] = {
    "day of the month": lambda dates: dates.day.where(~dates.is_month_end, 31),
    "week of the month": lambda dates: (dates.day - 1) // 7,
    "day of the year": lambda dates: 100 * dates.month + dates.day,
    "week of the year": lambda dates: dates.isocalendar().week,
}


def cycles_of(time: TimeBasis, has_calendar: bool) -> tuple[str, ...]:
    """The long periods that are whole numbers of steps, and the cycles of the calendar that the times repeat."""
    whole = [round(one) for one in time.periods if abs(one - round(one)) < 0.01 and 2 * HARMONICS < one < time.span]
    step = "day" if time.step < 2 else "week" if round(time.step) == 7 else None
    spans = {"month": 4 * _MONTH, "year": 1.25 * _YEAR} if step and has_calendar else {}
    return *map(str, whole), *(f"{step} of the {name}" for name in spans if time.span * time.step > spans[name])


def positions(cycle: str, time: TimeBasis, inputs: np.ndarray) -> np.ndarray:
    """(n,) whole numbers. Dates are in days since 1970."""
    if cycle not in CALENDAR:
        return np.asarray(np.round(time.steps(inputs)) % int(cycle), np.int64)
    days = np.floor(inputs[:, time.column] + 1e-8) % _DAYS
    return np.asarray(CALENDAR[cycle](pd.DatetimeIndex(days.astype(np.int64).astype("M8[D]"))), np.int64)
