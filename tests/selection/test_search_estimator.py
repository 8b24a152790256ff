import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GroupKFold, KFold
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks
from synthetic import ragged

from tlmtl import TensorLSSVR, TensorLSSVRCV
from tlmtl.datasets import make_simulation

pytestmark = pytest.mark.filterwarnings("ignore:The best candidate lies on an edge")

DATA = ragged(n_rows=150, n_inputs=40)
FEW = {"rank": 1, "C": [1.0, 10.0], "kernel": "linear", "random_state": 0}


def rmse(model, X, y):
    return float(np.sqrt(np.mean((model.predict(X) - y) ** 2)))


@parametrize_with_checks([TensorLSSVRCV(rank=1, C=[1.0, 10.0], kernel="linear", cv=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def searched():
    return TensorLSSVRCV(DATA.tasks, random_state=3).fit(DATA.table(), DATA.y)


def test_the_model_is_a_plain_fit_with_the_best_parameters(searched):
    plain = TensorLSSVR(DATA.tasks, **searched.best_params_, random_state=3).fit(DATA.table(), DATA.y)
    for model in searched, searched.best_estimator_, pickle.loads(pickle.dumps(searched)):
        np.testing.assert_allclose(model.predict(DATA.table()), plain.predict(DATA.table()))
        xr.testing.assert_allclose(model.factors_["dim0"], plain.factors_["dim0"])
        xr.testing.assert_allclose(model.history_, plain.history_)


def test_results_lead_with_the_winner_and_survive_netcdf(searched, tmp_path):
    results = searched.cv_results_
    assert {name: results[name].values[0] for name in searched.best_params_} == searched.best_params_
    assert results["status"][0] == "complete"
    assert results["rmse"][0] <= 1.01 * results["rmse"].where(results["status"] == "complete").min()
    assert (results["rmse"][1:].diff("candidate") >= 0).all()
    assert (results["fold_rmse"].count("fold") < 5).equals(results["status"] == "dropped")
    assert (results["status"] == "dropped").sum() > results.sizes["candidate"] / 2
    results.to_netcdf(tmp_path / "results.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_fold_errors_are_those_of_separate_weighted_fits(kernel):
    """The first rows lie far out, so scaling that had seen the test rows would show."""
    X, weight = DATA.table(), np.random.default_rng(0).uniform(0.5, 3, 150)
    X.loc[:29, "x0"] *= 10
    settings = {"rank": 1, "C": 2.0, "gamma": 0.3, "kernel": kernel, "random_state": 0}
    results = TensorLSSVRCV(DATA.tasks, cv=KFold(4), **settings).fit(X, DATA.y, weight).cv_results_
    squared = np.empty(150)
    for fold, (train, test) in enumerate(KFold(4).split(X)):
        model = TensorLSSVR(DATA.tasks, **settings).fit(X.iloc[train], DATA.y[train], weight[train])
        squared[test] = (model.predict(X.iloc[test]) - DATA.y[test]) ** 2
        expected = np.average(squared[test], weights=weight[test]) ** 0.5
        assert results["fold_rmse"][0, fold] == pytest.approx(expected, rel=0.01)
    assert results["rmse"][0] == pytest.approx(np.average(squared, weights=weight) ** 0.5, rel=0.01)


@pytest.mark.parametrize("rank", [1, 3, 5])
def test_a_planted_rank_is_matched(rank):
    data = make_simulation(n_features=12, rank=rank, n_train=15, snr=15, random_state=rank)
    model = TensorLSSVRCV(data.tasks, kernel="linear", random_state=0).fit(data.X, data.y)
    told = TensorLSSVR(data.tasks, kernel="linear", rank=rank, C=10, random_state=0).fit(data.X, data.y)
    assert rmse(model, data.X_test, data.y_test) < 1.05 * rmse(told, data.X_test, data.y_test)


@pytest.mark.parametrize(("x_unit", "y_unit", "weight"), [(1e4, 1, 1), (1e-3, 1e5, 1), (1, 1e-4, 1e-6)])
def test_default_ranges_follow_the_units_of_unscaled_data(x_unit, y_unit, weight):
    def relative_error(x_unit, y_unit, weight):
        model = TensorLSSVRCV(DATA.tasks, rank=2, scale=False, cv=2, random_state=0)
        model.fit(DATA.table(DATA.features * x_unit), DATA.y * y_unit, np.full(150, weight))
        return model.cv_results_["rmse"].values[0] / y_unit

    assert relative_error(x_unit, y_unit, weight) == pytest.approx(relative_error(1, 1, 1), rel=0.15)


def test_every_listed_combination_is_tried_and_the_kernel_is_chosen():
    X = DATA.table()
    model = TensorLSSVRCV(
        DATA.tasks, rank=range(1, 3), C=np.array([10, 1]), gamma=(0.1, 0.3), kernel=["linear", "rbf"], random_state=0
    ).fit(X, np.cos(2 * X["x0"]))
    table = model.cv_results_[["rmse"]].to_dataframe()
    assert table["kernel"].value_counts().to_dict() == {"rbf": 8, "linear": 4}
    assert table["gamma"].isna().equals(table["kernel"] == "linear")
    assert model.best_params_["kernel"] == "rbf"


def test_an_edge_of_the_range_is_named_and_an_inner_value_is_not():
    def search(costs):
        TensorLSSVRCV(DATA.tasks, rank=2, gamma=0.3, C=costs, random_state=0).fit(DATA.table(), DATA.y)

    with pytest.warns(UserWarning, match="edge of the range: C=0.5 is the highest of"):
        search([0.01, 0.1, 0.5])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        search([0.01, 10, 1e7])


def broken(X, Z):
    raise RuntimeError("no kernel today")


def test_a_failed_candidate_is_recorded_and_passed_over():
    with pytest.warns(FitFailedWarning, match="2 of 4 candidates failed.*no kernel today"):
        model = TensorLSSVRCV(DATA.tasks, **FEW | {"kernel": [broken, "linear"]}).fit(DATA.table(), DATA.y)
    failed = model.cv_results_.isel(candidate=model.cv_results_["status"] == "failed")
    assert model.best_params_["kernel"] == "linear"
    assert failed["kernel"].values.tolist() == ["broken"] * 2
    assert failed["error"].values.tolist() == ["RuntimeError: no kernel today"] * 2
    assert failed["rmse"].isnull().all()


def test_a_leader_that_fails_on_the_last_fold_gives_way():
    def squares_unless_short(inputs):
        if len(inputs) == 7:
            raise RuntimeError("too short")
        return inputs**2

    X = np.random.default_rng(0).normal(size=(107, 2))
    folds = [(np.arange(50), np.arange(50, 100)), (np.arange(100), np.arange(100, 107))]
    model = TensorLSSVRCV(cv=folds, **FEW | {"kernel": [FunctionTransformer(squares_unless_short), "linear"]})
    with pytest.warns(FitFailedWarning, match="too short"):
        assert model.fit(X, X[:, 0] ** 2).best_params_["kernel"] == "linear"


def test_if_all_fail_the_error_says_why():
    with pytest.raises(ValueError, match=r"(?s)All \d+ candidates failed.*no kernel today"):
        TensorLSSVRCV(DATA.tasks, kernel=broken).fit(DATA.table(), DATA.y)


@pytest.mark.parametrize(
    "bad",
    [{"rank": [1, 2.5]}, {"C": []}, {"C": [1, -1]}, {"gamma": "auto"}, {"kernel": ["rbf", "rfb"]}, {"n_jobs": 0}],
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must be"):
        TensorLSSVRCV(DATA.tasks, **bad).fit(DATA.table(), DATA.y)


def test_tiny_tasks_and_labels_that_a_fold_lacks_just_work():
    X = DATA.table()
    X.loc[0, "dim0"], X.loc[[1, 2], "dim1"] = "alone", "pair"
    model = TensorLSSVRCV(DATA.tasks, on_unseen="raise", **FEW).fit(X, DATA.y)
    assert np.isfinite(model.cv_results_["fold_rmse"][0]).all()
    assert "alone" in model.factors_["dim0"]["dim0"]


def test_a_constant_target_is_predicted():
    model = TensorLSSVRCV(DATA.tasks, rank=1, kernel="linear", cv=2).fit(DATA.table(), np.full(150, 7.0))
    np.testing.assert_allclose(model.predict(DATA.table()), 7.0)


def test_a_wide_target_is_one_task_a_column():
    X = np.random.default_rng(0).normal(size=(40, 3))
    y = pd.DataFrame({"up": X[:, 0], "down": 5 - 2 * X[:, 0]})
    np.testing.assert_allclose(TensorLSSVRCV(**FEW).fit(X, y).predict(X), y, atol=0.05)


@pytest.mark.parametrize("cv", [5, GroupKFold(5)])
def test_groups_stop_a_model_from_recalling_its_neighbours(cv):
    rng = np.random.default_rng(0)
    day = np.arange(120) % 20
    X = pd.DataFrame({"x": rng.normal(size=20)[day] + 1e-4 * rng.normal(size=120), "day": day})
    y = rng.normal(size=20)[day]
    settings = {"rank": 1, "C": 100, "gamma": 1e4, "random_state": 0}
    assert TensorLSSVRCV(**settings).fit(X[["x"]], y).cv_results_["rmse"][0] < 0.3 * y.std()
    assert TensorLSSVRCV(cv=cv, **settings).fit(X, y, groups="day").cv_results_["rmse"][0] > 0.9 * y.std()


def test_only_verbose_shows_progress(capsys):
    TensorLSSVRCV(DATA.tasks, **FEW).fit(DATA.table(), DATA.y)
    assert capsys.readouterr() == ("", "")
    TensorLSSVRCV(DATA.tasks, verbose=True, **FEW).fit(DATA.table(), DATA.y)
    assert "Searching" in capsys.readouterr().err
