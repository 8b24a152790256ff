"""Extrapolated sweeps, Gauss-Newton steps, and the L-step in a subspace. None may change what is being solved."""

import numpy as np
import pandas as pd
import pytest
from synthetic import ragged

from tlmtl import TensorLSSVR
from tlmtl import backend as ops
from tlmtl.datasets import make_simulation
from tlmtl.lssvm import plan, subspace
from tlmtl.lssvm.extrapolation import Extrapolation
from tlmtl.lssvm.newton import GaussNewton, newton_step
from tlmtl.lssvm.problem import Problem, Setup

NOISE = 1e-4


def nearly_parallel(seed, gap, in_features):
    """Three components whose task factors, and perhaps weights too, differ by `gap` of what they have in common."""
    rng, shape = np.random.default_rng(seed), (3, 4, 5)
    factors = [rng.normal(size=(size, 1)) + gap * rng.normal(size=(size, 3)) for size in shape]
    codes = np.indices(shape).reshape(3, -1).T.repeat(80, axis=0)
    x = rng.normal(size=(len(codes), 20))
    loadings = np.prod([factor[column] for factor, column in zip(factors, codes.T, strict=True)], axis=0)
    shared = rng.normal(size=(20, 3))
    shared = rng.normal(size=(20, 1)) + gap * shared if in_features else shared
    truth = (x @ shared * loadings).sum(axis=1)
    X = pd.DataFrame(x).add_prefix("x").assign(a=codes[:, 0], b=codes[:, 1], c=codes[:, 2])
    return X, truth / truth.std() + NOISE * rng.normal(size=len(x))


@pytest.mark.filterwarnings("ignore:The target varies")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("gap", "in_features"), [(0.3, False), (0.1, True)])
def test_nearly_parallel_components_are_fitted_down_to_the_noise(seed, gap, in_features):
    X, y = nearly_parallel(seed, gap, in_features)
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


@pytest.mark.parametrize("solver", ["primal", "dual"])  # which hold L in different forms
@pytest.mark.parametrize(("shape", "n_tasks"), [((4,), 4), ((2, 3), 30), ((3, 4, 3), 9)])
def test_a_newton_step_solves_the_linearised_rows(backend, solver, shape, n_tasks):
    data, C, damping = ragged(shape, n_tasks=n_tasks), 3.0, 0.01
    weight = np.random.default_rng(0).uniform(0.5, 2, len(data.y))
    setup = Setup("linear", scale=False, solver=solver)
    problem = Problem.of(data.observations(weight), setup, 2, np.random.default_rng(0))
    start = tuple(map(ops.tensor, data.start))
    shared = problem.solver.update_shared(start, 1.0)
    L = ops.to_numpy(shared.factor) if solver == "primal" else problem.projection @ ops.to_numpy(shared.factor)
    task, rank = np.unique(data.codes, axis=0, return_inverse=True)[1], L.shape[1]
    ends = np.cumsum([rank, *map(len, data.start)])[:-1]

    def residuals(point):
        M, *factors = np.split(point.reshape(-1, rank), ends)
        u = np.prod([U[codes] for U, codes in zip(factors, data.codes.T, strict=True)], axis=0)
        errors = data.y - np.sum(data.features @ L @ M * u, axis=1)
        errors -= (np.bincount(task, weight * errors) / np.bincount(task, weight))[task]
        return np.r_[weight**0.5 * errors, np.vstack([L @ M, *factors]).ravel() / C**0.5]

    point = np.vstack([np.eye(rank), *data.start]).ravel()
    J = np.column_stack([residuals(point + unit) - residuals(point) for unit in np.eye(len(point))])  # multilinear
    of_tasks = np.arange(len(point)) >= rank**2
    level = np.sum(J[: len(weight), of_tasks] ** 2, axis=0).mean()
    point += np.linalg.solve(J.T @ J + np.diag(damping * level * of_tasks), -J.T @ residuals(point))
    found = newton_step(problem.solver.grid, shared, start, 1 / C, damping)
    np.testing.assert_allclose(np.vstack(list(map(ops.to_numpy, found))).ravel(), point[of_tasks], atol=1e-7)


def test_a_newton_step_that_overflows_is_not_taken(backend):
    data = ragged()
    solver = Problem.of(data.observations(), Setup("linear"), 2, np.random.default_rng(0)).solver
    shared = solver.update_shared(start := tuple(map(ops.tensor, data.start)), 1.0)
    huge = tuple(1e200 * U for U in start)
    with np.errstate(all="ignore"):
        assert GaussNewton(solver.grid, 1.0).guess(shared, huge) is huge


def test_the_dual_solver_is_never_extrapolated(monkeypatch):
    data, calls = make_simulation(shape=(2, 3), n_features=4, n_train=8, random_state=0), []
    monkeypatch.setattr(Extrapolation, "guess", lambda *given: calls.append(given))
    monkeypatch.setattr(GaussNewton, "guess", lambda *given: calls.append(given) or given[-1])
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
        model = TensorLSSVR(data.tasks, kernel="linear", rank=2, tol=0, **{"init": start} | settings).fit(
            data.X, data.y
        )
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


def test_sweeps_within_the_subspace_save_passes_and_reach_the_same_minimum(fit, backend, monkeypatch):
    settings = {"init": "auto", "n_init": 1, "C": 100, "random_state": 0}
    direct, least, _ = fit(solver="primal", **settings)
    found, objective, _ = fit(solver="cg", max_iter=12, **settings)
    np.testing.assert_allclose(found, direct, atol=1e-3)
    assert (np.diff(objective) < 1e-9 * objective[1:]).all()
    monkeypatch.setattr(subspace.SubspaceSolver, "restricted", lambda *_: None)
    assert least[-1] < objective[1] < fit(solver="cg", max_iter=2, **settings)[1][1]
