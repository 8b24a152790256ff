"""`compare` on counts and on classes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import config_context, metrics
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from target_cases import QUICK, TASKS, drawn, planted

from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR, TensorLSSVC
from tlmtl.evaluation import compare

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

TRAIN, TEST = np.arange(300), np.arange(300, 600)


def test_counts_are_scored_by_deviance_and_others_are_fitted_on_rates():
    X, eta, rng = planted(600)
    days = rng.integers(1, 30, 600)
    y = drawn("count", days * np.exp(eta), rng)
    models = {"rate": DummyRegressor(), "ours": BayesianTensorLSSVR(TASKS, likelihood="count", **QUICK)}
    table = compare(X.assign(days=days), y, models, cv=[(TRAIN, TEST)], exposure="days")
    plain = days[TEST] * y[TRAIN].sum() / days[TRAIN].sum()
    expected = metrics.mean_poisson_deviance(y[TEST], plain), plain.sum() / y[TEST].sum()
    np.testing.assert_allclose(table.loc["rate", ["deviance", "total_ratio"]].astype(float), expected)
    assert table.loc["ours", "deviance"] < 0.6 * expected[0]


def test_classes_are_scored_as_scikit_learn_does():
    X, eta, rng = planted(600)
    y = np.where(rng.random(600) < expit(2 * eta), "yes", "no")
    models = [BayesianTensorLSSVC(TASKS, **QUICK), TensorLSSVC(), LogisticRegression()]
    table = compare(X, y, models, cv=[(TRAIN, TEST)])
    proba, true = models[0].fit(X.loc[TRAIN], y[TRAIN]).predict_proba(X.loc[TEST])[:, 1], y[TEST] == "yes"
    expected = metrics.log_loss(true, proba), metrics.brier_score_loss(true, proba), np.mean((proba > 0.5) == true)
    np.testing.assert_allclose(table.iloc[0][["log_loss", "brier", "accuracy"]].astype(float), expected)
    assert table["log_loss"].isna().tolist() == [False, True, False]
    assert (table["accuracy"] > 0.7).all()


@pytest.mark.parametrize("likelihood", ["positive", "classes"])
def test_the_default_rivals_all_run(likelihood):
    X, eta, rng = planted(400)
    y = drawn("positive", np.exp(eta), rng)
    table = compare(
        X, y > 1 if likelihood == "classes" else y, tasks=TASKS, cv=2, likelihood=likelihood, random_state=0
    )
    assert not table["error"].any()
    assert table.iloc[-1, 0] < table.iloc[0, 0]


def test_ordered_classes_keep_their_order():
    X, eta, _ = planted(600)
    y = pd.cut(pd.Series(eta), [-9, -0.3, 0.6, 9], labels=["low", "middle", "high"])
    model = BayesianTensorLSSVC(TASKS, **QUICK)
    found = compare(X, y, model, cv=[(TEST, TRAIN)])["log_loss"].item()
    assert found == pytest.approx(
        metrics.log_loss(y[TRAIN], model.fit(X.loc[TEST], y[TEST]).predict_proba(X.loc[TRAIN]))
    )


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_gets_an_exposure_once(routing):
    X, eta, rng = planted(600)
    days = rng.integers(1, 30, 600)
    y = drawn("count", days * np.exp(eta), rng)
    bare = {"rate": DummyRegressor(), "ours": BayesianTensorLSSVR(TASKS, likelihood="count", **QUICK)}
    piped = {f"piped {name}": make_pipeline(FunctionTransformer(), make_pipeline(one)) for name, one in bare.items()}
    with config_context(enable_metadata_routing=routing):
        table = compare(X, y, bare | piped, cv=[(TRAIN, TEST)], exposure=days, random_state=0)
    np.testing.assert_allclose(table.loc[list(piped), "deviance"], table.loc[list(bare), "deviance"])


def test_score_takes_an_exposure():
    X, eta, rng = planted(300)
    days = rng.integers(1, 30, 300)
    y = drawn("count", days * np.exp(eta), rng)
    model = BayesianTensorLSSVR(TASKS, likelihood="count", **QUICK).fit(X, y, exposure=days)
    assert model.score(X, y, exposure=days) == pytest.approx(metrics.r2_score(y, days * model.predict(X, exposure=1)))
