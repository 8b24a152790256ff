"""Extrapolated sweeps, and the L-step in a subspace. Neither may change what is being solved."""

import numpy as np
import pandas as pd
import pytest

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation
from tlmtl.lssvm import plan, subspace
from tlmtl.lssvm.extrapolation import Extrapolation

NOISE = 1e-4


def nearly_parallel(seed):
    """Three components whose task factors differ by 0.3 of what they have in common."""
    rng, shape = np.random.default_rng(seed), (3, 4, 5)
    factors = [rng.normal(size=(size, 1)) + 0.3 * rng.normal(size=(size, 3)) for size in shape]
    codes = np.indices(shape).reshape(3, -1).T.repeat(80, axis=0)
    x = rng.normal(size=(len(codes), 20))
    loadings = np.prod([factor[column] for factor, column in zip(factors, codes.T, strict=True)], axis=0)
    truth = (x @ rng.normal(size=(20, 3)) * loadings).sum(axis=1)
    X = pd.DataFrame(x).add_prefix("x").assign(a=codes[:, 0], b=codes[:, 1], c=codes[:, 2])
    return X, truth / truth.std() + NOISE * rng.normal(size=len(x))


@pytest.mark.filterwarnings("ignore:The target varies")
@pytest.mark.parametrize("seed", range(4))
def test_nearly_parallel_components_are_fitted_down_to_the_noise(seed):
    X, y = nearly_parallel(seed)
    model = TensorLSSVR(list("abc"), kernel="linear", C=1e6, random_state=0).fit(X[::2], y[::2])
    assert np.std(model.predict(X[1::2]) - y[1::2]) < 2 * NOISE
    assert (np.diff(model.history_["objective"]) < 1e-6 * model.history_["objective"][1:]).all()


def test_a_linear_iteration_is_extrapolated_to_its_fixed_point():
    target, rates = np.array([[1.0, -2.0, 3.0]]), np.array([0.99, 0.9, 0.5])
    extrapolation, point = Extrapolation(), np.zeros((1, 3))
    for _ in range(4):  # one more than there are rates
        before, point = point, target + rates * (point - target)
        guess = extrapolation.guess((before,), (point,))
    np.testing.assert_allclose(guess[0], target, atol=1e-6)


def test_the_dual_solver_is_never_extrapolated(monkeypatch):
    data, calls = make_simulation(shape=(2, 3), n_features=4, n_train=8, random_state=0), []
    monkeypatch.setattr(Extrapolation, "guess", lambda *given: calls.append(given))
    TensorLSSVR(data.tasks, kernel="linear", solver="dual", n_init=1, random_state=0).fit(data.X, data.y)
    assert not calls
    TensorLSSVR(data.tasks, kernel="linear", solver="primal", n_init=1, random_state=0).fit(data.X, data.y)
    assert calls


@pytest.fixture
def fit(monkeypatch):
    """On data with enough features for a subspace. It also gives the number of passes over the moments."""
    data = make_simulation(shape=(2, 3), n_features=64, rank=2, n_train=200, random_state=0)
    start, passes = [np.random.default_rng(0).uniform(size=(size, 2)) for size in (2, 3)], []
    extended = subspace.Subspace.extended
    monkeypatch.setattr(plan, "_UNCACHED", 0)
    monkeypatch.setattr(subspace.Subspace, "extended", lambda *given: passes.append(1) or extended(*given))

    def fitted(**settings):
        model = TensorLSSVR(data.tasks, kernel="linear", rank=2, init=start, tol=0, **settings).fit(data.X, data.y)
        return model.predict(data.X_test) / float(data.y.std()), model.history_["objective"], len(passes)

    return fitted


def test_a_strict_subspace_takes_the_steps_of_the_direct_solver(fit, backend):
    (direct, *_), (found, _, n_passes) = fit(solver="primal", max_iter=3), fit(solver="cg", cg_tol=1e-10, max_iter=3)
    np.testing.assert_allclose(found, direct, atol=1e-7)
    assert n_passes > 8


def test_one_pass_a_sweep_descends_to_the_same_minimum(fit):
    (direct, *_), (found, objective, n_passes) = fit(solver="primal"), fit(solver="cg")
    np.testing.assert_allclose(found, direct, atol=1e-3)
    assert (np.diff(objective) < 1e-9 * objective[1:]).all()
    assert 2 < n_passes <= 2 + len(objective)
