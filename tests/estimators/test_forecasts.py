"""`time=` and `forecast`, and validation that respects time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.model_selection import cross_val_score

import tlmtl
from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR, inspection
from tlmtl.baselines import SeasonalNaive
from tlmtl.evaluation import RollingOrigin, compare

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

TASKS, MONTHS = ["shop", "item"], pd.date_range("2018-01-31", periods=72, freq="ME", name="month")
MONTH = xr.DataArray(np.arange(72), [MONTHS])
SHOP, ITEM = xr.DataArray([1.0, 2, 3, 5], {"shop": list("abcd")}), xr.DataArray([1.0, -0.5, 2], {"item": [1, 2, 3]})
TRUTH = (SHOP * (10 + 0.1 * MONTH + ITEM * np.sin(2 * np.pi * MONTH / 12))).transpose("month", *TASKS).rename("sales")
Y = TRUTH + 0.3 * SHOP * TRUTH.copy(data=np.random.default_rng(0).normal(size=TRUTH.shape))
TABLE = Y.to_series().rename("sales").reset_index()
PAST = TABLE[TABLE["month"] < MONTHS[60]]


def model(tasks=TASKS, time="month", **more):
    return BayesianTensorLSSVR(tasks, time=time, **{"n_sweeps": 50, "random_state": 0} | more)


def fit(table, **more):
    return model(**more).fit(table.drop(columns="sales"), table["sales"])


def error(predicted):
    """In units of the noise."""
    return float(np.sqrt((((predicted - TRUTH) / (0.3 * SHOP)) ** 2).mean()))


@pytest.fixture(scope="module")
def fitted():
    return fit(PAST)


def test_it_continues_the_trend_and_the_season(fitted):
    forecast = fitted.forecast(12)
    assert forecast["mean"].dims == ("month", *TASKS)
    assert list(forecast.indexes["month"]) == list(MONTHS[60:])
    assert error(forecast["mean"]) < 0.5
    assert 0.83 < ((forecast["lower"] < Y) & (forecast["upper"] > Y)).mean() < 0.98
    width = (far := fitted.forecast(120))["upper"] - far["lower"]
    assert (width[-1] > width[0]).all()
    new = TABLE[len(PAST) :]
    np.testing.assert_allclose(fitted.predict(new), forecast["mean"].to_numpy().ravel())


def test_a_forecasts_labels_ask_a_model_of_a_table_for_those_cells(fitted):
    mean = fitted.forecast(3)["mean"]
    xr.testing.assert_allclose(fitted.predict(mean).transpose(*mean.dims), mean)


def test_periods_as_a_coordinate_and_a_combination_without_history():
    y = Y[:30].assign_coords(month=MONTHS[:30].to_period("M")).where((SHOP < 5) | (ITEM > 0))
    forecast = model(None, n_sweeps=8).fit(None, y).forecast(2)
    assert list(forecast.indexes["month"]) == list(MONTHS[30:32].to_period("M"))
    assert list(forecast["has_history"].to_series().loc[lambda seen: ~seen].index) == [("d", 2)]


def test_row_order_changes_nothing(fitted):
    xr.testing.assert_allclose(fit(PAST.sample(frac=1, random_state=0)).forecast(3), fitted.forecast(3))


@pytest.mark.parametrize("form", ["grid", "features", "index", "wide", "text", "periods", "array"])
def test_every_form(form):
    X, y, made = PAST.drop(columns="sales"), PAST["sales"], model()
    if form in ("grid", "features"):
        X, y = (xr.DataArray(np.ones((72, 1)), [MONTHS, ("feature", ["one"])]) if form == "features" else None), Y[:60]
        made = model(None).fit(X, y)
        assert error(made.predict(Y[60:] if X is None else X[60:])) < 0.5
        assert X is not None or made.score(None, Y[60:]) > 0.99
        return
    if form == "wide":
        y = y.set_axis(pd.MultiIndex.from_frame(X)).unstack("item")
        X, made = y[[]], model("shop")
    X = {
        "index": lambda: X.set_index("month"),
        "text": lambda: X.assign(month=X["month"].astype(str)),
        "periods": lambda: X.assign(month=X["month"].dt.to_period("M")),
        "array": lambda: np.indices(Y[:60].shape).reshape(3, -1).T[:, [1, 0, 2]],
    }.get(form, lambda: X)()
    made = model([0, 2], 1, period=12) if form == "array" else made
    mean = made.fit(X, y if form == "wide" else y.to_numpy()).forecast(12)["mean"]
    assert error(TRUTH[60:].copy(data=mean)) < 0.5


def test_gaps_late_starts_early_ends_and_repeats():
    rows = PAST[np.random.default_rng(0).random(len(PAST)) < 0.7]
    rows = rows[~((rows["shop"] == "b") & (rows["item"] == 3) & (rows["month"] < MONTHS[53]))]
    rows = rows[~((rows["shop"] == "c") & (rows["item"] == 1) & (rows["month"] > MONTHS[30]))]
    again = (2 * TRUTH - Y).to_series().rename("sales").reset_index().loc[rows.index[:40]]  # with other noise
    found = fit(pd.concat([rows, again], ignore_index=True))
    predicted = Y.copy(data=found.predict(TABLE).to_numpy().reshape(Y.shape))
    start, end = (rows.groupby(TASKS)["month"].agg(how).to_xarray() for how in ("min", "max"))
    assert error(predicted.where((start <= Y["month"]) & (Y["month"] <= end))) < 0.5
    for shop, item in [("b", 3), ("c", 1)]:  # they borrow their season and their trend
        assert error(predicted.sel(shop=[shop], item=[item])[60:]) < 1.5


def test_a_single_series_keeps_the_wall_clock_over_a_change_of_the_clocks():
    hours = pd.date_range("2024-03-15", "2024-04-02", freq="h", tz="Europe/Paris")
    y = 5.0 * (hours.hour == 8) + 0.1 * np.random.default_rng(0).normal(size=len(hours))
    found = model(None, "at").fit(pd.DataFrame({"at": hours[:-72]}), y[:-72])
    forecast = found.forecast(72)["mean"]
    assert list(forecast.indexes["at"]) == list(hours[-72:])
    assert np.abs(forecast - y[-72:]).max() < 0.6
    np.testing.assert_allclose(found.predict(pd.DataFrame({"at": hours[-72:].tz_convert("UTC")})), forecast)
    np.testing.assert_allclose(found.predict(pd.DataFrame({"at": hours[-72:].astype(str)})), forecast)


def test_a_constant_series_forecasts_its_constant():
    np.testing.assert_allclose(fit(PAST.assign(sales=7.0)).forecast(9).to_dataarray(), 7, atol=1e-3)
    rows = PAST.assign(sales=PAST["sales"].mask((PAST["shop"] == "b") & (PAST["item"] == 2), 7.0))
    np.testing.assert_allclose(fit(rows).forecast(9)["mean"].sel(shop="b", item=2), 7, atol=0.02)


def test_series_without_noise_are_continued():
    forecast = model(None, n_sweeps="auto").fit(None, TRUTH[:60]).forecast(12)
    assert error(forecast["mean"]) < 0.1


def test_the_sum_of_a_random_walks_future_has_an_honest_interval():
    y = xr.DataArray(
        np.random.default_rng(0).normal(size=(50, 200)).cumsum(axis=0), {"day": range(50), "id": range(200)}
    )
    draws = model(None, "day").fit(None, y[:40]).predict_draws(y[40:], 400, random_state=0).sum("day")
    lower, upper = draws.quantile([0.05, 0.95], "draw")
    assert 0.84 < ((lower < y[40:].sum("day")) & (y[40:].sum("day") < upper)).mean() < 0.96


def test_counts_and_classes():
    counts = TRUTH.copy(data=np.random.default_rng(0).poisson(TRUTH))[:60]
    forecast = model(None, likelihood="count", n_sweeps=80).fit(None, counts).forecast(12)
    assert np.abs(np.log(forecast["mean"] / TRUTH)).mean() < 0.08
    is_high = np.sign(ITEM) * (Y / SHOP - 10 - 0.1 * MONTH) > 0.2
    is_high = is_high.transpose("month", ...)
    classifier = BayesianTensorLSSVC(time="month", n_sweeps=50, random_state=0).fit(None, is_high[:60])
    assert classifier.score(None, is_high[60:]) > 0.8


def test_it_is_saved_and_takes_a_new_series(fitted, tmp_path):
    fitted.save(tmp_path / "model.nc")
    loaded = tlmtl.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.forecast(12), fitted.forecast(12))
    new = PAST[(PAST["shop"] == "c") & (PAST["month"] > MONTHS[40])].assign(shop="bb")
    forecast = loaded.add_tasks(new.drop(columns="sales"), new["sales"]).forecast(12)
    xr.testing.assert_allclose(forecast.drop_sel(shop="bb"), fitted.forecast(12))
    naive = Y[60:].copy(data=Y[48:60]).sel(shop=["c"])
    assert error(forecast["mean"].sel(shop=["bb"]).assign_coords(shop=["c"])) < 0.5 * error(naive)


def test_chains_and_backends(backend):
    rows = PAST[PAST["shop"] < "c"]
    assert error(fit(rows, n_chains=1 + (backend == "numpy"), n_sweeps=30).forecast(6)["mean"]) < 0.7


def test_other_features_need_predict():
    price = np.random.default_rng(1).normal(size=len(TABLE))
    rows = TABLE.assign(price=price, sales=TABLE["sales"] - 3 * price)
    found = fit(rows[: len(PAST)], n_landmarks=50)
    assert error(Y.copy(data=(found.predict(rows) + 3 * price).to_numpy().reshape(Y.shape))[60:]) < 0.7
    with pytest.raises(ValueError, match=r"'price'\. Call predict"):
        found.forecast(3)


def test_without_time_later_dates_get_one_warning():
    found = fit(PAST, time=None, n_sweeps=6)
    found.predict(PAST)
    with pytest.warns(UserWarning, match="fit with time='month'") as caught:
        found.predict_interval(TABLE)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="without `time`"):
        found.forecast(1)


@pytest.mark.parametrize(
    ("month", "settings", "message"),
    [
        ("spring", {}, "text that is not a date.*'spring'"),
        (PAST["month"].mask(PAST.index == 4), {}, "is missing in some rows"),
        (MONTHS[0], {}, "only one distinct value"),
        (PAST["month"], {"time": "mnth"}, "Did you mean 'month'"),
        (PAST["month"], {"time": "shop"}, "not in `tasks`"),
        (PAST["month"], {"time": None, "period": 12}, "period needs `time`"),
    ],
)
def test_a_bad_time(month, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(PAST.assign(month=month), **settings)


def test_rolling_origins_test_only_later_times():
    rows, splitter = TABLE.sample(frac=1, random_state=0), RollingOrigin("month", n_splits=2, horizon=5)
    for origin, (train, test) in zip([62, 67], splitter.split(rows), strict=True):
        assert set(rows["month"].iloc[train]) == set(MONTHS[:origin])
        assert set(rows["month"].iloc[test]) == set(MONTHS[origin : origin + 5])
    assert (cross_val_score(SeasonalNaive(TASKS, time="month"), rows, rows["sales"], cv=splitter) > 0.9).all()
    with pytest.raises(ValueError, match="fewer splits"):
        next(RollingOrigin("month", horizon=24).split(rows))


@pytest.mark.parametrize("data", [(None, Y), (TABLE.drop(columns="sales"), TABLE["sales"])], ids=["grid", "table"])
def test_compare_scales_errors_by_the_seasonal_naive_forecast(data):
    table = compare(*data, tasks=TASKS, cv=RollingOrigin("month", n_splits=1, horizon=12), random_state=0)
    steps = np.abs(Y.values[12:] - Y.values[:-12])
    assert table.loc["SeasonalNaive", "mase"] == pytest.approx(np.mean(steps[-12:] / steps[:-12].mean(axis=0)))
    assert table["mase"].idxmin() == "BayesianTensorLSSVR"


def test_the_picture_shows_the_history_and_the_forecast_of_the_chosen_task(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = inspection.plot_forecast(fitted, 12, PAST, PAST["sales"], select={"shop": "b", "item": 3})
    history, forecast = (line.get_ydata() for line in ax.lines[:2])
    np.testing.assert_allclose(history, Y[:60].sel(shop="b", item=3))
    np.testing.assert_allclose(forecast, fitted.forecast(12)["mean"].sel(shop="b", item=3))
    pyplot.close()
