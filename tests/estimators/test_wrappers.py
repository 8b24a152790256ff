"""scikit-learn's wrappers and inspections, on DataFrames."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import cross_val_predict
from sklearn.multioutput import MultiOutputRegressor

from tlmtl import BayesianTensorLSSVR, TensorLSSVR

pytestmark = pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.ConvergenceWarning")

RNG, N = np.random.default_rng(0), 90
X = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "idle": RNG.normal(size=N),
        "store": RNG.choice(list("abc"), N),
        "size": np.arange(N) % 2,
    },
    RNG.permutation(N) + 5,
)
SLOPE = X["store"].map({"a": 1.0, "b": 2.0, "c": 3.0}) * (1 + X["size"])
Y = 30 + SLOPE * X["x"] + 0.1 * RNG.normal(size=N)
PAPER = TensorLSSVR(["store", "size"], kernel="linear", rank=1, C=100, n_init=1, random_state=0)
BAYESIAN = BayesianTensorLSSVR(["store", "size"], kernel="linear", n_sweeps=20, n_draws=5, random_state=0)
WRAPPERS = {
    "transformed": lambda model: TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp),
    "stacking": lambda model: StackingRegressor([("m", model)], cv=2),
    "voting": lambda model: VotingRegressor([("m", model), ("n", PAPER)]),
    "bagging": lambda model: BaggingRegressor(clone(model).set_params(tasks=[2, 3]), 2, random_state=0),
}
each_model = pytest.mark.parametrize("model", [PAPER, BAYESIAN], ids=["paper", "bayesian"])


@each_model
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_fits_and_predicts(wrapper, model):
    assert WRAPPERS[wrapper](model).fit(X, Y).score(X, Y) > 0.95


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_predicts_the_same_for_polars(wrapper):
    frame, wrapped = pl.from_pandas(X), WRAPPERS[wrapper](PAPER)
    np.testing.assert_allclose(clone(wrapped).fit(frame, Y).predict(frame), wrapped.fit(X, Y).predict(X))


def test_bagging_says_that_it_needs_positions():
    with pytest.raises(ValueError, match="BaggingRegressor, only positions work"):
        BaggingRegressor(PAPER).fit(X, Y)


def test_other_users_of_predictions():
    assert np.corrcoef(cross_val_predict(PAPER, X, Y, cv=2), Y)[0, 1] > 0.99
    both = np.column_stack([Y, -Y])
    for wrapper in (
        MultiOutputRegressor(PAPER),
        TransformedTargetRegressor(PAPER, func=np.negative, inverse_func=np.negative),
    ):
        assert wrapper.fit(X, both).score(X, both) > 0.95


@each_model
def test_inspections_find_the_planted_slope(model):
    model = clone(model).fit(X, Y)
    importance = permutation_importance(model, X, Y, n_repeats=2, random_state=0).importances_mean
    assert importance[0] > 1 > 0.01 > abs(importance[1])
    curves = partial_dependence(model, X, ["x"], kind="both", grid_resolution=2)
    run = np.ptp(curves.grid_values[0])
    np.testing.assert_allclose(np.diff(curves.individual[0])[:, 0] / run, SLOPE, rtol=0.1)
    assert partial_dependence(model, X, ["store"], categorical_features=["store"]).average.shape == (1, 3)


def test_a_prediction_is_still_a_series():
    predicted = clone(PAPER).fit(X, Y.rename("y")).predict(X)
    plain = pd.Series(predicted.to_numpy(copy=True), X.index, name="y")
    pd.testing.assert_series_equal(predicted, plain)
    pd.testing.assert_series_equal(plain, predicted)
    assert repr(predicted) == repr(plain)
    assert type(predicted - Y) is type(predicted.head()) is pd.Series
    assert b"tlmtl" not in pickle.dumps(predicted)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(predicted)), plain)
    predicted += 1
    np.testing.assert_array_equal(predicted.reshape(-1, 1), plain.to_numpy()[:, None] + 1)
