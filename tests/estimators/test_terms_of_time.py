"""Levels that jump, shocks that all series share, and seasons that are sharp or nested."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tlmtl
from tlmtl import BayesianTensorLSSVR
from tlmtl.inference import tuning

SIZE = xr.DataArray([1.0, 2, 3, 5], {"shop": list("abcd")})


def noisy(dates, shape, noise=0.03, size=SIZE):
    """The truth (time, shop), and observations of it."""
    truth = xr.DataArray(100.0 * np.asarray(shape), {"time": dates}) * size
    return truth, truth * (1 + noise * np.random.default_rng(0).normal(size=truth.shape))


def forecast(y, steps, **more):
    return BayesianTensorLSSVR(time="time", **more).fit(None, y[:-steps]).forecast(steps).transpose("time", "shop")


def test_a_departure_that_lasts_is_a_new_level():
    truth, y = noisy(pd.date_range("2023-01-02", periods=48, freq="7D"), np.ones(48))
    y[38:, 1] += 400
    np.testing.assert_allclose(forecast(y, 4)["mean"], truth[44:] + 400 * (SIZE.shop == "b"), rtol=0.1)


@pytest.mark.parametrize("likelihood", ["count", "positive"])
def test_a_launch_and_a_discontinued_item_keep_their_new_levels(likelihood):
    truth, _ = noisy(pd.date_range("2023-01-02", periods=50, freq="7D"), np.full(50, 0.2))
    live = truth.copy()
    live[:34, 0], live[30:, 2] = 0, 0
    y = live.copy(data=np.random.default_rng(0).poisson(live))
    np.testing.assert_allclose(
        (forecast(y, 4, likelihood=likelihood)["mean"] / truth).mean("time"), [1, 1, 0, 1], atol=0.3
    )


def test_a_surge_that_all_series_shared_bends_neither_the_level_nor_the_season():
    month = np.arange(60)
    usual = 1 + 0.3 * np.cos(2 * np.pi * month / 12)
    truth, y = noisy(pd.date_range("2018-01-01", periods=60, freq="MS"), usual * np.where(month // 2 == 20, 2, 1))
    np.testing.assert_allclose(forecast(y, 12)["mean"], truth[48:], rtol=0.1)


def test_shared_shocks_widen_the_interval_of_a_total():
    shape = 1 + 0.1 * np.random.default_rng(1).normal(size=120)
    size = xr.DataArray(np.ones(16), {"shop": np.arange(16)})
    _, y = noisy(np.arange(120), shape, 0.1, size)
    model = BayesianTensorLSSVR(time="time").fit(None, y)
    totals = model.predict_totals(model.forecast(1)["mean"], by="time")
    assert (totals["upper"] - totals["lower"]).item() == pytest.approx(3.29 * y.sum("shop").std().item(), rel=0.25)


@pytest.mark.parametrize(
    ("dates", "steps", "is_special"),
    [
        (pd.date_range("2020-01-06", periods=208, freq="7D"), 52, lambda dates: dates.isocalendar().week == 47),
        (pd.date_range("2022-01-01", periods=330), 62, lambda dates: dates.is_month_end),
        (
            pd.date_range("2024-03-04", periods=24 * 28, freq="h"),
            24 * 7,
            lambda dates: (dates.day_of_week > 4) & (dates.hour // 2 == 5),
        ),
    ],
    ids=["a week of the year", "the last day of the month", "two hours at weekends"],
)
def test_a_sharp_season_is_continued_and_saved(dates, steps, is_special, tmp_path):
    truth, y = noisy(dates, np.where(is_special(dates), 2.5, 1), size=SIZE[:2])
    BayesianTensorLSSVR(time="time").fit(None, y[:-steps]).save(tmp_path / "model.nc")
    model = tlmtl.load(tmp_path / "model.nc")
    np.testing.assert_allclose(model.forecast(steps)["mean"].transpose(*truth.dims), truth[-steps:], rtol=0.1)
    assert model.terms_["mean"].to_series().idxmax() in ("season", "intercept: shop")


@pytest.mark.parametrize("likelihood", ["count", "positive"])
def test_steady_growth_goes_on_under_a_log_link(likelihood):
    truth, y = noisy(np.arange(70), 0.1 * 1.1 ** np.arange(70), 0.1)
    found = forecast(y.round(), 40, likelihood=likelihood)
    assert (found["mean"].diff("time") > 0).all()
    assert ((found["lower"] < truth[30:]) & (truth[30:] < found["upper"])).all()


@pytest.mark.parametrize("likelihood", ["normal", "count", "positive"])
def test_growth_that_has_levelled_off_does_not_resume(likelihood):
    truth, y = noisy(np.arange(30), 50 / (1 + np.exp(-(np.arange(30) - 10) / 2.5)), 0.1)
    np.testing.assert_allclose(forecast(y.round(), 6, likelihood=likelihood)["mean"], truth[24:], rtol=0.35)


def test_among_few_times_the_smooth_terms_do_not_take_the_shocks_variance():
    """A total's standard deviation is known here. Ten panels average out the chance in its estimate."""
    widths, months = [], pd.date_range("2020-01-01", periods=36, freq="MS")
    for rng in map(np.random.default_rng, range(10)):
        y = xr.DataArray(rng.normal(size=(36, 1)) + 0.3 * rng.normal(size=(36, 8)), {"time": months, "shop": range(8)})
        model = BayesianTensorLSSVR(time="time", random_state=0).fit(None, y)
        totals = model.predict_totals(model.forecast(1)["mean"], by="time")
        widths.append((totals["upper"] - totals["lower"]).item())
    assert np.mean(widths) > 3.29 * np.sqrt(8**2 + 8 * 0.3**2)


@pytest.mark.parametrize("jumping", [[0], [0, 1, 2, 3], [4]], ids=["one", "all", "added"])
def test_one_jump_widens_only_the_intervals_that_another_could_fall_in(jumping):
    """One step in 60 was a jump. The next step has one with a chance of 2%, and the next 30 of 40%."""
    y = xr.DataArray(39 + np.random.default_rng(0).normal(size=(60, 5)), {"time": range(60), "shop": range(5)})
    y[-5:, jumping] += 100
    model = BayesianTensorLSSVR(time="time").fit(None, y[:, :4]).add_tasks(None, y[:, 4:])
    found = model.forecast(30).sel(shop=jumping[0])
    near, far = (found["upper"] - found["lower"])[[0, -1]]
    assert 3.29 / 2 < near < 3 * 3.29
    assert far > 100


def test_a_gap_is_in_doubt_only_if_the_level_changed_within_it():
    y = xr.DataArray(39 + np.random.default_rng(0).normal(size=(80, 5)), {"time": range(80), "shop": range(5)})
    y[50:, 0] += 100
    y[47:53, 0] = y[15:30, 0] = np.nan
    model = BayesianTensorLSSVR(time="time").fit(None, y)
    lower, upper = map(np.asarray, model.predict_interval(pd.DataFrame({"shop": 0, "time": [22, 49, 50]})))
    assert upper[0] - lower[0] < 2 * 3.29
    assert (lower[1:] < 39).all()
    assert (upper[1:] > 139).all()


@pytest.mark.parametrize("start", [40, 54])
def test_a_lone_launch_does_not_drift_back_to_its_zeros(start):
    """Without noise, since a few noisy counts can show real growth."""
    y = xr.DataArray(50 * (np.arange(60) >= start)[:, None], {"time": range(60), "shop": [0]})
    found = BayesianTensorLSSVR(time="time", likelihood="count").fit(None, y).forecast(8)["mean"]
    np.testing.assert_allclose(found, 50, rtol=0.1)


def test_a_long_panel_starts_on_some_of_its_series_and_ends_where_a_start_on_all_does(monkeypatch):
    size = xr.DataArray(np.linspace(1, 3, 24), {"shop": np.arange(24)})
    _, y = noisy(np.arange(40), 1 + 0.2 * np.sin(np.arange(40) / 5), 0.05, size)
    whole = forecast(y, 4)
    monkeypatch.setattr(tuning, "PILOT_ROWS", 100)
    monkeypatch.setattr(tuning, "PILOT_ROWS_PER_LABEL", 1)
    monkeypatch.setattr(tuning, "PILOT_SERIES", 8)
    difference = abs(forecast(y, 4)["mean"] - whole["mean"]) / (whole["upper"] - whole["lower"])
    assert 0 < difference.max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_of_a_hundred_standard_deviations_is_a_level_and_one_spike_is_not(seed):
    y = xr.DataArray(39 + np.random.default_rng(seed).normal(size=(60, 6)), {"time": range(60), "shop": range(6)})
    y[-5:, [0, 5]] += 100
    y[-3, 1] += 100
    model = BayesianTensorLSSVR(time="time").fit(None, y[:, :5]).add_tasks(None, y[:, 5:])
    np.testing.assert_allclose(model.forecast(1)["mean"].squeeze(), [139, 39, 39, 39, 39, 139], rtol=0.1)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (
            [10 * year + quarter for year in (2020, 2021, 2022) for quarter in (1, 2, 3, 4)],
            ["2023-01-01", "2023-04-01"],
        ),
        (
            pd.Timestamp("2023-01-01") + pd.to_timedelta(7 * np.cumsum([4, 4, 5] * 4), "D"),
            ["2024-01-28", "2024-02-25", "2024-03-31", "2024-04-28"],
        ),
    ],
    ids=["codes of quarters", "periods of 4, 4 and 5 weeks"],
)
@pytest.mark.filterwarnings("ignore:The time 'time' is read as quarters")
def test_a_planners_calendar_is_continued(times, following):
    model = BayesianTensorLSSVR(time="time").fit(pd.DataFrame({"time": times}), np.arange(12.0))
    assert list(model.forecast(len(following))["time"].to_index()) == list(pd.to_datetime(following))
