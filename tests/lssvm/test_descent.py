"""The block updates, one at a time."""

import numpy as np
import pytest
import tensorly as tl
from paper import PaperModel, rbf
from synthetic import ragged

from tlmtl import backend as ops
from tlmtl.core.conjugate import conjugate_gradients
from tlmtl.lssvm import plan
from tlmtl.lssvm.alternating import Descent, Schedule, best_descent, rebalance
from tlmtl.lssvm.blocks import update_task_factor
from tlmtl.lssvm.kernel_cg import KernelConjugateSolver
from tlmtl.lssvm.problem import Problem, Setup


def problem_for(rows, **settings):
    return Problem.of(rows, Setup(scale=False, **settings), 2, np.random.default_rng(0))


def objective(problem, data, weight, shared, factors, C):
    """The objective row by row, with the best intercepts."""
    coefficients = shared.factor if problem.projection is None else problem.projection @ shared.factor
    basis = problem.space.basis
    u = np.prod([U[codes] for U, codes in zip(factors, data.codes.T, strict=True)], axis=0)
    errors = data.y - np.sum(basis.evaluate(data.features) @ coefficients * u, axis=1)
    task = np.unique(data.codes, axis=0, return_inverse=True)[1]
    errors -= (np.bincount(task, weight * errors) / np.bincount(task, weight))[task]
    metric = basis.evaluate(basis.centres) if hasattr(basis, "centres") else np.eye(len(coefficients))
    penalty = np.trace(coefficients.T @ metric @ coefficients) + sum(np.sum(U**2) for U in factors)
    return (C * weight @ errors**2 + penalty) / 2


@pytest.mark.parametrize("seed", range(24))
def test_the_objective_never_rises_between_block_updates(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    data = ragged(tuple(rng.integers(1, 5, rng.integers(1, 5))), seed=seed, n_tasks=int(rng.integers(5, 30)))
    weight, C = rng.uniform(0.2, 3, len(data.y)), 10 ** rng.uniform(-1, 4)
    solver, kernel = ["primal", "dual", "cg", "cg"][seed % 4], ["rbf", "linear", "matern"][seed % 3]
    if seed % 4 == 3:
        monkeypatch.setattr(plan, "MAX_FACTORISED_KERNEL", 0)
    problem = problem_for(data.observations(weight), kernel=kernel, solver=solver, cg_tol=0.5)
    factors, shared, values = tuple(data.start), None, []
    for _ in range(5):
        shared = problem.solver.update_shared(factors, C, shared)
        values.append(objective(problem, data, weight, shared, factors, C))
        for mode in range(len(factors)):
            updated = update_task_factor(problem.solver.grid, shared.projection, factors, mode, 1 / C)
            factors = (*factors[:mode], updated, *factors[mode + 1 :])
            values.append(objective(problem, data, weight, shared, factors, C))
        shared, factors = rebalance(shared, factors)
        values.append(objective(problem, data, weight, shared, factors, C))
    assert (np.diff(values) <= 1e-9 * values[0]).all()
    assert values[-1] < values[0]


def test_conjugate_gradients_on_the_kernel_matrix_follow_the_paper(backend, monkeypatch):
    monkeypatch.setattr(plan, "MAX_FACTORISED_KERNEL", 0)
    data = ragged((3, 3), n_rows=120, n_inputs=90, n_tasks=11)
    problem = problem_for(data.observations(), gamma=0.3, cg_tol=1e-12)
    descent = Descent(problem.solver, tuple(map(ops.tensor, data.start)), Schedule(5.0, 3, 0, False)).run()
    function, paper = (
        problem.function(descent),
        PaperModel(data.features, data.codes, data.y, data.start, 5, rbf(0.3), 3),
    )
    new = data.features + 0.5
    assert isinstance(problem.solver, KernelConjugateSolver)
    np.testing.assert_allclose(
        function.predict(function.components(new), data.codes), paper.predict(new, data.codes), atol=1e-7
    )


@pytest.mark.parametrize("solver", ["primal", "cg", "dual"])
def test_sweeps_stay_on_the_backend(solver, monkeypatch):
    torch = pytest.importorskip("torch")
    data = ragged()
    with tl.backend_context("pytorch"):
        problem, start = problem_for(data.observations(), solver=solver), tuple(map(ops.tensor, data.start))
        for name in ("numpy", "__array__"):
            monkeypatch.setattr(torch.Tensor, name, lambda *_, **__: pytest.fail("a sweep went through NumPy"))
        descent = Descent(problem.solver, start, Schedule(5.0, 2, 0, True)).run()
    assert {tensor.dtype for tensor in (descent.shared.factor, *descent.factors)} == {torch.float64}


@pytest.mark.parametrize("race", [False, True])
def test_the_best_start_wins(race):
    data = ragged()
    solver, schedule = problem_for(data.observations()).solver, Schedule(5.0, 8, 0, False)
    dead, live = tuple(0 * U for U in data.start), tuple(data.start)
    best = best_descent(solver, [dead, live, dead], schedule, race=race)
    assert best.objectives == Descent(solver, live, schedule).run().objectives


def test_conjugate_gradients_solve_a_positive_system():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(30, 40)), rng.normal(size=(30, 1))
    matrix = root @ root.T
    for start in (None, rng.normal(size=(30, 1))):
        found = conjugate_gradients(matrix.__matmul__, lambda r: r / np.diag(matrix)[:, None], right, start, 1e-12)
        np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-9)
