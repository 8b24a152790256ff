import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import r2_score, root_mean_squared_error

from tlmtl.evaluation import correlation, q2, r2, rmse, scores


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    coords = {"shop": np.arange(12), "consumer": ["c", "a", "b"], "aspect": ["service", "food"]}
    true = xr.DataArray(3 + rng.normal(size=(12, 3, 2)), coords)
    return true.where(rng.random(true.shape) > 0.2), true + rng.normal(size=true.shape)


def reference(true, pred, weight=None):
    true, pred = np.ravel(true), np.ravel(pred)
    seen = ~np.isnan(true)
    weight = np.ones(seen.sum()) if weight is None else np.ravel(weight)[seen]
    true, pred = true[seen], pred[seen]
    covariance = np.cov(true, pred, aweights=weight)
    return [
        root_mean_squared_error(true, pred, sample_weight=weight),
        1 - weight @ (true - pred) ** 2 / (weight @ true**2),
        r2_score(true, pred, sample_weight=weight),
        covariance[0, 1] / np.sqrt(covariance.diagonal().prod()),
    ]


def test_overall_metrics_align_by_label(case):
    true, pred = case
    weight = 1.0 + true.shop
    shuffled = pred.T.sortby("consumer").isel(shop=slice(None, None, -1))
    found = [metric(true, shuffled, sample_weight=weight) for metric in (rmse, q2, r2, correlation)]
    assert all(type(value) is float for value in found)
    np.testing.assert_allclose(found, reference(true, pred, weight.broadcast_like(true)))
    np.testing.assert_allclose(scores(true.values, pred.values), reference(true, pred))


def test_per_label_and_per_task(case):
    true, pred = case
    per_task = scores(true, pred, by=["aspect", "consumer"])
    assert per_task.dims == ("metric", "aspect", "consumer")
    assert list(per_task["consumer"]) == ["c", "a", "b"]
    task = {"consumer": "a", "aspect": "food"}
    np.testing.assert_allclose(per_task.sel(task), reference(true.sel(task), pred.sel(task)))
    assert per_task["n_observed"].sel(task) == true.sel(task).count()
    xr.testing.assert_allclose(
        rmse(true, pred, by="consumer").drop_vars("n_observed"), ((true - pred) ** 2).mean(["shop", "aspect"]) ** 0.5
    )


def test_tables_score_like_the_grid(case):
    true, pred = case
    tasks = ["consumer", "aspect"]
    wanted = scores(true, pred, by=tasks).sortby(tasks)
    xr.testing.assert_allclose(scores(true.to_series(), pred.to_series()[::-1], by=tasks), wanted)
    rows = true.to_dataframe("y").reset_index()
    xr.testing.assert_allclose(scores(rows["y"], pred.values.ravel(), by=rows[tasks][::-1]), wanted)
    wide_true, wide_pred = (array.sel(aspect="food").to_pandas() for array in case)
    found = scores(wide_true, wide_pred.iloc[:, ::-1], by="consumer")
    np.testing.assert_allclose(found, scores(true, pred, by=tasks).sel(aspect="food"))


def test_a_selected_slice_is_matched_by_its_label(case):
    true, pred = case
    assert rmse(true.sel(aspect="food"), pred) == rmse(true.sel(aspect="food"), pred.sel(aspect="food"))
    with pytest.raises(ValueError, match=r"lacks the label.*'service'"):
        rmse(true, pred.sel(aspect="food"))


def test_undefined_values_are_nan():
    true = pd.Series([0.1, 0.1, 0.1, np.nan, 0.0])
    found = scores(true, [0.1, 0.2, 0.3, np.nan, 1.0], by={"t": list("aaabc")})
    np.testing.assert_array_equal(found.isnull().T, [[0, 0, 1, 1], [1, 1, 1, 1], [0, 1, 1, 1]])


def test_bad_input_is_named(case):
    true, pred = case
    for arguments, by, message in [
        ((true, pred), "aspects", "Did you mean 'aspect'"),
        ((np.ones(3), np.ones(3)), "site", r"by=X\[tasks\]"),
        ((true, pred[1:]), None, "'shop' lacks"),
        ((true, pred * np.nan), None, "y_pred is NaN"),
        ((true * np.nan, pred), None, "nothing to score"),
        ((np.ones((3, 3)), np.ones(3)), None, "y_pred has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            scores(*arguments, by=by)
