import numpy as np
import pandas as pd
import pytest
from sklearn.metrics.pairwise import linear_kernel, rbf_kernel
from synthetic import ragged

from tlmtl.baselines import LSSVR, MTLLSSVR

KERNELS = {"linear": linear_kernel, "rbf": lambda X, Z: rbf_kernel(X, Z, gamma=0.3)}


def dense_lssvm(data, new, kernel, C, common, own, weight, pooled=False):
    """One bordered system, with the kernel k·(common + own·[t = t′]) and an intercept for each task."""
    task = np.unique(data.codes * (not pooled), axis=0, return_inverse=True)[1]
    members = np.eye(task.max() + 1)[task]
    coupling = common + own * members @ members.T
    gram = KERNELS[kernel](data.features, data.features) * coupling + np.diag(1 / (C * weight))
    system = np.block([[gram, members], [members.T, np.zeros((members.shape[1],) * 2)]])
    solution = np.linalg.solve(system, np.r_[data.y, np.zeros(members.shape[1])])
    multipliers, intercepts = np.split(solution, [len(task)])
    return (KERNELS[kernel](new, data.features) * coupling) @ multipliers + intercepts[task]


def problem(**sizes):
    data, rng = ragged(**sizes), np.random.default_rng(1)
    return data, rng.normal(size=data.features.shape), rng.uniform(0.5, 2, len(data.y))


@pytest.mark.parametrize("kernel", KERNELS)
def test_multitask_model_is_the_dense_system(backend, kernel):
    data, new, weight = problem()
    model = MTLLSSVR(data.tasks, C=3.0, lam=2.0, kernel=kernel, gamma=0.3, scale=False)
    predicted = model.fit(data.table(), data.y, weight).predict(data.table(new))
    n_tasks = len(np.unique(data.codes, axis=0))
    np.testing.assert_allclose(predicted, dense_lssvm(data, new, kernel, 3.0, 1, n_tasks / 2.0, weight), atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("pooled", [False, True])
def test_plain_model_is_the_dense_system(kernel, pooled):
    data, new, weight = problem()
    model = LSSVR(data.tasks, C=3.0, pooled=pooled, kernel=kernel, gamma=0.3, scale=False)
    predicted = model.fit(data.table(), data.y, weight).predict(data.table(new))
    np.testing.assert_allclose(predicted, dense_lssvm(data, new, kernel, 3.0, 0, 1, weight, pooled), atol=1e-7)


@pytest.mark.parametrize(
    "sizes", [{"shape": (6, 7), "n_rows": 50}, {"n_features": 40}, {"shape": (9, 9), "n_tasks": 12}], ids=str
)
@pytest.mark.parametrize(("C", "lam"), [(2.0**-5, 2.0**10), (2.0**10, 2.0**-4)])
def test_one_row_tasks_wide_inputs_and_sparse_grids(sizes, C, lam):
    data, new, weight = problem(**sizes)
    model = MTLLSSVR(data.tasks, C=C, lam=lam, kernel="linear", scale=False).fit(data.table(), data.y, weight)
    expected = dense_lssvm(data, new, "linear", C, 1, len(np.unique(data.codes, axis=0)) / lam, weight)
    np.testing.assert_allclose(model.predict(data.table(new)), expected, atol=1e-4)


def test_one_row_in_every_task_leaves_only_intercepts():
    X, y = pd.DataFrame({"x": [0.0, 1.0, 2.0], "task": list("abc")}), [3.0, 1.0, 2.0]
    np.testing.assert_allclose(MTLLSSVR("task").fit(X, y).predict(X.assign(x=7.0)), y)


def test_landmarks_approach_the_exact_kernel():
    data = ragged(n_rows=200, n_inputs=200, n_features=2)
    exact, rough = (
        MTLLSSVR(data.tasks, n_landmarks=count, random_state=0).fit(data.table(), data.y).predict(data.table())
        for count in (None, 40)
    )
    assert 1e-9 < np.abs(exact - rough).mean() < 0.01


def test_a_new_combination_gets_the_common_slope():
    x = np.linspace(0, 1, 10)
    X = pd.concat([pd.DataFrame({"x": x, "a": a, "b": b}) for a, b in ["pr", "ps", "qr"]], ignore_index=True)
    model = MTLLSSVR(["a", "b"], C=1e6, lam=1e4, kernel="linear").fit(X, 2 * X["x"] + 5)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": x, "a": "q", "b": "s"})), 2 * x + 5, atol=1e-3)
