"""New labels, learned with all that is known held fixed."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense import regression_posterior

from tlmtl import BayesianTensorLSSVR, load
from tlmtl.core.observations import Observations
from tlmtl.inference import fold_in, tuning
from tlmtl.kernels.additive import AdditiveBasis, Ramps
from tlmtl.kernels.warp import Warp
from tlmtl.likelihoods import normal
from tlmtl.posterior.noise import NormalNoise
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import Table
from tlmtl.posterior.terms import CPTerm, InterceptTerm, LoadingTerm, SlopeTerm


def test_a_new_labels_draws_have_the_dense_posterior(monkeypatch):
    """With the multipliers held at 1 it is normal. All stored draws are alike, so the new ones are a sample."""
    monkeypatch.setattr(fold_in.Variances, "update", lambda *given: None)
    monkeypatch.setattr(normal, "DEGREES", 1e9)
    monkeypatch.setattr(tuning, "FOLD_IN_SWEEPS", 1)
    rng, n_draws, size = np.random.default_rng(0), 1000, 8
    inputs, other, weight = rng.normal(size=(size, 2)), np.arange(size) % 2, np.resize([0.5, 1, 1.5, 1], size)
    warp = Warp.of(inputs, standardise=True, compress=False)
    points, slopes, constant = warp.apply(inputs), rng.normal(0, 0.6, (2, 2)), np.array([0.3, -0.2])
    known, mean, projection = np.array([[1.0, 0.5], [-0.7, 1.2]]), np.array([0.8, -0.4]), np.array([[0.5], [-0.4]])
    scales = {"factor": [0.7, 0.4], "label": [0.6], "task": [0.3], "slopes": [0.5], "loadings": [0.2, 0.4]}

    def each(values):
        return np.repeat(np.array(values, float)[..., None, :], n_draws, axis=-2)

    def table(columns, name, mean=None):
        zero = 0 * each(scales[name])
        keys = np.zeros((1, len(columns)), int)
        return Table(columns, keys, zero[None], zero if mean is None else each(mean), each(scales[name]))

    terms = (
        CPTerm("cp", each(slopes), each(constant), each([0, 0]), 0.0, np.zeros((2, 0))),
        InterceptTerm("label", table((0,), "label", [0.25])),
        InterceptTerm("task", table((0, 1), "task")),
        SlopeTerm("slopes", table((0, 1), "slopes"), projection),
        LoadingTerm("loadings", table((0, 1), "loadings")),
    )
    factors = table((0,), "factor", mean), Table((1,), np.array([[0], [1]]), each(known), each([0, 0]), each([1, 1]))
    basis = AdditiveBasis(warp, Ramps.of(points, np.zeros(2, int)), np.zeros(2), ())
    before = Posterior(basis, np.zeros(2), factors, terms, NormalNoise(np.full(n_draws, 0.5), (), np.zeros(2)), 7, 3)
    y = rng.normal(0.5, 1, size)
    rows = Observations(inputs, np.arange(size), np.c_[np.ones(size, int), other], (2, 2), 7 + 3 * y, weight)
    after = fold_in.with_new_labels(before, rows, [np.arange(1), np.arange(2)], rng)

    latent, keys = points @ slopes + constant, np.array([[1, 0], [1, 1]])
    of_tasks = np.c_[np.ones(size), points @ projection, latent]
    design = np.hstack([latent * known[other], np.ones((size, 1)), *(of_tasks * (other == t)[:, None] for t in (0, 1))])
    scale = np.concatenate([scales[name] for name in ["factor", "label", *2 * ["task", "slopes", "loadings"]]])
    prior_mean = np.r_[mean, 0.25, np.zeros(8)]
    centre, covariance = regression_posterior(design, y - design @ prior_mean, np.diag(0.5 / weight), scale)
    label, *tasks = (term.table.mean(keys) for term in after.terms[1:])
    draws = np.hstack([after.factors[0].mean(keys)[0], label[0], *np.concatenate(tasks, axis=2)])
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (draws - prior_mean - centre).T)
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=4 / np.sqrt(n_draws))
    np.testing.assert_allclose(np.cov(scores), np.eye(len(scale)), atol=4 * np.sqrt(2 / n_draws))


def stores(labels, n_rows, seed):
    """A table, its noiseless target of two components and the stores' levels, and that with noise of 0.3."""
    rng, planted = np.random.default_rng(seed), np.random.default_rng(99)
    x, store, product = rng.normal(size=(n_rows, 3)), rng.choice(labels, n_rows), rng.integers(3, size=n_rows)
    loadings = planted.normal(0.7, 0.7, (9, 2))[store] * planted.normal(0.7, 0.7, (3, 2))[product]
    truth = (np.c_[x[:, 0], x[:, 1] - x[:, 2]] * loadings).sum(axis=1) + planted.normal(size=9)[store]
    return pd.DataFrame(x).add_prefix("x").assign(store=store, product=product), truth, rng.normal(truth, 0.3)


@pytest.fixture(scope="module")
def model():
    X, _, y = stores(range(8), 800, 0)
    return BayesianTensorLSSVR(["store", "product"], n_landmarks=30, random_state=0).fit(X, y)


def judged(model, factor, shift):
    """The error and the coverage for a new store in these units, measured in the usual ones, over four samples."""
    (X_test, _, y_test), found = stores([8], 500, 9), []
    for X, _, y in (stores([8], 60, seed) for seed in range(1, 5)):
        mean, std = copy.deepcopy(model).add_tasks(X, factor * y + shift).predict(X_test, return_std=True)
        errors = (mean - shift) / factor - y_test
        found.append([np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.645 * std / factor)])
    return np.mean(found, axis=0)


@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e5), (1e3, 0), (1e-3, 0), (1, 30)])
def test_a_new_label_in_other_units_is_predicted_about_as_well(model, factor, shift):
    (usual, _), (error, coverage) = judged(model, 1, 0), judged(model, factor, shift)
    assert usual < 0.35
    assert error < 1.25 * usual
    assert 0.83 < coverage < 0.96


def test_a_new_label_in_small_units_is_spared_the_known_labels_own_slopes(model, tmp_path):
    """Each product gets slopes of its own, as a fit may leave them. A second such store comes after the first."""
    sloped, posterior = copy.deepcopy(model), model._posterior
    values = np.random.default_rng(0).normal(0, 0.05, (3, posterior.n_draws, 1)).astype(np.float32)
    table = Table((1,), np.arange(3)[:, None], values, 0 * values[0], 0.05 + 0 * values[0])
    slopes = SlopeTerm("product_slopes", table, np.eye(len(posterior.basis_mean), 1))
    sloped._posterior = replace(posterior, terms=(*posterior.terms, slopes))
    (X, _, y), (X_test, _, y_test), known = stores([8], 60, 1), stores([8], 500, 9), stores(range(8), 50, 2)[0]
    before = sloped.predict(known)
    for store in (8, 9):
        sloped.add_tasks(X.assign(store=store), 1e-6 * y)
    sloped.save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    for store in (8, 9):
        assert np.sqrt(np.mean((loaded.predict(X_test.assign(store=store)) / 1e-6 - y_test) ** 2)) < 0.4
    np.testing.assert_allclose(loaded.predict(known), before, rtol=1e-9)
