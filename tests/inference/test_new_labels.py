"""Labels, and pairs of labels, that had no training row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bayes_cases import coverage, noisy, rmse

from tlmtl import BayesianTensorLSSVR
from tlmtl.posterior.tables import Table, bare_keys
from tlmtl.posterior.terms import LoadingTerm


def fitted(tasks, X, y, seed=0):
    return BayesianTensorLSSVR(tasks, on_unseen="ignore", random_state=seed).fit(X, y)


@pytest.mark.parametrize("seed", range(3))
def test_a_feature_of_the_label_keeps_its_effect_for_new_schools_in_known_districts(seed):
    rng, school = np.random.default_rng(seed), np.arange(1000) // 10
    X = pd.DataFrame({"hours": rng.normal(size=1000), "budget": rng.normal(size=100)[school]})
    X = X.assign(district=school % 5, school=school)
    truth = X.hours - 3 * X.budget + 3 * rng.normal(size=5)[X.district]
    y, old = noisy(truth + 0.5 * rng.normal(size=100)[school], 0.5), school < 50
    model = fitted(["district", "school"], X[old], y[old], seed)
    slope = model.predict(X[~old].assign(budget=0.5)) - model.predict(X[~old].assign(budget=-0.5))
    assert slope.mean() == pytest.approx(-3, abs=0.3)
    assert rmse(model.predict(X[~old]), truth[~old]) < 0.45
    assert 0.8 < coverage(model, X[~old], y[~old]) < 0.98


@pytest.mark.parametrize("seed", range(3))
def test_an_unseen_label_gets_the_average_function_with_its_slopes(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"dose": rng.normal(size=240), "lab": rng.integers(4, size=240), "drug": rng.integers(2, size=240)}
    )
    model = fitted(["lab", "drug"], X, noisy((1 + X.lab) * (2 - X.drug) * X.dose + X.lab), seed)
    average = np.mean([model.predict(X.assign(lab=lab)) for lab in range(4)], axis=0)
    assert rmse(model.predict(X.assign(lab=-1)), average) < 0.05 * average.std()


def test_a_feature_may_act_differently_between_labels_and_within_them():
    rng, firm = np.random.default_rng(0), np.arange(1600) // 8
    between, within = rng.normal(size=200)[firm], 0.4 * rng.normal(size=1600)
    X, old = pd.DataFrame({"x": between + within, "firm": firm}), firm < 100
    y = noisy(2 * between + 0.5 * rng.normal(size=200)[firm], 0.1)
    model = fitted("firm", X[old], y[old])
    best_line = np.polyval(np.polyfit(X.x[~old], y[~old], 1), X.x[~old])
    assert rmse(model.predict(X[~old]), y[~old]) < 1.1 * rmse(best_line, y[~old])
    assert rmse(model.predict(X[old]), y[old]) < 0.12


def test_features_that_only_name_the_labels_say_nothing_of_a_new_one():
    rng, label = np.random.default_rng(0), np.arange(800) // 10
    X, effects = pd.DataFrame(rng.normal(size=(80, 60))[label]).add_prefix("x").assign(label=label), rng.normal(size=80)
    y, old = noisy(effects[label]), label < 40
    assert rmse(fitted("label", X[old], y[old]).predict(X[~old]), y[~old]) < 1.1 * rmse(y[old].mean(), y[~old])


def test_a_planted_tensor_of_rank_six_is_completed():
    rng = np.random.default_rng(0)
    truth = np.einsum("ik,jk,lk->ijl", *(rng.normal(size=(size, 6)) for size in (25, 20, 15)))
    seen = rng.random(truth.shape) < 0.3
    y = xr.DataArray(np.where(seen, truth + 0.3 * rng.normal(size=truth.shape), np.nan), dims=list("abc"))
    model = BayesianTensorLSSVR(random_state=0).fit(None, y)
    assert rmse(model.predict(None).to_numpy()[~seen], truth[~seen]) < 0.2
    assert model.rank_ == 6


def test_an_unseen_label_gets_the_average_own_loadings_of_the_fits_labels_alone():
    """Labels 0 and 3 are the fit's, and their pair (3, 1) had no rows. Label 1 was added later, in other units."""
    keys, values = np.array([[0, 0], [0, 1], [3, 0], [1, 0]]), np.array([2.0, 6, 8, 1e9])[:, None, None]
    term = LoadingTerm("own", Table((0, 1), keys, values, np.zeros((1, 1)), np.ones((1, 1))), n_fitted=3)
    expected = {(0, 1): 6, (3, 1): 0, (1, 0): 1e9, (-1, 0): 5, (-2, 1): 3, (3, -1): 4, (1, -1): 0, (-1, -1): 4}
    np.testing.assert_allclose(term.loadings(bare_keys(np.array(list(expected)))).ravel(), list(expected.values()))
