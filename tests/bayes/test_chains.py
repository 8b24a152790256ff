"""Several chains, and what is measured on them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

from tlmtl import BayesianTensorLSSVR, load
from tlmtl.bayes.chain import Chain
from tlmtl.bayes.diagnostics import effective_size, r_hat

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")


@pytest.fixture
def arviz():
    return pytest.importorskip("arviz")


def series(n_chains, length, memory, apart):
    """Skewed autoregressions of eight quantities, whose chains lie `apart`."""
    steps = np.random.default_rng(0).normal(size=(n_chains, length, 8))
    return np.exp(lfilter([1], [1, -memory], steps, axis=1) + apart * np.arange(n_chains)[:, None, None])


SERIES = {
    "independent": series(4, 200, 0, 0),
    "slow": series(2, 501, 0.9, 0),
    "antithetic": series(3, 100, -0.6, 0),
    "apart": series(3, 60, 0.3, 1.5),
    "short": series(2, 21, 0.5, 0),
    "tied": series(2, 100, 0.5, 0).round(),
    "one chain": series(1, 62, 0.5, 0),
}


@pytest.mark.parametrize("name", [name for name in SERIES if name != "one chain"])
def test_r_hat_is_arvizs(arviz, name):
    expected = arviz.rhat(arviz.convert_to_dataset(SERIES[name]), method="z_scale")["x"]
    np.testing.assert_allclose(r_hat(SERIES[name]), expected)


@pytest.mark.parametrize("name", SERIES)
def test_the_effective_size_is_arvizs(arviz, name):
    expected = arviz.ess(arviz.convert_to_dataset(SERIES[name]), method="bulk")["x"]
    np.testing.assert_allclose(effective_size(SERIES[name]), expected)


def test_one_chain_is_judged_by_its_halves():
    steady = np.random.default_rng(0).normal(size=(1, 200, 8))
    assert r_hat(steady).max() < 1.05
    assert r_hat(steady + np.linspace(0, 5, 200)[:, None]).min() > 1.3


@pytest.mark.parametrize("length", [2, 3, 4, 7, 40])
def test_short_or_constant_draws_give_finite_measures(length):
    draws = np.random.default_rng(0).normal(size=(1, length, 2)) * [1, 0]
    assert np.isfinite([r_hat(draws), effective_size(draws)]).all()


def planted(n_rows=500):
    """A table, its target, and the shares of its variance."""
    rng = np.random.default_rng(0)
    x, store, product = rng.normal(size=(n_rows, 2)), rng.integers(12, size=n_rows), rng.integers(3, size=n_rows)
    parts = np.array([x[:, 0] - x[:, 1], rng.normal(0, 1.5, 12)[store], rng.normal(size=n_rows)])
    shares = dict(zip(["components", "intercept: store", "noise"], parts.var(1) / parts.var(1).sum(), strict=True))
    return pd.DataFrame(x, columns=["x0", "x1"]).assign(store=store, product=product), 50 + 10 * parts.sum(0), shares


X, Y, SHARES = planted()
GAPS = X.assign(x0=np.nan)


def fitted(**settings):
    settings = {"n_chains": 3, "n_sweeps": 100, "n_draws": 30, "n_landmarks": 30, "random_state": 0} | settings
    return BayesianTensorLSSVR(["store", "product"], **settings).fit(X, Y)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def in_parallel():
    return fitted(n_jobs=2)


def test_workers_change_nothing(model, in_parallel):
    xr.testing.assert_allclose(in_parallel.posterior_, model.posterior_)
    np.testing.assert_allclose(in_parallel.predict(X, return_std=True), model.predict(X, return_std=True), rtol=1e-6)


def test_workers_do_not_change_the_doubt_about_a_missing_feature(model, in_parallel):
    np.testing.assert_allclose(*(one.predict(GAPS, return_std=True)[1] for one in (in_parallel, model)), rtol=1e-6)


def test_the_chains_are_independent_and_agree(model):
    draws = model.posterior_["fitted"]
    assert draws.sizes["chain"] == 3
    deviations = (draws - draws.mean("draw")).to_numpy().reshape(3, -1)
    assert np.abs(np.corrcoef(deviations) - np.eye(3)).max() < 0.2
    assert model.diagnostics_["r_hat"].median() < 1.1
    assert model.posterior_["noise"].mean() == pytest.approx(10, rel=0.1)


def test_the_draws_of_all_chains_are_pooled(monkeypatch):
    sample, kept = Chain.sample, []
    monkeypatch.setattr(Chain, "sample", lambda *given: kept.append(sample(*given)) or kept[-1])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        pooled = fitted(n_sweeps=30, n_draws=12)._posterior.noise.level
    assert [len(draws) for draws, _ in kept] == [4, 4, 4]
    np.testing.assert_array_equal(pooled, [draw.noise for draws, _ in kept for draw in draws])


def test_the_terms_shares_sum_to_one_and_find_the_planted_ones(model):
    terms = model.terms_
    assert terms["mean"].sum() == pytest.approx(1)
    for name, share in SHARES.items():
        found = terms.sel(term=name)
        assert found["lower"] < found["mean"] < found["upper"]
        assert float(found["mean"]) == pytest.approx(share, abs=0.06), name


def test_the_posterior_goes_into_arviz(model, arviz):
    data = arviz.InferenceData(posterior=model.posterior_)
    assert len(arviz.summary(data)) == model.diagnostics_.sizes["quantity"]
    for ours, theirs in (("r_hat", arviz.rhat(data, method="z_scale")), ("ess", arviz.ess(data, method="bulk"))):
        for name, quantity, at in [
            ("noise", "noise", {}),
            ("fitted", "fitted 3", {"probe": 3}),
            ("share", "share of intercept: store", {"term": "intercept: store"}),
        ]:
            assert float(model.diagnostics_[ours].sel(quantity=quantity)) == pytest.approx(float(theirs[name].sel(at)))


def test_all_of_it_survives_saving(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    assert loaded.n_chains == 3
    for name in ("posterior_", "diagnostics_", "terms_"):
        xr.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_allclose(loaded.predict(X, return_std=True), model.predict(X, return_std=True))


@pytest.mark.parametrize("n_chains", [1, 2])
def test_jax_compiles_for_the_draws_alone(backend, n_chains, monkeypatch):
    """The grid of tasks is sparse, so that it holds tensors of its own."""
    seen, run = [], Chain._run
    monkeypatch.setattr(Chain, "_run", lambda *arguments: (seen.append(tl.get_backend()), run(*arguments)))
    X = pd.DataFrame({"a": np.arange(60) % 6, "b": np.arange(60) % 6 // 2, "x": np.sin(np.arange(60))})
    model = BayesianTensorLSSVR(["a", "b"], kernel="linear", max_rank=1, n_sweeps=20, n_chains=n_chains, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        assert model.fit(X, X.x * (1 + X.a) + np.cos(X.index) / 10).score(X, X.x * (1 + X.a)) > 0.99
    assert (seen[0], seen[-1]) == ("numpy" if backend == "jax" else backend, backend)
