"""Totals: the sums of the predictions, between bounds from joint draws."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from tlmtl import BayesianTensorLSSVR
from tlmtl.data import totals as module


@pytest.fixture(scope="module")
def shops():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"shop": rng.choice(list("pqrs"), 200), "x": rng.normal(size=200), "days": rng.integers(1, 8, 200)}
    )
    y = rng.poisson(X["days"] * np.exp(1 + 0.3 * X["x"]))
    model = BayesianTensorLSSVR("shop", likelihood="count", kernel="linear").fit(X, y, exposure="days")
    return model, X[:40].assign(region=np.where(X["shop"][:40] < "r", "west", "east"), week=np.arange(40) // 30)


@pytest.mark.parametrize("by", ["region", ["week", "shop"]])
def test_totals_are_sums_of_predictions_and_of_joint_draws(shops, by):
    model, X = shops
    totals = model.predict_totals(X, by, level=0.8, n_draws=200, random_state=1)
    expected = X.assign(mean=model.predict(X)).groupby(by)["mean"].sum()
    pd.testing.assert_series_equal(totals["mean"], expected, rtol=1e-13, check_index_type=False)
    sums = model.predict_draws(X, 200, random_state=1).T.groupby([X[name] for name in np.atleast_1d(by)]).sum()
    np.testing.assert_array_equal(totals[["lower", "upper"]], np.quantile(sums, [0.1, 0.9], 1, method="inverted_cdf").T)


def test_one_total_one_answer_and_any_table(shops):
    model, X = shops
    total = model.predict_totals(X, exposure=2)
    assert total["mean"].item() == pytest.approx(2 * model.predict(X, exposure=1).sum())
    pd.testing.assert_frame_equal(model.predict_totals(pl.DataFrame(X.to_dict("list")), exposure=2), total)
    pd.testing.assert_frame_equal(model.predict_totals(X.set_index("week"), "week"), model.predict_totals(X, "week"))
    assert model.predict_totals(X[:0], "week").empty


def test_many_rows_are_drawn_in_batches(shops, monkeypatch):
    model, X = shops
    whole = model.predict_totals(X)
    monkeypatch.setattr(module, "_MAX_VALUES", 1)
    width = (whole["upper"] - whole["lower"]).item()
    np.testing.assert_allclose(model.predict_totals(X), whole, atol=0.15 * width)  # 5 standard errors


def test_rows_that_share_an_unknown_effect_widen_their_total():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": np.repeat(np.arange(30), 6), "x": rng.normal(size=180)})
    y = 3 * rng.normal(size=30)[X["shop"]] + rng.normal(size=180)
    model = BayesianTensorLSSVR("shop", kernel="linear", on_unseen="ignore").fit(X, y)
    new = pd.DataFrame({"shop": [99] * 25 + list(range(100, 125)), "x": rng.normal(size=50)})
    totals = model.predict_totals(new.assign(shared=new["shop"] == 99), "shared")
    apart, shared = totals["upper"] - totals["lower"]
    assert 3.5 < shared / apart < 6  # √((25² · 9 + 25) / (25 · 10)) = 4.7


def test_a_grid_and_a_wide_target():
    rng = np.random.default_rng(0)
    coords = {"month": pd.date_range("2021", periods=20, freq="MS"), "store": ["b", "a", "c"]}
    sales = xr.DataArray(rng.normal(5, 1, (20, 3)), coords)
    model = BayesianTensorLSSVR(time="month").fit(None, sales)
    future = model.forecast(3)["mean"].assign_coords(region=("store", ["n", "s", "n"]))
    totals = model.predict_totals(future, ["month", "region"], n_draws=40)
    np.testing.assert_allclose(totals["mean"], future.groupby("region").sum().transpose("month", "region"))
    assert model.predict_totals(future, n_draws=40)["mean"].item() == pytest.approx(future.sum().item())

    X = pd.DataFrame({"x": rng.normal(size=20)})
    model = BayesianTensorLSSVR(kernel="linear").fit(X, sales.to_pandas().reset_index(drop=True))
    np.testing.assert_allclose(
        model.predict_totals(X, "store", n_draws=40)["mean"], model.predict(X).sum().sort_index()
    )


def test_mistakes(shops):
    model, X = shops
    for arguments, complaint in [
        ({"by": "regoin"}, "Did you mean 'region'"),
        ({"by": ["week", "week"]}, "different columns"),
        ({"by": X["x"]}, "names of"),
        ({"level": 90}, "level must be"),
        ({"n_draws": 0}, "n_draws must be"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            model.predict_totals(X, **arguments)
    with pytest.raises(ValueError, match="missing"):
        model.predict_totals(X.assign(region=X["region"].shift()), "region")
