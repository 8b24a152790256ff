"""The ways to write a time: codes, weeks, offsets and zones; and a time that cannot be right."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl import BayesianTensorLSSVR, load
from tlmtl.baselines import SeasonalNaive
from tlmtl.data.times import as_times
from tlmtl.evaluation import compare

MONTHS = pd.date_range("2019-01-01", periods=36, freq="MS", unit="s")
MONDAYS = pd.date_range("2020-11-02", periods=30, freq="W-MON")  # 2020 has a week 53
DAYS = pd.date_range("2024-01-20", periods=30)


def fitted(times, y=None):
    y = np.arange(len(times), dtype=float) if y is None else y
    return SeasonalNaive(time="t").fit(pd.DataFrame({"t": times}), y)


def predicted(model, times):
    return model.predict(pd.DataFrame({"t": times})).to_numpy()


@pytest.mark.parametrize("form", ["%G-W%V", "%GW%V", "%G w%V", "%G-W%V-1"])
def test_an_iso_week_is_its_monday(form):
    assert list(as_times(pd.Series(MONDAYS.strftime(form)), "t")) == list(MONDAYS)


@pytest.mark.parametrize("dtype", [int, float, str, "Int64", "category"])
@pytest.mark.parametrize(
    ("dates", "form", "unit"), [(MONTHS, "%Y%m", "months"), (MONDAYS, "%G%V", "ISO weeks"), (DAYS, "%Y%m%d", "days")]
)
def test_codes_are_dates_with_a_note(dates, form, unit, dtype):
    codes = dates.strftime(form).astype(int).astype(dtype)
    with pytest.warns(UserWarning, match=f"read as {unit}"):
        model = fitted(codes)
    assert list(model._schema.clock.times) == list(dates)
    # Alone, the code 202101 would be ambiguous.
    one_by_one = [predicted(model, codes[[row]])[0] for row in (9, 24)]
    np.testing.assert_array_equal(one_by_one, predicted(fitted(dates), dates[[9, 24]]))


@pytest.mark.filterwarnings("ignore")
def test_codes_in_a_grid_and_in_a_plain_array():
    codes, y = MONTHS.strftime("%Y%m").astype(int), np.tile(np.arange(12.0), 3)
    grid = xr.DataArray(y, {"t": codes})
    np.testing.assert_array_equal(SeasonalNaive(time="t").fit(None, grid).predict(grid), y)
    model = BayesianTensorLSSVR(time=0, n_sweeps=3).fit(np.c_[codes], y)
    forecast = model.forecast(1)["mean"]
    assert forecast["time"] == np.datetime64("2022-01-01")
    np.testing.assert_allclose(model.predict([[202201]]), forecast)


@pytest.mark.parametrize(
    ("codes", "complaint"),
    [
        (range(202201, 202211), "2022-01, 2022-W01"),
        ([year * 100 + quarter for year in (2021, 2022) for quarter in (1, 2, 3, 4)], "may be months, weeks or"),
        ([*range(202140, 202154), 202201], "202153 is none"),
        ([*range(202101, 202113), *range(202201, 202214)], "202213 is none"),
        (["2021-W52", "2021-W53"], "2021-W53"),
    ],
)
def test_doubtful_codes_are_refused(codes, complaint):
    with pytest.raises(ValueError, match=complaint):
        fitted(list(codes))


@pytest.mark.parametrize("numbers", [range(1990, 2020), range(200_000, 200_030), range(199_990, 200_400)])
@pytest.mark.filterwarnings("error")
def test_other_numbers_stay_numbers(numbers):
    assert list(fitted(list(numbers))._schema.clock.times) == list(numbers)


SPELLINGS = {
    "zoned": lambda times: times,
    "text": lambda times: [one.isoformat() for one in times],
    "objects": lambda times: pd.Series([dt.datetime.fromisoformat(one.isoformat()) for one in times], dtype=object),
}


@pytest.mark.parametrize("start", ["2024-06-01", "2024-10-29"])
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.filterwarnings("error")
def test_one_instant_is_one_time(spelling, start):
    times = pd.date_range(start, periods=240, freq="h", tz="America/New_York")
    model = fitted(SPELLINGS[spelling](times), times.hour.to_numpy(float))
    for spell in SPELLINGS.values():
        for zone in ("America/New_York", "UTC", "Asia/Kolkata"):
            np.testing.assert_array_equal(predicted(model, spell(times.tz_convert(zone))), times.hour)
    np.testing.assert_array_equal(predicted(model, times.tz_localize(None)), times.hour)


def test_offsets_that_change_go_on_changing_in_a_saved_model(tmp_path):
    days = pd.date_range("2024-03-01", periods=260, tz="Europe/Paris")
    X = pd.DataFrame({"t": SPELLINGS["text"](days[:60])})
    BayesianTensorLSSVR(time="t").fit(X, np.random.default_rng(0).normal(size=60)).save(tmp_path / "model.nc")
    assert list(load(tmp_path / "model.nc").forecast(200).indexes["t"]) == list(days[60:])


def test_offsets_that_leave_the_wall_clock_open_are_pointed_out():
    with pytest.warns(UserWarning, match="no one zone"):
        fitted(["2024-01-01T00:00+01:00", "2024-01-01T00:00-05:00", "2024-01-02T00:00+01:00"])
    with pytest.warns(UserWarning, match="clocks have changed"):
        predicted(fitted(DAYS.strftime("%Y-%m-%dT00:00+01:00")), ["2024-06-01T00:00+02:00"])
    with pytest.warns(UserWarning, match="no zone in training"):
        predicted(fitted(DAYS), DAYS.tz_localize("Asia/Tokyo"))


@pytest.mark.parametrize("typos", [["1900-01-01"], ["9999-12-01"], ["2109-08-01", "1970-01-01", "9999-12-01"]])
def test_a_far_date_is_refused_with_its_row(typos):
    X, y = pd.DataFrame({"t": MONTHS}, 100 + np.arange(36)), np.arange(36.0)
    X.iloc[7 : 7 + len(typos), 0] = np.array(typos, "M8[s]")
    for call in (SeasonalNaive(time="t").fit, lambda X, y: compare(X, y, time="t")):
        with pytest.raises(ValueError, match=f"{typos[0]} in row 107.*2019-01-01 to 2021-12-01.* {len(typos)} row"):
            call(X, y)
    y[7 : 7 + len(typos)] = np.nan
    SeasonalNaive(time="t").fit(X, y)


@pytest.mark.parametrize(("typo", "start", "step"), [("1970-01-01", "2005", "MS"), ("1900-01-01", "1980", "QS")])
def test_a_placeholder_is_far_even_from_a_long_history(typo, start, step):
    with pytest.raises(ValueError, match=f"{typo} in row"):
        fitted(pd.date_range(start, "2024", freq=step).append(pd.DatetimeIndex([typo])))


def test_uneven_times_are_accepted():
    fitted(DAYS.append(DAYS + pd.Timedelta(days=3650)))
    fitted(DAYS[0] + pd.to_timedelta(2 ** np.arange(12), "D"))
    with pytest.warns(UserWarning, match="9999 in row 20"):
        fitted([*range(2000, 2020), 9999])
