"""The own terms, eliminated level by level, against one dense mixed model."""

import numpy as np
import pytest
import scipy.linalg
from bayes_cases import noisy
from dense import assert_moments, exact_moments
from small_fits import own_design, small_state, walk_covariance

from tlmtl import device
from tlmtl.core.observations import Observations
from tlmtl.core.source import InMemory
from tlmtl.inference import layout, products
from tlmtl.inference.fit import Fitter, Settings
from tlmtl.inference.sampling import Training

SHAPES = {"one dimension": ((5,), False), "two": ((5, 3), False), "three": ((4, 3, 2), False), "series": ((3, 2), True)}
SHAPES["no terms of tasks"] = (40, 30), False


@pytest.fixture(params=[products.ByRow, products.ByTask])
def way(request, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_ROWS", 25)
    for name in ("ByRow", "ByTask"):
        monkeypatch.setattr(f"tlmtl.inference.gaussian.{name}", request.param)


@pytest.fixture(params=SHAPES.values(), ids=SHAPES)
def mixed_model(request, way, backend):
    """The state, and the design and the prior covariance of its coefficients, followed by the walks' points."""
    shape, timed = request.param
    state = small_state(shape, rank=0, timed=timed)[0]
    state.gaussian()
    design, variances = own_design(state, state.plan.terms)
    if not timed:
        return state, design, np.diag(variances)
    points = state.series.points.rows
    prior = scipy.linalg.block_diag(np.diag(variances), walk_covariance(state))
    return state, np.c_[design, np.eye(len(points))[points.index]], prior


def test_it_solves_the_rows_covariance_and_has_its_determinant(mixed_model):
    state, design, prior = mixed_model
    gaussian, y, m = state.gaussian(), state.response, len(design)
    covariance = design @ prior @ design.T + np.diag(1 / state.precision)
    residuals = gaussian.solve(device.upload(y[:, None])).residuals[:m, 0]
    np.testing.assert_allclose(residuals * gaussian.root, np.linalg.solve(covariance, y), atol=1e-7)
    assert float(gaussian.log_determinant) == pytest.approx(np.linalg.slogdet(covariance * state.precision)[1])
    np.testing.assert_allclose(
        gaussian.variances()[0][:m], 1 - np.linalg.inv(covariance).diagonal() / state.precision, atol=1e-7
    )


def test_its_draws_have_the_dense_posterior(mixed_model):
    state, design, prior = mixed_model
    gaussian, y = state.gaussian(), state.response
    gain = np.linalg.solve(design @ prior @ design.T + np.diag(1 / state.precision), design @ prior).T

    def draw(rng):
        terms, walks = gaussian.coefficients(y[:, None], rng)
        return np.concatenate([*(terms[term].ravel() for term in state.plan.terms), walks.ravel()])

    assert_moments(exact_moments(draw), (gain @ y, prior - gain @ design @ prior), atol=1e-6)


def test_without_components_effects_and_their_errors_are_a_mixed_models():
    """Crossed intercepts of an unbalanced trial, at the variances that the fit found."""
    rng = np.random.default_rng(0)
    codes = np.c_[rng.integers(12, size=300), rng.geometric(0.35, 300).clip(1, 6) - 1]
    y = noisy(
        rng.normal(size=12)[codes[:, 0]] + rng.normal(size=6)[codes[:, 1]] + rng.normal(0, 0.5, (12, 6))[*codes.T]
    )
    rows = Observations(np.zeros((1, 0)), np.zeros(300, int), codes, (12, 6), y, np.ones(300))
    fitter = Fitter(Training.whole(InMemory(rows)), Settings(True, 0, None, None, 4000, True, True, 1))
    state, posterior = fitter.converged()[0][0], fitter.run(rng)[0]
    design, variances = own_design(state, state.plan.terms)
    covariance = np.linalg.inv(design.T * state.precision @ design + np.diag(1 / variances))
    found = {term.name: term.table.values[:, :, 0] for term in posterior.terms[1:]}
    draws = np.concatenate([found["_".join([term.kind, *map(str, term.columns)])] for term in state.plan.terms])
    np.testing.assert_allclose(
        draws.mean(axis=1), covariance @ design.T @ (state.precision * state.response), atol=1e-5
    )
    np.testing.assert_allclose(draws.std(axis=1), np.sqrt(covariance.diagonal()), rtol=4 / np.sqrt(2 * 4000))
