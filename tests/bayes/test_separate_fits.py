"""Tasks with little in common get fits of their own."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import TASKS, coverage, noisy, quick, rmse, table

import tlmtl
from tlmtl.bayes.separate import _evidence_for_share, _shares


def unrelated(n_rows, seed):
    """Each of four tasks is a wave along a feature of its own."""
    rows = table(n_rows, seed, n_features=5, shape=(2, 2))[0]
    own = rows.filter(like="x").to_numpy()[np.arange(n_rows), 2 * rows.a + rows.b]
    return rows, noisy(1.4 * np.sin(2 * own + rows.a.to_numpy()), 0.2, seed + 10)


X, Y = unrelated(400, 0)
X_NEW, Y_NEW = unrelated(2000, 1)


@pytest.fixture(scope="module")
def model():
    return quick().fit(X, Y)


@pytest.fixture(scope="module")
def joint():
    return quick(separate_fits=False).fit(X, Y)


def test_unrelated_curves_do_as_well_as_separate_fits(model, joint):
    separate = np.empty(len(X_NEW))
    for (a, b), rows in X.groupby(TASKS):
        own = X_NEW.query("a == @a and b == @b", local_dict={"a": a, "b": b})
        separate[own.index] = quick().fit(rows, Y[rows.index]).predict(own)
    assert rmse(model.predict(X_NEW), Y_NEW) < 1.05 * rmse(separate, Y_NEW) < rmse(joint.predict(X_NEW), Y_NEW)
    assert 0.85 < coverage(model, X_NEW, Y_NEW) < 0.95
    assert model.separate_share_.dims == ("a", "b")
    assert model.separate_share_.mean() > 0.5
    assert not joint.separate_share_.any()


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


def test_an_unseen_label_gets_the_joint_fit(model, joint):
    with pytest.warns(UserWarning, match="7"):
        mixed, alone = (one.predict(X_NEW.assign(a=7), return_std=True) for one in (model, joint))
    np.testing.assert_array_equal(mixed, alone)


def test_they_are_saved_and_survive_a_label_that_sorts_first(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = tlmtl.load(tmp_path / "model.nc").add_tasks(X[X.a == 0].assign(a=-1), Y[X.a == 0])
    np.testing.assert_allclose(*(one.predict(X_NEW, return_std=True) for one in (loaded, model)), rtol=1e-12)
    np.testing.assert_array_equal(loaded.separate_share_, [[0, 0], *model.separate_share_.values])


def test_a_share_is_recovered_despite_a_wild_target():
    together, apart, noise = np.random.default_rng(0).normal(size=(3, 400))
    y = 0.3 * together + 0.7 * apart + 0.2 * noise
    y[0] = 1e9
    pull, certainty = _evidence_for_share(y, np.ones(400), together, apart)
    assert pull / certainty == pytest.approx(0.7, abs=0.03)


def test_shares_against_a_dense_posterior():
    pull, certainty = np.array([9.0, 1.0, 0.0]), np.array([10.0, 4.0, 0.0])
    prior = 0.35**2 * (np.eye(3) + 2)
    np.testing.assert_allclose(
        _shares(pull, certainty), np.linalg.solve(np.diag(certainty) + np.linalg.inv(prior), pull)
    )
