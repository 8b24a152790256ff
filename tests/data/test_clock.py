"""The spacing, the cycles and the continuation of a time axis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl.data.clock import Clock

YEAR = 365.2425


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
    ],
    ids=lambda value: getattr(value, "freqstr", None) or type(value).__name__,
)
def test_an_axis_with_a_gap_goes_on_as_it_would_have(times, periods):
    clock = Clock("t", "t", times[:-6].delete(3))
    assert list(clock.following(6)) == list(times[-6:])
    assert list(clock.periods()) == periods


def test_a_period_is_in_steps_for_dates_and_in_units_for_numbers():
    months = Clock("t", "t", pd.date_range("2020-01-01", periods=30, freq="MS"))
    assert months.periods([12, "90D"]) == pytest.approx([YEAR, 90])
    assert Clock("t", "t", pd.Index(np.arange(0, 9, 0.25))).season(1) == 4
    for period in (1, -12, "yearly", True):
        with pytest.raises(ValueError, match="period must be"):
            months.periods(period)
