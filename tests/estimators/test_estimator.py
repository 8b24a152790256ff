"""The fitted attributes, the options, and scikit-learn's contract."""

import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
import tensorly as tl
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from synthetic import ragged

from tlmtl import TensorLSSVR


@parametrize_with_checks([TensorLSSVR(n_init=2, max_iter=10)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search():
    data = ragged(n_rows=200, n_inputs=100)
    scaler = make_column_transformer(
        (StandardScaler(), ["x0", "x1", "x2"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scaler, TensorLSSVR(data.tasks, n_init=1, random_state=0))
    search = GridSearchCV(pipeline, {"tensorlssvr__C": [1e-3, 30]}, cv=3).fit(data.table(), data.y)
    assert search.best_params_ == {"tensorlssvr__C": 30}
    assert search.best_score_ > 0.9


def test_linear_weights_are_in_the_users_units(backend):
    data = ragged()
    features = data.features * [100, 1, 0.01] + 5
    model = TensorLSSVR(data.tasks, rank=2, kernel="linear", n_init=1, random_state=0).fit(data.table(features), data.y)
    weights = model.weights_
    assert isinstance(weights, tl.cp_tensor.CPTensor)
    assert all(tl.is_tensor(factor) for factor in weights.factors)
    np.testing.assert_allclose(tl.to_numpy(tl.cp_to_tensor(weights)), model.coef_, rtol=1e-10)
    assert (model.coef_.dims, model.shared_factor_.dims) == (("feature", "dim0", "dim1"), ("feature", "component"))
    assert model.factors_["dim1"].indexes["dim1"].tolist() == ["l00", "l01"]
    first, second = data.codes.T
    by_hand = np.sum(features.T * model.coef_.values[:, first, second], 0) + model.intercept_.values[first, second]
    np.testing.assert_allclose(model.predict(data.table(features)), by_hand)


def test_kernel_weights_multiply_the_kernel_at_the_centres():
    data = ragged()
    model = TensorLSSVR(data.tasks, C=10, gamma=0.2, scale=False, random_state=0).fit(data.table(), data.y)
    first, second = data.codes.T
    basis = rbf_kernel(model.centres_.values, data.features, gamma=0.2)
    by_hand = np.sum(basis * model.coef_.values[:, first, second], 0) + model.intercept_.values[first, second]
    np.testing.assert_allclose(model.predict(data.table()), by_hand, atol=1e-8)


def test_attributes_are_copies_and_need_a_fit():
    data = ragged()
    model = TensorLSSVR(data.tasks, C=10, random_state=0)
    for name in ("weights_", "factors_", "shared_factor_", "coef_", "intercept_"):
        with pytest.raises(NotFittedError):
            getattr(model, name)
    before = model.fit(data.table(), data.y).predict(data.table())
    for array in (*model.weights_.factors, model.shared_factor_.values, model.factors_["dim0"].values):
        array[:] = 0
    np.testing.assert_array_equal(model.predict(data.table()), before)


def test_labelled_factors_start_another_fit_in_any_order():
    data = ragged()
    factors = TensorLSSVR(data.tasks, C=10, random_state=0).fit(data.table(), data.y).factors_.values()
    starts = [U.values for U in factors], [U[::-1].T for U in factors]
    first, second = (TensorLSSVR(data.tasks, init=init, max_iter=1).fit(data.table(), data.y) for init in starts)
    np.testing.assert_array_equal(first.predict(data.table()), second.predict(data.table()))


OPTIONS = {
    "kernel": ["linear", "rbf", "poly", "matern", laplacian_kernel, SplineTransformer(n_knots=3)],
    "solver": ["auto", "primal", "cg", "dual"],
    "n_landmarks": ["auto", None, 12],
    "init": ["auto", "random", ragged(n_tasks=20).start],
    "n_init": [1, 3],
    "gamma": [None, 0.3],
    "tol": [0, 1e-3],
    "scale": [True, False],
    "on_unseen": ["warn", "ignore", "raise"],
    "verbose": [False, True],
}


def covering_choices():
    """Random choices of an option for each parameter, until every pair of options has occurred."""
    rng, sizes = np.random.default_rng(0), list(map(len, OPTIONS.values()))
    seen, n_pairs = set(), sum(a * b for a, b in itertools.combinations(sizes, 2))
    while len(seen) < n_pairs:
        choice = rng.integers(sizes).tolist()
        if not seen >= (pairs := set(itertools.combinations(enumerate(choice), 2))):
            seen |= pairs
            yield choice


@pytest.mark.parametrize("choice", list(covering_choices()), ids=lambda choice: "".join(map(str, choice)))
def test_every_pair_of_options_works(choice, capsys):
    data = ragged(n_tasks=20)
    options = {name: values[index] for (name, values), index in zip(OPTIONS.items(), choice, strict=True)}
    model = TensorLSSVR(data.tasks, rank=2, C=30, max_iter=4, random_state=0, **options).fit(data.table(), data.y)
    error = np.sqrt(np.mean((model.predict(data.table()) - data.y) ** 2))
    assert error == pytest.approx(model.history_["rmse"].values[-1], rel=1e-5)
    assert error < 0.6 * data.y.std()
    assert ("sweep" in capsys.readouterr().err) == options["verbose"]


def test_default_starts_agree_across_backends(backend):
    data = ragged()
    model = TensorLSSVR(data.tasks, rank=2, C=10, n_init=2, random_state=0)
    found = model.fit(data.table(), data.y).predict(data.table())
    with tl.backend_context("numpy"):
        np.testing.assert_allclose(model.predict(data.table()), found, atol=1e-9)
        np.testing.assert_allclose(model.fit(data.table(), data.y).predict(data.table()), found, atol=1e-6)


def test_a_torch_fit_unpickles_and_predicts_with_numpy_alone(tmp_path):
    pytest.importorskip("torch")
    data = ragged()
    with tl.backend_context("pytorch"):
        model = TensorLSSVR(data.tasks, C=10, random_state=0).fit(data.table(), data.y)
        (tmp_path / "fit").write_bytes(pickle.dumps((model, data.table(), model.predict(data.table()))))
    script = """
import pickle, sys, numpy
model, X, expected = pickle.load(open(sys.argv[1], "rb"))
numpy.testing.assert_allclose(model.predict(X), expected, atol=1e-9)
assert not {"torch", "jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], check=True)
