import numpy as np
import pytest
import scipy.optimize
import tensorly as tl
from sklearn.exceptions import ConvergenceWarning
from synthetic import ragged

from tlmtl import backend as operations
from tlmtl.baselines import ConvexMLMTL, NonConvexMLMTL
from tlmtl.baselines.mlmtl import GridMoments
from tlmtl.baselines.multilinear import Tucker, tucker_sweep


def with_constant(data):
    return np.column_stack([data.features, np.ones(len(data.y))])


@pytest.mark.parametrize("alpha", [0.1, 3.0, 1e4])
def test_convex_model_matches_a_general_solver(backend, alpha):
    cvxpy = pytest.importorskip("cvxpy")
    data = ragged(shape=(3, 4), n_rows=70, n_tasks=14)
    weight = np.random.default_rng(0).uniform(0.5, 2, 70)
    places = np.arange(48).reshape(4, 3, 4)
    flat = cvxpy.Variable(48)
    fitted = cvxpy.sum(cvxpy.multiply(with_constant(data), flat[places[:, *data.codes.T].T]), axis=1)
    unfoldings = [flat[np.moveaxis(places, mode, 0).reshape(size, -1)] for mode, size in enumerate(places.shape)]
    objective = weight @ cvxpy.square(fitted - data.y) + alpha * sum(map(cvxpy.normNuc, unfoldings))
    cvxpy.Problem(cvxpy.Minimize(objective)).solve(solver="CLARABEL")

    model = ConvexMLMTL(data.tasks, alpha=alpha, tol=1e-7, scale=False).fit(data.table(), data.y, weight)
    found = np.concatenate([model.coef_.values, model.intercept_.values[None]])
    np.testing.assert_allclose(found, flat.value[places], atol=2e-3)
    np.testing.assert_allclose(model.predict(data.table()), fitted.value, atol=2e-3)


def tucker_objective(data, core, factors, alpha):
    weights = np.einsum("abc,ia,jb,fc->ijf", core, *factors)
    fitted = np.sum(weights[*data.codes.T] * with_constant(data), axis=1)
    return np.sum((fitted - data.y) ** 2) + alpha * sum(np.sum(block**2) for block in (core, *factors)), fitted


def test_every_tucker_sweep_lowers_the_objective_that_it_reports(backend):
    data, rng = ragged(shape=(3, 4), n_rows=90), np.random.default_rng(0)
    problem = GridMoments.of(data.observations(), scale=False)
    factors = tuple(operations.tensor(rng.normal(size=size)) for size in [(3, 2), (4, 3), (4, 2)])
    tucker, previous = Tucker(operations.tensor(np.zeros((2, 3, 2))), factors), np.inf
    for _ in range(60):
        tucker, reported = tucker_sweep(problem.moments, tucker, 0.5)
        value, _ = tucker_objective(data, tl.to_numpy(tucker.core), list(map(tl.to_numpy, tucker.factors)), 0.5)
        assert value <= float(reported) + data.y @ data.y + 1e-9 <= previous + 2e-9
        previous = value
    assert float(reported) + data.y @ data.y == pytest.approx(value, rel=1e-5)


def test_tucker_model_matches_a_general_minimiser():
    data = ragged(shape=(3, 4), n_rows=120)
    sizes = [(2, 3, 2), (3, 2), (4, 3), (4, 2)]

    def evaluate(flat):
        pieces = np.split(flat, np.cumsum([np.prod(size) for size in sizes])[:-1])
        core, *factors = (piece.reshape(size) for piece, size in zip(pieces, sizes, strict=True))
        return tucker_objective(data, core, factors, 2.0)

    best = scipy.optimize.minimize(lambda flat: evaluate(flat)[0], np.random.default_rng(0).normal(size=38))
    model = NonConvexMLMTL(data.tasks, rank=[2, 2, 3], alpha=2.0, tol=1e-13, scale=False, random_state=0)
    np.testing.assert_allclose(model.fit(data.table(), data.y).predict(data.table()), evaluate(best.x)[1], atol=1e-3)


@pytest.mark.parametrize("kind", [ConvexMLMTL, NonConvexMLMTL])
def test_stopping_short_warns(kind):
    data = ragged()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert kind(data.tasks, max_iter=2).fit(data.table(), data.y).n_iter_ == 2


@pytest.mark.parametrize("kind", [ConvexMLMTL, NonConvexMLMTL])
def test_a_vast_grid_is_refused_at_once(kind):
    data = ragged(shape=(3000, 3000, 3000), n_rows=3000)
    with pytest.raises(MemoryError, match=r"27,000,000,000 combinations.*TensorLSSVR"):
        kind(data.tasks).fit(data.table(), data.y)
