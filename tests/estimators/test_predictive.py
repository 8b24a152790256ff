"""Quantiles, densities and joint draws: their agreement with each other, and their forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from target_cases import QUICK, TASKS, drawn, planted

from tlmtl import BayesianTensorLSSVR
from tlmtl.estimators import bayesian
from tlmtl.posterior.simulation import keyed_normals

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module", params=["normal", "count", "positive"])
def model(request):
    X, eta, rng = planted(900, n_shops=30)
    model = BayesianTensorLSSVR(TASKS, likelihood=request.param, on_unseen="ignore", **QUICK)
    return model.fit(X, drawn(request.param, 4 * np.exp(eta), rng))


NEW = pd.DataFrame({"x": [0.1, 1.0, 0.1, 0.5], "shop": ["s1", "new", "other", "new"], "item": [0, 1, 1, 1]})


def test_draws_have_the_predictives_moments_and_quantiles(model):
    draws, (mean, std) = model.predict_draws(NEW, 20_000, random_state=0), model.predict(NEW, return_std=True)
    np.testing.assert_allclose([draws.mean(), draws.std()], [mean, std], rtol=0.08)
    np.testing.assert_allclose(
        draws.quantile([0.6, 0.9]).T,
        model.predict_quantiles(NEW, [0.6, 0.9]),
        rtol=0.05,
        atol=model.likelihood == "count",
    )
    np.testing.assert_allclose(model.predict_draws(NEW, 4000, False, 0).mean(), mean, rtol=0.04)


def test_the_rows_of_a_new_label_share_its_draws_and_other_labels_do_not(model):
    correlation = model.predict_draws(NEW, 2000, noise=False, random_state=0).corr("spearman")
    assert correlation.loc[1, 3] > 0.85
    assert abs(correlation.loc[1, 2]) < 0.15


def test_blocks_do_not_part_a_labels_rows(model, monkeypatch):
    whole = model.predict_draws(NEW, 100, noise=False, random_state=0)
    monkeypatch.setattr(bayesian, "BLOCK_CELLS", 1)
    np.testing.assert_allclose(model.predict_draws(NEW, 100, noise=False, random_state=0), whole, rtol=1e-5)


def test_the_density_sums_to_the_quantiles_probability(model):
    row = NEW[1:2]
    upper = model.predict_quantiles(row, 0.8).iloc[0, 0]
    if model.likelihood == "count":
        mass = np.exp(model.log_density(row.loc[[1] * int(upper + 1)], np.arange(upper + 1))).to_numpy().cumsum()
        assert mass[-2] < 0.8 <= mass[-1]
        return
    y = np.linspace(0 if model.likelihood == "positive" else -9, upper, 4001)
    density = np.exp(model.log_density(row.loc[[1] * len(y)], y)).to_numpy()
    assert density[0] + np.trapezoid(density[1:], y[1:]) == pytest.approx(0.8, abs=0.002)


def test_the_density_matches_y_by_label_and_keeps_its_gaps(model):
    y = pd.Series([1.0, np.nan, 3, 2])
    found = model.log_density(NEW, y[::-1])
    np.testing.assert_allclose(found, model.log_density(NEW, y.to_numpy()))
    assert found.isna().tolist() == [False, True, False, False]


def test_a_new_labels_total_lies_in_its_interval(model):
    X, eta, rng = planted(6000, seed=3, n_shops=1)
    shop = np.arange(6000) // 20
    known = np.random.default_rng(99).normal(0, 0.5, 30)
    eta = eta - known[0] + rng.normal(known.mean(), known.std(ddof=1), 300)[shop]
    totals = np.bincount(shop, drawn(model.likelihood, 4 * np.exp(eta), rng))
    draws = model.predict_draws(X.assign(shop=shop), 200, random_state=0).T.groupby(shop).sum()
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
    assert 0.82 < np.mean((lower <= totals) & (totals <= upper)) < 0.97


def test_keyed_normals_are_standard_and_independent():
    values = keyed_normals(np.arange(-5000, 5000)[:, None], (2, 2), 7).reshape(-1, 4)
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(np.c_[values[1:], values[:-1]].T), np.eye(8), atol=0.04)


@pytest.mark.parametrize("form", ["xarray", "wide", "array"])
def test_the_added_axis_in_each_form(form):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=30)}).rename_axis("day")
    y = pd.DataFrame(X.values * [1, -2] + rng.normal(size=(30, 2)), X.index, pd.Index(["b", "a"], name="kind"))
    X, y = {"xarray": (X.to_xarray(), xr.DataArray(y)), "wide": (X, y), "array": (X.values, y.values)}[form]
    model = BayesianTensorLSSVR(**QUICK).fit(X, y)
    quantiles, draws = model.predict_quantiles(X, [0.1, 0.5, 0.7]), model.predict_draws(X, 400, False, 0)
    mean, std = map(np.asarray, model.predict(X, return_std=True))
    np.testing.assert_allclose(np.reshape(np.asarray(quantiles), (30, 2, 3))[..., 1], mean)
    values = np.reshape(np.asarray(draws), (400, 30, 2))
    assert (np.abs(values.mean(axis=0) - mean) < 4 * stats.sem(values)).all()
    np.testing.assert_allclose(model.log_density(X, y), stats.norm.logpdf(y, mean, std))
    if form == "xarray":
        assert (quantiles.dims, draws.dims) == (("day", "kind", "quantile"), ("draw", "day", "kind"))
    if form == "wide":
        assert (quantiles.columns[1], draws.columns[1]) == (("b", 0.5), (0, "a"))


@pytest.mark.parametrize("quantiles", [[], [0, 0.5], [50], "median"])
def test_bad_quantiles_are_refused(model, quantiles):
    with pytest.raises(ValueError, match="quantiles must be probabilities"):
        model.predict_quantiles(NEW, quantiles)
