"""What does not change the table does not change the answer, to a fiftieth of a standard deviation."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from bayes_cases import TASKS, noisy, table

from tlmtl import BayesianTensorLSSVR


def curved():
    (X, truth), new = table(400, curved=True), table(100, 1)[0]
    return X, noisy(truth), new, {}


def bare():
    rng, cells = np.random.default_rng(0), np.indices((14, 9)).reshape(2, -1).T
    X, seen = pd.DataFrame(cells, columns=TASKS), rng.random(len(cells)) < 0.8
    return X[seen], noisy((rng.normal(size=(14, 2)) @ rng.normal(size=(2, 9))).ravel(), 0.1)[seen], X, {}


def series():
    X = pd.DataFrame(np.indices((4, 3, 36)).reshape(3, -1).T, columns=[*TASKS, "t"])
    y = noisy((1 + X.a) * (np.sin(X.t * np.pi / 3) * X.b + X.t / 10)).to_numpy()
    return X[X.t < 30], y[X.t < 30], X[X.t >= 30], {"time": "t", "period": 6}


@pytest.fixture(scope="module", params=[curved, bare, series])
def case(request):
    X, y, new, settings = request.param()
    model = BayesianTensorLSSVR(TASKS, **settings).fit(X, y)
    assert model.converged_
    return X, y, new, settings, *model.predict(new, return_std=True)


def test_another_order_other_names_other_units_and_another_seed(case):
    X, y, new, settings, mean, std = case
    order = np.random.default_rng(0).permutation(len(y))
    X, new = (rows[rows.columns[::-1]].assign(a=(rows.a * 5 % 17).astype(str), b=-rows.b) for rows in (X, new))
    model = BayesianTensorLSSVR(TASKS[::-1], random_state=7, **settings).fit(X.iloc[order], 1e3 * y[order] - 5e4)
    assert (np.abs((model.predict(new) + 5e4) / 1e3 - mean) < std / 50).all()


def test_the_order_of_rows_and_the_names_of_labels_do_not_even_change_the_rounding(case):
    X, y, new, settings, mean, _ = case
    order = np.random.default_rng(0).permutation(len(y))
    X, new = (rows.assign(a=(rows.a * 5 % 17).astype(str), b=-rows.b) for rows in (X, new))
    model = BayesianTensorLSSVR(TASKS, **settings).fit(X.iloc[order], y[order])
    np.testing.assert_allclose(model.predict(new), mean, rtol=0, atol=1e-13 * np.abs(mean).max())


@pytest.mark.parametrize("other", ["pytorch", "jax"])
def test_another_backend(case, other):
    X, y, new, settings, mean, std = case
    pytest.importorskip({"pytorch": "torch"}.get(other, other))
    with tl.backend_context(other):
        assert (np.abs(BayesianTensorLSSVR(TASKS, **settings).fit(X, y).predict(new) - mean) < std / 50).all()
