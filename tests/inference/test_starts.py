"""Several starts, pooled, and what a fit says about itself."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl import BayesianTensorLSSVR, load
from tlmtl.posterior.posterior import Posterior
from tlmtl.summary.diagnostics import MAX_R_HAT, diagnose, disagreement


def planted(n_rows=500):
    """A table, its target, and the shares of its variance."""
    rng = np.random.default_rng(0)
    x, store, product = rng.normal(size=(n_rows, 2)), rng.integers(12, size=n_rows), rng.integers(3, size=n_rows)
    slope = np.outer(np.linspace(0, 2, 12), [1, -1, 0.5])[store, product]
    parts = np.array([x[:, 0] * slope - x[:, 1], rng.normal(0, 1.5, 12)[store], rng.normal(size=n_rows)])
    shares = dict(zip(["intercept: store", "noise"], parts.var(1)[1:] / parts.var(1).sum(), strict=True))
    return pd.DataFrame(x, columns=["x0", "x1"]).assign(store=store, product=product), 50 + 10 * parts.sum(0), shares


X, Y, SHARES = planted()


def fitted(**settings):
    settings = {"n_chains": 3, "n_draws": 120, "n_landmarks": 30} | settings
    return BayesianTensorLSSVR(["store", "product"], **settings).fit(X, Y)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def single():
    return fitted(n_chains=1, n_draws=7)


def test_workers_change_nothing(model):
    in_parallel, rows = fitted(n_jobs=2), pd.concat([X, X.assign(x0=np.nan)])
    xr.testing.assert_allclose(in_parallel.posterior_, model.posterior_)
    np.testing.assert_allclose(*(one.predict(rows, return_std=True) for one in (in_parallel, model)), rtol=1e-6)


def test_the_starts_of_an_easy_table_agree(model, single):
    assert dict(model.posterior_["noise"].sizes) == {"chain": 3, "draw": 40}
    assert disagreement(model.diagnostics_, model.posterior_) < MAX_R_HAT
    assert model.posterior_["noise"].mean() == pytest.approx(10, rel=0.1)
    mean, std = single.predict(X, return_std=True)
    assert (np.abs(model.predict(X) - mean) < std / 10).all()


def test_one_start_has_its_draws_an_objective_that_rises_and_no_r_hat(single):
    assert single.converged_
    assert single.posterior_.sizes["draw"] == 7
    assert (single.history_["objective"].diff("sweep") >= 0).all()
    assert single.diagnostics_["r_hat"].isnull().all()


def test_where_starts_disagree_the_intervals_hold_that_and_r_hat_says_so(single):
    one = single._posterior
    other = one.with_tables(lambda table: table)
    level = next(term for term in other.terms if term.name == "level").table
    other = other.with_tables(lambda table: type(level).common(level.values[0] + 4) if table is level else table)
    cells = X[["x0", "x1"]].to_numpy()[:5], np.arange(5), X[["store", "product"]].to_numpy()[:5], None, True
    (mean, std), (pooled_mean, pooled_std) = one.predict(*cells), Posterior.pooled([one, other]).predict(*cells)
    np.testing.assert_allclose(pooled_mean, mean + 2 * one.scale, rtol=1e-6)
    np.testing.assert_allclose(pooled_std**2, std**2 + (2 * one.scale) ** 2, rtol=0.05)  # the noise follows the mean
    draws = xr.concat([single.posterior_, single.posterior_ + 100], "chain")
    assert disagreement(diagnose(draws), draws) > MAX_R_HAT


def test_the_terms_shares_sum_to_one_and_find_the_planted_ones(model):
    assert model.terms_["mean"].sum() == pytest.approx(1)
    for name, share in SHARES.items():
        found = model.terms_.sel(term=name)
        assert found["lower"] < found["mean"] < found["upper"]
        assert float(found["mean"]) == pytest.approx(share, abs=0.06), name


def test_the_posterior_goes_into_arviz(model):
    arviz = pytest.importorskip("arviz")
    theirs = arviz.rhat(arviz.InferenceData(posterior=model.posterior_))["fitted"].sel(probe=3)
    assert float(model.diagnostics_["r_hat"].sel(quantity="fitted 3")) == pytest.approx(float(theirs))


def test_all_of_it_survives_saving(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    assert (loaded.n_chains, loaded.converged_) == (3, True)
    for name in ("posterior_", "diagnostics_", "terms_", "history_"):
        xr.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_allclose(loaded.predict(X, return_std=True), model.predict(X, return_std=True))
