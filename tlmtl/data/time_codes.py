"""Dates that are written as codes: 2024 Q1, 2019-W02, and the numbers 20224, 202212, 202152 and 20240131."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.data.labels import warn

_QUARTERS = {rf"(?i)^(\d{{4}})[ -]?Q{quarter + 1}$": rf"\1-{3 * quarter + 1:02}" for quarter in range(4)}
_WEEK = r"(?i)^(\d{4})[ -]?W(\d\d?)(?:-?([1-7]))?$"
_YEARS = 1900, 2100  # of a number that may be a code
_MIN_SHARE = 0.8  # of the numbers that must be valid codes
_DATE_OF: dict[str, Callable[[int], dt.date]] = {
    "quarters": lambda code: dt.date(code // 10, 3 * (code % 10) - 2, 1),
    "months": lambda code: dt.date(code // 100, code % 100, 1),
    "ISO weeks": lambda code: dt.date.fromisocalendar(code // 100, code % 100, 1),
    "days": lambda code: dt.date(code // 10_000, code // 100 % 100, code % 100),
}


def as_iso_dates(texts: pd.Series) -> pd.Series:
    """With each quarter and ISO week as its first day."""

    def day(week: Any) -> str:
        try:
            return str(dt.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)))
        except ValueError:
            return str(week[0])

    return texts.str.replace(_WEEK, day, regex=True).replace(_QUARTERS, regex=True)


def codes_as_dates(numbers: pd.Series, name: Any, known: pd.DatetimeIndex | None = None) -> pd.Series:
    """Distinct numbers as dates if they are codes, and else as they are. Later ones are read like the `known` dates."""
    codes = numbers.to_numpy(float, na_value=np.nan)
    if not len(codes) or (codes != np.floor(codes)).any():
        return numbers
    if not (unit := _unit_of(codes, name) if known is None else _unit_like(codes, known)):
        return numbers
    dates = _dates(codes, unit)
    if np.isnat(dates).any():
        raise ValueError(
            f"The time {name!r} holds codes of {unit}, but {codes[np.isnat(dates)][0]:.0f} is none. Correct it, or "
            "give each time as its first date."
        )
    if known is None:
        warn(f"The time {name!r} is read as {unit}: {codes.max():.0f} is {dates.max().astype('M8[D]')}.")
    return pd.Series(dates)


def _unit_of(codes: np.ndarray, name: Any) -> str | None:
    def fits(unit: str, per_year: int) -> bool:
        is_near = (_YEARS[0] <= codes // per_year) & (codes // per_year <= _YEARS[1])
        if is_near.mean() < _MIN_SHARE or len(codes) < 2:
            return False
        is_code = ~np.isnat(_dates(codes, unit))
        # A few wrong codes are refused, unless the numbers simply count on through them.
        return bool(is_code.all() or (is_code.mean() >= _MIN_SHARE and np.ptp(np.diff(np.sort(codes))) > 0))

    if fits("days", 10_000):
        return "days"
    if fits("quarters", 10) and np.ptp(codes // 10) and set(codes % 10) >= {1, 2, 3, 4}:
        return "quarters"
    is_month = fits("months", 100) and np.sum((codes % 100 > 12) & (codes % 100 <= 53)) <= len(codes) // 24
    if not is_month:
        return "ISO weeks" if fits("ISO weeks", 100) else None
    if np.ptp(codes // 100) == 0 or (codes % 100).max() <= 4:
        year, part = divmod(int(codes.min()), 100)
        raise ValueError(
            f"The time {name!r} has codes from {codes.min():.0f} to {codes.max():.0f}, which may be months, weeks or "
            f"quarters. Write them as {year}-{part:02}, {year}-W{part:02} or {year}-Q{min(part, 4)}, or as dates. If "
            "they are plain numbers, count them from 0."
        )
    return "months"


def _unit_like(codes: np.ndarray, known: pd.DatetimeIndex) -> str | None:
    if codes.min() >= 10**7:
        return "days"
    if codes.min() < 10**5:
        return "quarters" if codes.min() >= 10 * _YEARS[0] and known.is_quarter_start.all() else None
    return "months" if (known.day == 1).all() else "ISO weeks" if (known.day_of_week == 0).all() else None


def _dates(codes: np.ndarray, unit: str) -> np.ndarray:
    def date(code: float) -> dt.date | None:
        try:
            return _DATE_OF[unit](int(code))
        except (ValueError, OverflowError):
            return None

    return np.array(list(map(date, codes)), "M8[s]")
