"""The estimator's interface: forms, intervals, the summary, new labels and refusals."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from bayes_cases import TASKS, coverage, noisy, quick, rmse, table
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

from tlmtl import BayesianTensorLSSVR
from tlmtl.posterior import tables

X, TRUTH = table(500)
Y = noisy(TRUTH)
X_NEW, TRUTH_NEW = table(1500, seed=1)


@pytest.fixture(scope="module")
def model():
    return quick(kernel="linear", on_unseen="ignore").fit(X, Y)


def grid_data():
    """Each record's noise is mostly shared by its tasks."""
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.normal(size=(90, 2)), {"sample": np.arange(90), "feature": ["p", "q"]})
    loading = xr.DataArray(rng.normal(1, 0.3, (3, 2)), {"site": list("xyz"), "kind": list("uv")})
    y = (x.sum("feature") + rng.normal(size=90)) * loading
    return x, y + 0.1 * rng.normal(size=y.shape)


def test_it_finds_the_planted_function_and_its_rank(model):
    assert rmse(model.predict(X_NEW), TRUTH_NEW) < 0.1
    assert model.rank_ == 2
    assert 0.86 < coverage(model, X_NEW, noisy(TRUTH_NEW, seed=6)) < 0.94
    assert 0.44 < coverage(model, X_NEW, noisy(TRUTH_NEW, seed=6), level=0.5) < 0.56


def test_the_summary_reproduces_the_predictions_in_the_users_units():
    features = ["x0", "x1", "x2"]
    moved, y = X.assign(x0=50 + 10 * X.x0), np.where(X.a == 1, 1e3 * Y + 7e4, Y)
    model = quick(kernel="linear").fit(moved, y)
    np.testing.assert_allclose(tl.cp_to_tensor(model.weights_), model.coef_, atol=1e-8)
    weights, intercepts = model.coef_.to_numpy()[:, X.a, X.b].T, model.intercept_.to_numpy()[X.a, X.b]
    summary = (moved[features] * weights).sum(axis=1) + intercepts
    assert rmse((summary - model.predict(moved)) / np.where(X.a == 1, 1e3, 1), 0) < 0.04 * np.std(TRUTH)
    assert model.summary_r2_ > 0.999


def test_aligned_draws_average_to_the_summary_and_stay_close(model):
    shared, *factors = model._alignment.draws(model._posterior, model._function)
    for draws, mean in zip([shared, *factors], [model._function.shared, *model._function.factors], strict=True):
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=1e-10)
        assert 0.002 < np.linalg.norm(draws.std(axis=0)) / np.linalg.norm(mean) < 0.15


def test_a_seen_record_lends_its_effect_and_a_new_one_is_less_certain():
    x, y = grid_data()
    hidden = (y.site == "x") & (y.kind == "u") & (y["sample"] < 30)
    model = BayesianTensorLSSVR(kernel="linear", random_state=0).fit(x, y.where(~hidden))
    mean, spread = model.predict(x, return_std=True)
    assert mean.dims == spread.dims == y.dims
    assert float(((mean - y) ** 2).where(hidden).mean()) < 0.2**2
    assert (model.predict(x + 1e-6, return_std=True)[1] > 3 * spread).all()


def test_large_effects_are_kept_as_moments_and_predict_alike(monkeypatch):
    x, y = grid_data()
    model = BayesianTensorLSSVR(kernel="linear", random_state=0)
    full = model.fit(x, y).predict(x + 1, return_std=True)
    monkeypatch.setattr(tables, "_MAX_VALUES", 1000)
    mean, std = model.fit(x, y).predict(x + 1, return_std=True)
    xr.testing.assert_allclose(mean, full[0], atol=1e-5)
    xr.testing.assert_allclose(std, full[1], rtol=0.05)  # its draws are others
    assert {term.name: term for term in model._posterior.terms}["effect_record"].table.values.shape[1] == 1
    assert rmse(model.predict(x), y) < 0.2


def test_groups_lend_their_effect_and_widen_intervals_for_new_ones():
    rng = np.random.default_rng(0)
    effect, group, new_group = rng.normal(size=40), rng.integers(40, size=500), rng.integers(40, size=1500)
    model = quick(kernel="linear").fit(X, Y + effect[group], groups=group)
    y = noisy(TRUTH_NEW, seed=6) + effect[new_group]
    assert rmse(model.predict(X_NEW, groups=new_group), y) < 0.45
    assert coverage(model, X_NEW, y, groups=new_group) > 0.85
    assert 0.85 < coverage(model, X_NEW, y, groups=new_group + 100) < 0.97
    pd.testing.assert_series_equal(model.predict(X_NEW), model.predict(X_NEW, groups=new_group + 100))


def test_an_unseen_label_gets_wider_intervals(model):
    known, unseen = (model.predict(rows, return_std=True)[1] for rows in (X_NEW, X_NEW.assign(a=9)))
    assert (unseen > known).mean() > 0.95
    assert coverage(model, X_NEW.assign(a=9), noisy(TRUTH_NEW, seed=6)) > 0.88


def test_a_row_alone_is_predicted_as_in_a_batch(model):
    alone, batch = model.predict(X_NEW[7:8], return_std=True), model.predict(X_NEW, return_std=True)
    np.testing.assert_allclose(np.ravel(alone), np.array(batch)[:, 7])


def test_weights_are_relative_precisions():
    bad = np.arange(len(X)) % 2 == 0
    y, weight = noisy(TRUTH, np.where(bad, 3, 0.1)), np.where(bad, 1 / 900, 1)
    plain, weighted, scaled = (
        quick(kernel="linear").fit(X, y, w).predict(X_NEW) for w in (None, weight, 1024 * weight)
    )
    assert rmse(weighted, TRUTH_NEW) < 0.3 * rmse(plain, TRUTH_NEW)
    np.testing.assert_allclose(scaled, weighted)


def test_large_data_warms_up_on_a_part(monkeypatch):
    monkeypatch.setattr("tlmtl.inference.tuning.PILOT_ROWS", 200)
    monkeypatch.setattr("tlmtl.inference.tuning.PILOT_ROWS_PER_LABEL", 1)
    assert rmse(quick().fit(X, Y).predict(X_NEW), TRUTH_NEW) < 0.13


def test_new_labels_are_learned_and_known_ones_do_not_move():
    new, new_later = X.a == 1, X_NEW.a == 1
    model = quick(kernel="linear", on_unseen="ignore").fit(X[~new], Y[~new])
    before, known_rows = np.array(model.predict(X_NEW, return_std=True)), model.factors_["a"]
    model.add_tasks(X[new][:25], Y[new][:25])
    after = np.array(model.predict(X_NEW, return_std=True))
    np.testing.assert_array_equal(after[:, ~new_later], before[:, ~new_later])
    assert rmse(after[0, new_later], TRUTH_NEW[new_later]) < 0.4 * rmse(before[0, new_later], TRUTH_NEW[new_later])
    assert coverage(model, X_NEW[new_later], noisy(TRUTH_NEW, seed=6)[new_later]) > 0.83
    assert model.factors_["a"]["a"].to_numpy().tolist() == [0, 1, 2, 3]
    xr.testing.assert_allclose(model.factors_["a"].drop_sel(a=1), known_rows)


def test_a_fit_that_is_cut_short_warns_and_names_the_remedy():
    with pytest.warns(ConvergenceWarning, match="not converged in 2 sweeps.*n_sweeps=200"):
        assert not quick(n_sweeps=2).fit(X, Y).converged_


@pytest.mark.filterwarnings("error")
def test_easy_data_do_not_warn():
    assert BayesianTensorLSSVR(TASKS).fit(X, Y).converged_


def test_an_exact_copy_of_a_row_adds_to_its_weight_even_among_replicates():
    rows = pd.concat([X[:100], X[:40]], ignore_index=True)
    y = noisy(np.r_[TRUTH[:100], TRUTH[:40]])
    weight = 1 + (np.arange(len(y)) % 3 == 0)
    weighted = quick().fit(rows, y, weight).predict(X_NEW)
    repeated = quick().fit(rows.loc[rows.index.repeat(weight)], y.repeat(weight)).predict(X_NEW)
    np.testing.assert_array_equal(weighted, repeated)


def test_equal_answers_of_a_discrete_target_count_as_separate_observations():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.integers(2, size=4000), "b": 0})
    y = (rng.random(4000) < 0.4 + 0.1 * rows.a).astype(float)
    mean, std = quick().fit(rows, y).predict(rows, return_std=True)
    np.testing.assert_allclose(mean, y.groupby(rows.a).transform("mean"), atol=0.02)
    np.testing.assert_allclose(std, 0.5, atol=0.03)


@pytest.mark.parametrize(
    "setting",
    [{"kernel": "rbf"}, {"max_rank": 0}, {"n_sweeps": "many"}, {"n_landmarks": 0.5}, {"n_draws": 1}, {"n_chains": 0}],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        BayesianTensorLSSVR(TASKS, **setting).fit(X, Y)


@pytest.mark.parametrize("level", [0, 1, 90, "high"])
def test_a_level_must_be_a_probability(model, level):
    with pytest.raises(ValueError, match="level"):
        model.predict_interval(X, level)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    check_estimator(BayesianTensorLSSVR(n_sweeps=6, n_landmarks=10))


def test_a_feature_may_act_differently_between_groups_and_within_them():
    """The slope is 1 within a group and 3 between groups. Most of x varies between them."""

    def draw(seed):
        rng, group = np.random.default_rng(seed), np.repeat(np.arange(100), 12)
        between, within = rng.normal(size=100)[group], 0.3 * rng.normal(size=1200)
        y = 3 * between + within + 0.5 * rng.normal(size=100)[group] + 0.05 * rng.normal(size=1200)
        return pd.DataFrame({"x": between + within, "a": rng.integers(2, size=1200), "b": 0}), y, group

    (train, y, group), (test, y_test, _) = draw(0), draw(1)
    model = quick(kernel="linear").fit(train, y, groups=group)
    best_line = np.polyval(np.polyfit(test.x, y_test, 1), test.x)
    assert rmse(model.predict(test), y_test) < 1.1 * rmse(best_line, y_test)
    assert rmse(model.predict(train, groups=group), y) < 0.15


@pytest.mark.parametrize("n_scores", [1, 2])
def test_groups_that_repeat_one_target(n_scores):
    """A day's six recordings are noisy signs of that day's state, and all carry its scores."""

    def draw(days_seed, seed):
        day, rng = np.repeat(np.arange(120), 6), np.random.default_rng(seed)
        state = np.random.default_rng(days_seed).normal(size=(120, 3))[day]
        rows = pd.DataFrame(state[:, :1] + rng.normal(size=(720, 2))).add_prefix("x").assign(a=day % 12, day=day)
        scores = [rows.assign(b=b, y=state[:, 0] + 0.5 * state[:, 1 + b]) for b in range(n_scores)]
        rows = pd.concat(scores, ignore_index=True)
        return rows.drop(columns=["y", "day"]), rows.y, rows.day

    (train, y, day), (again, _, _), (new, y_new, _) = draw(0, 1), draw(0, 2), draw(3, 4)
    model = quick().fit(train, y, groups=day)
    assert rmse(model.predict(new), y_new) < 1.2 * rmse((new.x0 + new.x1) / 3, y_new)  # the best possible
    assert 0.85 < coverage(model, new, y_new) < 0.97
    assert rmse(model.predict(again, groups=day), y) < 0.8 * rmse(model.predict(again), y)
    assert 0.85 < coverage(model, again, y, groups=day) < 0.96
    assert np.isfinite(model.add_tasks(new.assign(a=12), y_new).predict_interval(new.assign(a=12))).all()
