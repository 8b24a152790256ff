"""Successes out of trials."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from target_cases import QUICK, TASKS, planted

import tlmtl
from tlmtl import BayesianTensorLSSVR
from tlmtl.baselines import TaskMean
from tlmtl.evaluation import compare


def regressor(**more):
    return BayesianTensorLSSVR(TASKS, likelihood="binomial", **QUICK | more)


def successes(n_rows, seed, dispersion=0.1, **more):
    X, eta, rng = planted(n_rows, seed, **more)
    X["trials"], chance = rng.integers(1, 60, n_rows), expit(eta)
    return X, pd.Series(rng.binomial(X["trials"], rng.beta(chance / dispersion, (1 - chance) / dispersion))), chance


@pytest.fixture(scope="module")
def fitted():
    return regressor().fit(*successes(800, 0)[:2], exposure="trials")


def test_it_predicts_successes_and_with_one_trial_the_chance(fitted):
    X, _, chance = successes(1000, 1)
    assert np.sqrt(np.mean((fitted.predict(X, exposure=1) - chance) ** 2)) < 0.04
    np.testing.assert_allclose(fitted.predict(X), X["trials"] * fitted.predict(X, exposure=1))
    assert fitted.link_scale_ == "log odds"


@pytest.mark.parametrize("dispersion", [1e-6, 0.3])
def test_it_learns_the_overdispersion(dispersion):
    X, y, chance = successes(800, 0, dispersion)
    std = regressor().fit(X, y, exposure="trials").predict(X, return_std=True)[1]
    variance = X["trials"] * chance * (1 - chance) * (1 + X["trials"] * dispersion) / (1 + dispersion)
    assert np.median(std / np.sqrt(variance)) == pytest.approx(1, abs=0.1)


def test_intervals_and_draws_stay_within_the_trials_and_agree(fitted):
    X, y, _ = successes(1000, 1)
    (lower, upper), draws = fitted.predict_interval(X), fitted.predict_draws(X, random_state=0)
    assert (upper <= X["trials"]).all()
    assert (draws.max() <= X["trials"]).all()
    assert y.between(lower, upper, "neither").mean() < 0.9 < y.between(lower, upper).mean()
    assert draws.mean().sum() == pytest.approx(fitted.predict(X).sum(), rel=0.01)
    assert not np.any([fitted.predict(X, exposure=0), *fitted.predict_interval(X, exposure=0)])


def test_it_is_saved_and_learns_a_new_label(fitted, tmp_path):
    fitted.save(tmp_path / "model.nc")
    model, (X, y, _) = tlmtl.load(tmp_path / "model.nc"), successes(200, 2, n_shops=1)
    np.testing.assert_allclose(model.log_density(X, y), fitted.log_density(X, y))
    model.add_tasks(new := X.assign(shop="new"), y // 3)
    assert model.predict(new).sum() == pytest.approx((y // 3).sum(), rel=0.1)


@pytest.mark.parametrize("trials", [1, 20, 10**8])
@pytest.mark.parametrize("case", ["none", "all", "separated"])
def test_outcomes_that_are_certain(case, trials):
    X = planted(200)[0]
    chance = {"none": 0 * X["x"], "all": 0 * X["x"] + 1, "separated": 1.0 * (X["x"] > 0)}[case]
    model = regressor(kernel="linear").fit(X, trials * chance, exposure=trials)
    assert np.abs(model.predict(X, exposure=1) - chance)[X["x"].abs() > 0.5].max() < 0.1
    assert np.isfinite(model.predict_interval(X, exposure=trials)).all()


@pytest.mark.parametrize(
    ("y", "trials", "message"),
    [
        (4, 3, r"more than its trials in 1 row.* 4, at row 'r7'"),
        (-1, 3, r"negative .* at row 'r7'"),
        (0.5, 3, r"y is not a whole number .* at row 'r7'"),
        (1, 2.5, r"exposure is not a whole number .* at row 'r7'"),
    ],
)
def test_bad_input_names_the_row(y, trials, message):
    table = planted(20)[0].assign(trials=3.0, y=1.0).rename("r{}".format)
    table.loc["r7", ["y", "trials"]] = y, trials
    with pytest.raises(ValueError, match=message):
        regressor().fit(table.drop(columns="y"), table["y"], exposure="trials")


def test_compare_scores_the_binomial_deviance():
    X, y, _ = successes(300, 0)
    split, model = [(np.arange(200), np.arange(200, 300))], regressor(kernel="linear")
    table = compare(X, y, [model, TaskMean(TASKS)], cv=split, exposure="trials")
    predicted, trials = model.fit(X[:200], y[:200], exposure="trials").predict(X[200:]), X["trials"][200:]
    best, ours = (stats.binom.logpmf(y[200:], trials, one / trials) for one in (y[200:], predicted))
    assert table["deviance"].iloc[0] == pytest.approx(2 * np.mean(best - ours), rel=1e-3)
    assert table["deviance"].is_monotonic_increasing
