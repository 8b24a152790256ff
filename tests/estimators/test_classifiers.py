import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, softmax
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator
from target_cases import QUICK, TASKS, planted

import tlmtl
from tlmtl import BayesianTensorLSSVC, TensorLSSVC, TensorLSSVR, inspection

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

LEVELS = ["low", "middle", "high", "top"]


def classes(kind, n_rows, seed=0, **more):
    """X, y, and the true probabilities by class."""
    X, eta, rng = planted(n_rows, seed, **more)
    if kind == "binary":
        proba = pd.DataFrame({False: expit(-2 * eta), True: expit(2 * eta)})
    elif kind == "ordered":
        proba = pd.DataFrame(np.diff(expit(np.array([-99, -1, 0.5, 3, 99]) - 2 * eta[:, None])), columns=LEVELS)
    else:
        proba = pd.DataFrame(softmax(np.c_[2 * eta, 0 * eta, -X["x"]], axis=1), columns=["cat", "ant", "bee"])
    y = pd.Series(proba.columns[(rng.random((n_rows, 1)) > proba.cumsum(axis=1)).sum(axis=1)])
    return X, y.astype(pd.CategoricalDtype(LEVELS, ordered=True)) if kind == "ordered" else y, proba


def bayesian(tasks=TASKS, **more):
    return BayesianTensorLSSVC(tasks, **QUICK | more)


@pytest.fixture(scope="module", params=["binary", "ordered", "several"])
def fitted(request):
    return request.param, bayesian().fit(*classes(request.param, 1500)[:2])


def test_probabilities_are_close_and_calibrated(fitted):
    kind, model = fitted
    new, y, true = classes(kind, 6000, seed=1)
    proba, true = model.predict_proba(new), true.reindex(columns=model.classes_).to_numpy()
    assert list(model.classes_) == sorted(set(y))
    assert log_loss(y, proba) < log_loss(y, true) + 0.025
    assert pd.Series((proba - true).ravel()).groupby(proba.ravel() // 0.2).mean().abs().max() < 0.04
    np.testing.assert_array_equal(model.predict(new), model.classes_[proba.argmax(axis=1)])
    assert model.score(new, y[::-1]) == np.mean(model.predict(new).to_numpy() == y.to_numpy())


def test_cut_points_follow_the_order_and_exist_only_for_one(fitted):
    kind, model = fitted
    if kind != "ordered":
        assert not hasattr(model, "cut_points_")
        return
    assert model.cut_points_["class"].values.tolist() == LEVELS[1:]
    np.testing.assert_allclose(np.diff(model.cut_points_), [1.5, 2.5], rtol=0.15)


def test_it_is_saved_and_learns_a_new_label(fitted, tmp_path):
    kind, model = fitted
    model.save(tmp_path / "model.nc")
    loaded, X = tlmtl.load(tmp_path / "model.nc"), classes(kind, 50)[0]
    new, y, true = classes(kind, 1200, seed=2, n_shops=4)
    new, y, true = (part[new["shop"] == "s3"] for part in (new.assign(shop="new"), y, true))
    loaded.add_tasks(new, y)
    np.testing.assert_allclose(loaded.predict_proba(X), model.predict_proba(X), rtol=1e-6)
    assert np.abs(loaded.predict_proba(new) - true.reindex(columns=model.classes_)).mean(axis=None) < 0.05
    with pytest.raises(ValueError, match="new class"):
        loaded.add_tasks(new.assign(shop="newer"), np.full(len(new), "unheard"))


def test_inspection_is_in_log_odds(fitted):
    kind, model = fitted
    X = classes(kind, 9)[0]
    parts = inspection.split_prediction(model, X)
    assert parts.attrs["scale"] == inspection.feature_importance(model).attrs["scale"] == "log odds"
    assert ("class" in model.factors_) == ("class" in parts.dims) == (kind == "several")
    assert inspection.predict_tasks(model, X).shape == (9, 5, 3, 3)[: 3 + (kind == "several")]
    if kind == "several":
        np.testing.assert_allclose(softmax(parts["prediction"].values, 1), model.predict_proba(X), atol=0.03)


@pytest.mark.parametrize("made", [bayesian, TensorLSSVC])
@pytest.mark.parametrize("form", ["xarray", "wide", "array"])
def test_a_grid_of_classes_with_gaps(made, form):
    x = np.random.default_rng(0).uniform(-1, 1, 90)
    X = pd.DataFrame({"x": x}).rename_axis("day")
    true = np.array(["a", "b", "c"], object)[np.digitize(np.c_[x, -x], [-0.3, 0.3])]
    y = pd.DataFrame(true, X.index, pd.Index(["up", "down"], name="way")).mask(np.eye(90, 2, dtype=bool))
    X, y = {"xarray": (X.to_xarray(), xr.DataArray(y)), "wide": (X, y), "array": (X.values, y.values)}[form]
    model = made(None, random_state=0).fit(X, y)
    values = model.predict_proba(X) if made is bayesian else model.decision_function(X)
    assert values.shape == (90, 2, 3)
    assert values.dims == ("day", "way", "class") if form == "xarray" else type(values) is np.ndarray
    assert np.mean(np.asarray(model.predict(X)) == true) > 0.9
    assert model.score(X, y) > 0.9


def test_the_papers_machine_is_the_regressor_on_signs(backend, tmp_path):
    X, y, _ = classes("binary", 200)
    model = TensorLSSVC(TASKS, C=3, random_state=0).fit(X, y.map({True: "yes", False: "no"}))
    expected = TensorLSSVR(TASKS, C=3, random_state=0).fit(X, 2.0 * y - 1).predict(X)
    model.save(tmp_path / "model.nc")
    np.testing.assert_allclose(tlmtl.load(tmp_path / "model.nc").decision_function(X), expected, atol=1e-8)
    np.testing.assert_array_equal(model.predict(X), np.where(expected > 0, "yes", "no"))
    assert (model.add_tasks(X.assign(shop="new"), ["no"] * 200).predict(X.assign(shop="new")) == "no").all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [BayesianTensorLSSVC(n_sweeps=12, n_landmarks=10), TensorLSSVC()], ids=type)
def test_scikit_learns_checks(model):
    relative = {"check_sample_weight_equivalence_on_dense_data": "its weights are relative, not frequencies"}
    check_estimator(model, expected_failed_checks=relative if isinstance(model, BayesianTensorLSSVC) else None)


@pytest.mark.parametrize("model", [bayesian(n_sweeps=20), TensorLSSVC(TASKS, random_state=0)], ids=type)
def test_it_works_in_scikit_learns_tools(model):
    X, y, true = classes("ordered", 300)
    assert cross_val_score(model, X, y, cv=2).mean() > y.value_counts(normalize=True).max()
    proba = CalibratedClassifierCV(model, cv=2).fit(X, y).predict_proba(X)
    assert np.abs(proba - true[sorted(LEVELS)]).mean(axis=None) < 0.12


def test_perfect_separation_and_a_task_of_one_class():
    X = planted(400)[0]
    y = (X["x"] > 0) | (X["shop"] == "s0")
    proba = bayesian().fit(X, y).predict_proba(X)[:, 1]
    assert ((proba > 0) & (proba < 1)).all()
    assert log_loss(y, proba) < 0.08


def test_one_positive_in_a_hundred():
    X, eta, rng = planted(3000)
    y = rng.random(3000) < expit(eta - 5.3)
    proba = bayesian().fit(X, y).predict_proba(X)[:, 1]
    assert proba.mean() / y.mean() == pytest.approx(1, abs=0.25)
    assert proba.max() < 0.2


@pytest.mark.parametrize(("kind", "absent"), [("ordered", "top"), ("several", "bee")])
def test_a_class_that_a_label_never_shows(kind, absent):
    X, y, _ = classes(kind, 900)
    kept = (X["shop"] != "s0") | (y != absent)
    model = bayesian().fit(X[kept], y[kept])
    chance = model.predict_proba(X)[:, list(model.classes_).index(absent)]
    assert 0 < chance[X["shop"] == "s0"].mean() < 0.75 * chance.mean()


@pytest.mark.parametrize("made", [bayesian, TensorLSSVC])
@pytest.mark.parametrize(
    ("y", "message"),
    [([None, *"a" * 9], "only one class, 'a', at row 1 .* two classes"), (np.linspace(0, 1, 10), "continuous")],
)
def test_a_target_that_is_not_classes(made, y, message):
    with pytest.raises(ValueError, match=message):
        made(TASKS).fit(planted(10)[0], y)


def test_a_rare_class_is_predicted_as_often_as_it_was_seen():
    X, y = planted(600)[0], np.arange(600) % 60 == 0
    totals = [bayesian().set_params(random_state=seed).fit(X, y).predict_proba(X)[:, 1].sum() for seed in range(8)]
    assert np.mean(totals) == pytest.approx(y.sum(), rel=0.04)
