"""The spacing, the cycles and the continuation of a time axis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl.data.clock import Clock

YEAR = 365.2425
HOURS = pd.date_range("2024-03-04", periods=24 * 26, freq="h")
DAYS = pd.date_range("2024-01-01", "2025-06-30")
SHOP = HOURS[(HOURS.hour >= 9) & (HOURS.hour < np.array([17] * 3 + [20, 17, 13, 0])[HOURS.day_of_week])]


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (pd.date_range("2019-01-31", periods=42, freq="ME"), [YEAR]),
        (pd.date_range("2019-01-01", periods=20, freq="QS"), [YEAR]),
        (pd.date_range("2019-01-15", periods=16, freq=pd.DateOffset(months=1)), []),
        (pd.date_range("1990-12-31", periods=20, freq="YE"), []),
        (pd.date_range("2020", periods=30, freq="BME"), [YEAR]),
        (pd.date_range("2020", periods=16, freq="BQS"), [YEAR]),
        (pd.date_range("2020", periods=40, freq="SMS"), [YEAR]),
        (pd.date_range("2019-01-06", periods=70, freq="W"), [YEAR]),
        (pd.date_range("2024-01-01", periods=44, freq="B"), [7]),
        (pd.date_range("2024-03-01", periods=35, freq="D", tz="Europe/Paris"), [7]),
        (pd.date_range("2024-10-18", periods=222, freq="h", tz="Europe/Paris"), [1, 7]),
        (pd.period_range("2019Q1", periods=20, freq="Q"), [YEAR]),
        (xr.date_range("2000-01-01", periods=40, freq="MS", calendar="360_day"), [360]),
        (xr.date_range("2000-02-10", periods=22, freq="D", calendar="noleap"), [7]),
        (pd.Index(np.arange(1952, 2030, 5)), []),
        (pd.timedelta_range(0, periods=20, freq="10min"), []),
        (pd.period_range("2019-01", periods=20, freq="2M"), [YEAR]),
        (pd.period_range("2019-01-07", periods=20, freq="2W"), []),
        (pd.period_range("2019-01-01", periods=20, freq="15min"), []),
        (pd.date_range("2024-01-01", periods=44, freq="B").to_period("D"), [7]),
        (pd.date_range("2019", periods=30, freq="WOM-3FRI"), [YEAR]),
        (pd.date_range("2019", periods=30, freq=pd.offsets.LastWeekOfMonth(weekday=3)), [YEAR]),
        (pd.date_range("2019-03-15", periods=30, freq="3WOM-3FRI"), [YEAR]),
        (pd.date_range("2019-01-20", periods=16, freq="13W"), [YEAR]),
        (pd.date_range("2020", periods=40, freq="SME"), [YEAR]),
        (DAYS[DAYS.day.isin([1, 11, 21])], [YEAR]),
        (DAYS[DAYS.day.isin([14, 28])], [YEAR]),
        (DAYS[DAYS.day_of_week != 6][:40], [7]),
        (DAYS[~DAYS.day_of_week.isin([4, 5])][:40], [7]),
        (DAYS[DAYS.day_of_week.isin([0, 2, 4])][:30], [7]),
        (pd.DatetimeIndex([f"{year}-{month}" for year in range(2019, 2024) for month in range(5, 10)]), [YEAR]),
        (pd.date_range("2024-03-01 08:00", periods=64, freq="12h").tz_localize("Europe/Paris"), [1, 7]),
        (pd.date_range("2024-03-20", periods=90, freq="6h", tz="UTC").tz_convert("Europe/Paris"), [1, 7]),
        (HOURS[HOURS.hour.isin([9, 13, 18])], [1, 7]),
    ],
    ids=lambda value: getattr(value, "freqstr", None) or type(value).__name__,
)
def test_an_axis_with_a_gap_goes_on_as_it_would_have(times, periods):
    clock = Clock("t", "t", times[:-6].delete(3))
    assert list(clock.following(6)) == list(times[-6:])
    assert list(clock.periods()) == periods


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("n_lost", [0, 5])
def test_opening_hours_go_on_through_gaps_and_one_special_opening(zone, n_lost):
    times = SHOP.append([SHOP + pd.Timedelta(weeks=4)]).union(SHOP + pd.Timedelta(weeks=2))
    past = times[:-60].delete(np.random.default_rng(0).choice(len(times) - 61, n_lost, replace=False))
    past = past.union(pd.DatetimeIndex(["2024-03-17 11:00", "2024-03-19 22:00"]))
    assert list(Clock("t", "t", past.tz_localize(zone)).following(60)) == list(times[-60:].tz_localize(zone))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("freq", "size"), [("h", 400), ("D", 40), ("MS", 40)])
def test_random_gaps_close_nothing(freq, size, seed):
    times = pd.date_range("2020-01-01", periods=2 * size, freq=freq)
    past = times[:size].delete(np.random.default_rng(seed).choice(size - 1, size // 6, replace=False))
    assert list(Clock("t", "t", past).following(size)) == list(times[size:])


@pytest.mark.parametrize("times", [SHOP, DAYS[DAYS.day_of_week.isin([0, 2, 4])], HOURS[HOURS.hour.isin([9, 13, 18])]])
def test_a_season_back_is_the_same_point_of_the_cycle(times):
    clock = Clock("t", "t", times)
    numbers, cycle = clock.numbers, min(clock.periods())
    steps = clock.count(numbers, numbers[-1])
    assert (np.diff(steps) > 0).all()
    assert (steps - clock.count(numbers - cycle, numbers[-1]) == clock.season()).all()


def test_a_forecast_that_is_too_far_is_refused():
    with pytest.raises(ValueError, match="at most 10,000"):
        Clock("t", "t", pd.Index(np.arange(40))).following(10**7)
    with pytest.raises(ValueError, match="fewer steps"):
        Clock("t", "t", pd.date_range("2000", periods=9, freq="YS", unit="ns")).following(300)


def test_a_period_is_in_steps_for_dates_and_in_units_for_numbers():
    months = Clock("t", "t", pd.date_range("2020-01-01", periods=30, freq="MS"))
    assert months.periods([12, "90D"]) == pytest.approx([YEAR, 90])
    assert Clock("t", "t", pd.Index(np.arange(0, 9, 0.25))).season(1) == 4
    for period in (1, -12, "yearly", True):
        with pytest.raises(ValueError, match="period must be"):
            months.periods(period)
