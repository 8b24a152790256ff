"""Tasks with little in common get terms of their own."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import TASKS, coverage, noisy, quick, rmse, table

import tlmtl


def unrelated(n_rows, seed, shape=(2, 2)):
    """Each task is a wave along one of five features."""
    rows = table(n_rows, seed, n_features=5, shape=shape)[0]
    own = rows.filter(like="x").to_numpy()[np.arange(n_rows), (shape[1] * rows.a + rows.b) % 5]
    return rows, noisy(1.4 * np.sin(2 * own + rows.a.to_numpy()), 0.2, seed + 10)


def separately(train, y, test):
    predicted = np.empty(len(test))
    for (a, b), rows in train.groupby(TASKS):
        own = test[(test.a == a) & (test.b == b)]
        predicted[own.index] = quick().fit(rows, y[rows.index]).predict(own)
    return predicted


X, Y = unrelated(400, 0)
X_NEW, Y_NEW = unrelated(2000, 1)


@pytest.fixture(scope="module")
def model():
    return quick().fit(X, Y)


@pytest.fixture(scope="module")
def joint():
    return quick(separate_fits=False).fit(X, Y)


def test_unrelated_curves_do_as_well_as_separate_fits(model, joint):
    separate = separately(X, Y, X_NEW)
    assert rmse(model.predict(X_NEW), Y_NEW) < 1.05 * rmse(separate, Y_NEW) < rmse(joint.predict(X_NEW), Y_NEW)
    assert 0.85 < coverage(model, X_NEW, Y_NEW) < 0.95
    assert model.separate_share_.dims == ("a", "b")
    assert model.separate_share_.mean() > 0.5
    assert not joint.separate_share_.any()


def test_twelve_curved_tasks_of_sixty_rows():
    (train, y), (test, y_test) = unrelated(720, 0, (4, 3)), unrelated(2000, 1, (4, 3))
    assert rmse(quick().fit(train, y).predict(test), y_test) < 1.05 * rmse(separately(train, y, test), y_test)


def test_related_tasks_get_none():
    rows, truth = table(600, curved=True)
    assert not quick().fit(rows, noisy(truth)).separate_share_.any()


def test_the_summary_says_how_much_it_leaves_out(model):
    function, grid = model._function, np.indices((2, 2)).reshape(2, -1).T
    inputs = pd.DataFrame(function.reference).add_prefix("x")
    curves = np.array([model.predict(inputs.assign(a=a, b=b)) for a, b in grid])
    curves -= curves.mean(axis=1, keepdims=True)
    errors = curves - function.table(grid) @ function.components(function.reference).T
    assert model.summary_r2_ == pytest.approx(1 - np.sum(errors**2) / np.sum(curves**2), abs=1e-5)


def test_an_unseen_label_gets_no_task_s_own_function(model):
    with pytest.warns(UserWarning, match="7"):
        mean, std = model.predict(X_NEW.assign(a=7), return_std=True)
    assert mean.std() < 0.6 * Y_NEW.std() < std.mean()


def test_they_are_saved_and_survive_a_label_that_sorts_first(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = tlmtl.load(tmp_path / "model.nc").add_tasks(X[X.a == 0].assign(a=-1), Y[X.a == 0])
    np.testing.assert_allclose(*(one.predict(X_NEW, return_std=True) for one in (loaded, model)), rtol=1e-12)
    np.testing.assert_allclose(loaded.separate_share_[1:], model.separate_share_, rtol=1e-12)
