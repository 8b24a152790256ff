"""xarray objects as climate data comes: other calendars, fills, Datasets, and coordinates beside the labels."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, load
from tlmtl.data.features import as_days
from tlmtl.evaluation import rmse, train_test_split

pytestmark = pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.ConvergenceWarning")

YEARS = {"noleap": 365, "all_leap": 366, "360_day": 360, "julian": 365, "standard": 365, "proleptic_gregorian": 365}
RNG = np.random.default_rng(0)
X = xr.DataArray(RNG.normal(size=(12, 2)), {"time": np.arange(12), "feature": ["a", "b"]})
SITES = xr.DataArray([1.0, 3.0, 2.0], {"site": ["q", "p", "r"], "lat": ("site", [50, 60, 70], {"units": "°N"})}, "site")
Y = (X.sel(feature="a", drop=True) * SITES).assign_coords(height=2.0).assign_attrs(units="K", actual_range=[-9, 9])


def paper(tasks=None, **options):
    return TensorLSSVR(tasks, kernel="linear", C=1e4, n_init=1, max_iter=10, random_state=0, **options)


def bayesian(tasks=None):
    return BayesianTensorLSSVR(tasks, kernel="linear", n_sweeps=6, n_draws=2, random_state=0)


def reloaded(model, folder):
    model.save(folder / "model.nc")
    return load(folder / "model.nc")


def dates(calendar, periods=12, start="2001-02-24"):
    return xr.date_range(start, periods=periods, calendar=calendar, use_cftime=True)


@pytest.mark.parametrize("calendar", YEARS)
def test_dates_are_days_in_their_own_calendar(calendar, tmp_path):
    column = pd.Series([None, cftime.datetime(1971, 1, 2, 6, calendar=calendar)])
    own = None if calendar in ("standard", "proleptic_gregorian") else calendar
    np.testing.assert_array_equal(as_days(column, own), [np.nan, YEARS[calendar] + 1.25])

    days = xr.Dataset({"when": ("s", np.asarray(dates(calendar, 40)))})
    model = reloaded(paper().fit(days.isel(s=slice(30)), xr.DataArray(np.arange(30.0), dims="s")), tmp_path)
    np.testing.assert_allclose(model.predict(days), np.arange(40), atol=0.01)
    np.testing.assert_allclose(model.predict(days.to_dataframe()), np.arange(40), atol=0.01)
    for same_day in pd.Timestamp("2001-02-26"), "2001-02-26", cftime.DatetimeNoLeap(2001, 2, 26):
        assert model.predict(pd.DataFrame({"when": [same_day]})).item() == pytest.approx(2, abs=0.01)


def test_a_date_that_the_training_calendar_lacks_is_refused():
    model = paper().fit(pd.DataFrame({"when": dates("noleap")}), np.arange(12.0))
    with pytest.raises(ValueError, match=r"'when'.* noleap calendar has no 2001-02-30"):
        model.predict(pd.DataFrame({"when": [cftime.Datetime360Day(2001, 2, 30)]}))


@pytest.mark.parametrize("calendar", YEARS)
def test_dates_serve_as_labels_and_groups_and_are_saved(calendar, tmp_path):
    y = Y.assign_coords(time=dates(calendar))
    features = xr.concat([y, y**2], pd.Index(["a", "b"], name="feature"))
    by_site = paper("site").fit(features, y)  # the times are its groups
    xr.testing.assert_identical(reloaded(by_site, tmp_path).predict(features), by_site.predict(features))

    by_time = reloaded(bayesian().fit(None, y[::-1]), tmp_path)
    assert by_time.factors_["time"].indexes["time"].equals(y.indexes["time"])
    assert by_time.predict(None).indexes["time"].calendar == calendar
    assert by_time.predict(None).sel(time="2001-02-25").sizes["time"] == 1


@pytest.mark.parametrize("other", [dates("360_day", 3), dates("standard", 3), pd.date_range("2001-02-24", periods=3)])
def test_a_date_is_the_same_label_in_another_calendar(other):
    table = pd.DataFrame({"day": np.repeat(dates("noleap", 3), 2), "x": np.arange(6.0)})
    model = paper("day").fit(table, table["x"])
    np.testing.assert_array_equal(model.predict(table.assign(day=np.repeat(other, 2))), model.predict(table))
    features, y = X[:3].assign_coords(time=dates("noleap", 3)), Y[:3].assign_coords(time=other)
    xr.testing.assert_equal(paper().fit(features, y).coef_, paper().fit(X[:3], Y[:3]).coef_)


def test_fills_and_packing_are_decoded_in_fit_predict_and_score():
    y = Y.round(2).where(Y["time"] != 3)
    packed = ((y - 1) * 100).round().fillna(-999).astype(np.int16)
    packed.attrs = {"scale_factor": 0.01, "add_offset": 1.0, "_FillValue": np.int16(-999), "units": "K"}
    halves = (2 * X).assign_attrs(scale_factor=0.5)
    expected = paper().fit(X, y)
    for features, target in (
        (halves, packed),
        (halves.to_dataset("feature").map(_halved), y.fillna(9.969209968386869e36)),
    ):
        model = paper().fit(features, target)
        xr.testing.assert_allclose(model.predict(features), expected.predict(X))
        assert model.predict(features).attrs == {"units": "K"}
        assert model.score(features, target) == pytest.approx(expected.score(X, y))


def _halved(array):
    return array.assign_attrs(scale_factor=0.5)


@pytest.mark.parametrize("features", [X, X.to_dataset("feature"), X.to_pandas(), X.to_numpy()])
def test_a_dataset_is_scored_by_its_variables_names(features):
    y = Y.drop_vars("lat").to_dataset("site")
    model = paper().fit(features, y)
    assert model.score(features, y) > 0.999
    assert model.score(features, y[["r", "p", "q"]]) > 0.999
    assert model.score(features, y[["r"]]) > 0.999
    assert model.score(features, y.rename(p="q", q="p")) < 0.9
    assert paper().fit(features, Y).score(features, Y.sortby("site").T) > 0.999


def test_datasets_in_metrics_and_without_features():
    y = xr.Dataset({"t": Y, "p": -Y})
    assert rmse(y, y[["p", "t"]] + 2) == pytest.approx(2)
    assert paper().fit(X, Y).score(X, y[["t"]]) > 0.999
    model = bayesian().fit(None, y)
    assert model.score(None, y[["p", "t"]]) == pytest.approx(model.score(None, y.to_dataarray("task")))
    assert train_test_split(X, y, random_state=0)[3].sizes["task"] == 2


def test_predictions_carry_the_coordinates_and_units_of_y(tmp_path):
    y = Y.assign_coords(name=("site", ["Quay", "Pier", "Reef"]), since=("site", dates("noleap", 3).values))
    y["site"].attrs["long_name"] = "station"
    for model in paper().fit(X, y), reloaded(bayesian().fit(X, y), tmp_path):
        predicted = model.predict(X)
        xr.testing.assert_identical(predicted.coords.to_dataset(), y.coords.to_dataset())
        assert predicted.attrs == {"units": "K"}
    lower, _ = model.predict_interval(X)
    assert (lower["lat"].values.tolist(), lower.attrs) == ([50, 60, 70], {"units": "K"})


def test_coordinates_follow_their_labels(tmp_path):
    model = paper(on_unseen="ignore").fit(X, Y.isel(site=[0, 1]))
    asked = X.expand_dims(site=["r", "p", "q"])
    np.testing.assert_array_equal(model.predict(asked)["lat"], [np.nan, 60, 50])
    model = reloaded(model.add_tasks(X, Y.isel(site=[2])), tmp_path)
    np.testing.assert_array_equal(model.predict(asked)["lat"], [70, 60, 50])
    assert model.predict(asked.assign_coords(lat=("site", [1, 2, 3])))["lat"].values.tolist() == [1, 2, 3]


def test_a_curvilinear_grid_keeps_its_latitudes_even_on_partitions(tmp_path):
    field = xr.DataArray(RNG.normal(size=(2, 3)), {"lat": (("row", "column"), RNG.random((2, 3)))}, ("row", "column"))
    y = (X.sel(feature="a", drop=True) * field).assign_attrs(units="K")
    xr.testing.assert_identical(reloaded(paper().fit(X, y), tmp_path).predict(X)["lat"], y["lat"])
    lazy = paper().fit(X.chunk(time=6), y.chunk(time=6, column=2)).predict(X.chunk(time=6))
    xr.testing.assert_identical(lazy["lat"], y["lat"])
    assert lazy.compute().attrs == {"units": "K"}


def test_a_coordinate_that_no_file_could_hold_does_not_stop_a_save(tmp_path):
    y = Y.assign_coords(shape=("site", [object()] * 3))
    assert set(reloaded(paper().fit(X, y), tmp_path).predict(X).coords) == set(Y.coords)
