"""The estimator against the paper's equations, and against the simpler models that it reduces to."""

import numpy as np
import pytest
import tensorly as tl
from paper import PaperModel, linear, rbf, solve_dual
from sklearn.metrics.pairwise import polynomial_kernel
from sklearn.preprocessing import PolynomialFeatures
from synthetic import ragged

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation

SOLVERS = ["dual", "primal", "cg"]


def from_start(data, **parameters):
    settings = {"rank": 2, "C": 5.0, "init": data.start, "max_iter": 3, "tol": 0, "scale": False, "cg_tol": 1e-12}
    return TensorLSSVR(data.tasks, **settings | parameters)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("shape", [(3,), (3, 2), (2, 3, 2), (2, 2, 2, 3)])
def test_every_solver_follows_the_paper(backend, shape, kernel):
    data = ragged(shape, n_tasks=13)
    paper = PaperModel(
        data.features, data.codes, data.y, data.start, 5.0, linear if kernel == "linear" else rbf(0.3), 3
    )
    new = np.random.default_rng(1).normal(size=data.features.shape)
    expected = paper.predict(new, data.codes)
    for solver in SOLVERS:
        model = from_start(data, kernel=kernel, gamma=0.3, solver=solver).fit(data.table(), data.y)
        assert (model.solver_, model.n_iter_) == (solver, 3)
        np.testing.assert_allclose(model.predict(data.table(new)), expected, atol=1e-7, rtol=0)
        np.testing.assert_allclose(model.history_["objective"][-1], paper.objective(), rtol=1e-8)
        for factor, reference in zip(model.factors_.values(), paper.U, strict=True):
            np.testing.assert_allclose(factor, reference, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nearly_singular_kernel_stays_exact_away_from_the_data(solver):
    data = ragged(n_inputs=60, n_features=1)
    paper = PaperModel(data.features, data.codes, data.y, data.start, 100.0, rbf(0.5), 3)
    new = np.linspace(-5, 5, 60)[:, None]
    model = from_start(data, C=100.0, gamma=0.5, solver=solver).fit(data.table(), data.y)
    np.testing.assert_allclose(model.predict(data.table(new)), paper.predict(new, data.codes), atol=1e-6, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_more_features_than_rows(solver):
    data = ragged(n_features=40)
    paper = PaperModel(data.features, data.codes, data.y, data.start, 5.0, linear, 3)
    new = np.random.default_rng(1).normal(size=data.features.shape)
    model = from_start(data, kernel="linear", solver=solver).fit(data.table(), data.y)
    np.testing.assert_allclose(model.predict(data.table(new)), paper.predict(new, data.codes), atol=1e-7)


def test_the_stopping_rule_is_the_papers():
    data = ragged()
    paper = PaperModel(data.features, data.codes, data.y, data.start, 5.0, linear, 50, tol=1e-3)
    model = from_start(data, kernel="linear", max_iter=50, tol=1e-3).fit(data.table(), data.y)
    assert 1 < model.n_iter_ == paper.sweeps < 50


def test_one_task_of_rank_one_is_an_lssvm_with_a_rescaled_C():
    data = ragged((1,), rank=1)
    model = TensorLSSVR(rank=1, C=3.0, gamma=0.4, scale=False, random_state=0).fit(data.features, data.y)
    gram = np.array([[rbf(0.4)(x, z) for z in data.features] for x in data.features])
    b, alpha = solve_dual(gram, [0] * len(data.y), data.y, 3.0 * model.factors_["task"].item() ** 2)
    np.testing.assert_allclose(model.predict(data.features), gram @ alpha + b[0], atol=1e-8)


def test_a_kernel_equals_its_explicit_features():
    data = ragged()
    expand = PolynomialFeatures(2)
    expanded = expand.fit_transform(data.features)
    expected = from_start(data, kernel="linear").fit(data.table(expanded), data.y).predict(data.table(expanded))
    for kernel in (expand, lambda X, Z: expand.transform(X) @ expand.transform(Z).T):
        model = from_start(data, kernel=kernel).fit(data.table(), data.y)
        np.testing.assert_allclose(model.predict(data.table()), expected, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_landmarks_give_the_nystroem_kernel(solver):
    data = ragged()
    model = from_start(data, kernel="poly", gamma=0.2, n_landmarks=8, solver=solver, random_state=0)
    centres = model.fit(data.table(), data.y).centres_.values
    inverse = np.linalg.inv(polynomial_kernel(centres, gamma=0.2))

    def nystroem(x, z):
        return ((0.2 * centres @ x + 1) ** 3) @ inverse @ ((0.2 * centres @ z + 1) ** 3)

    paper = PaperModel(data.features, data.codes, data.y, data.start, 5.0, nystroem, 3)
    assert len(centres) == 8
    np.testing.assert_allclose(model.predict(data.table()), paper.predict(data.features, data.codes), atol=1e-6)


def test_scaling_is_the_papers_problem_on_standardised_data():
    data = ragged()
    features = data.features * [1e3, 1, 1e-3] + 7
    model = from_start(data, scale=True).fit(data.table(features), data.y)
    first, second = model._function.label_units  # one label varies several times as much as the others
    unit = model._function.target_spread * first[data.codes[:, 0]] * second[data.codes[:, 1]]
    standard = (features - features.mean(0)) / features.std(0)
    paper = PaperModel(standard, data.codes, data.y / unit, data.start, 5.0, rbf(1 / 3), 3)
    expected = paper.predict(standard, data.codes) * unit
    np.testing.assert_allclose(model.predict(data.table(features)), expected, atol=1e-7)


@pytest.mark.parametrize(("snr", "least_congruence"), [(10, 0.85), (20, 0.97), (40, 0.999)])
@pytest.mark.parametrize("seed", range(3))
def test_the_simulation_is_recovered(snr, least_congruence, seed):
    data = make_simulation(snr=snr, random_state=seed)
    model = TensorLSSVR(data.tasks, kernel="linear", C=100, random_state=seed).fit(data.X, data.y)
    assert np.sqrt(((model.predict(data.X_test) - data.y_test) ** 2).mean()) < 1.2 * data.noise
    assert tl.metrics.congruence_coefficient(data.weights.factors, model.weights_.factors)[0] > least_congruence
