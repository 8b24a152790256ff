import joblib
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from synthetic import ragged

from tlmtl import BayesianTensorLSSVR, TensorLSSVR
from tlmtl.baselines import LSSVR, MTLLSSVR, TaskMean, Tuned
from tlmtl.datasets import make_simulation
from tlmtl.evaluation import TaskKFold, compare, rmse, subset

DATA = ragged(n_rows=120)
X, Y, TASKS = DATA.table(), DATA.y, DATA.tasks
FOLDS = KFold(3, shuffle=True, random_state=0)


def encoded_ridge():
    return make_pipeline(make_column_transformer((OneHotEncoder(), TASKS), remainder="passthrough"), Ridge())


def test_figures_are_those_of_scikit_learn():
    table = compare(X, Y, {"ours": MTLLSSVR(TASKS), "bare": Ridge(), "encoded": encoded_ridge()}, cv=FOLDS)
    for name, model in {"ours": MTLLSSVR(TASKS), "bare": encoded_ridge(), "encoded": encoded_ridge()}.items():
        errors = -cross_val_score(model, X, Y, cv=FOLDS, scoring="neg_root_mean_squared_error")
        assert table.loc[name, ["rmse", "rmse_std"]].tolist() == pytest.approx([errors.mean(), errors.std(ddof=1)])
        assert table.loc[name, "r2"] == pytest.approx(cross_val_score(model, X, Y, cv=FOLDS).mean())
    assert (table[["fit_seconds", "predict_seconds"]] > 0).all(axis=None)


def test_the_default_comparison_finds_the_tensor_structure():
    data = make_simulation(shape=(3, 3), n_features=6, rank=1, n_train=12, random_state=0)
    table = compare(data.X, data.y, tasks=data.tasks, cv=2, random_state=0)
    assert {"TaskMean", "LSSVR", "MTLLSSVR", "ConvexMLMTL", "NonConvexMLMTL", "BayesianTensorLSSVR"} < set(table.index)
    assert (table["error"] == "").all()
    assert table.loc["TensorLSSVRCV", "rmse"] < table.loc["MTLLSSVR", "rmse"] < table.loc["TaskMean", "rmse"]


def test_estimators_may_come_first_and_be_named_in_any_way():
    expected = compare(X, Y, [LSSVR(), LSSVR(C=9.0), Tuned(LSSVR(kernel="linear"))], tasks=TASKS, random_state=0)
    assert expected.index.tolist() == ["LSSVR 1", "LSSVR 2", "LSSVR (tuned)"]
    for given in (LSSVR(TASKS), [LSSVR(TASKS)], {"a": LSSVR(TASKS)}, [("a", LSSVR(TASKS))]):
        assert compare(given, X, Y, random_state=0)["rmse"].item() == expected["rmse"].iloc[0]


def test_all_forms_give_one_table():
    data = make_simulation(shape=(2, 3), n_features=3, n_train=15, random_state=0)
    y = data.y.where(np.random.default_rng(0).random(data.y.shape) < 0.8)
    table = data.tables()[0].drop(columns="y").set_axis(np.arange(90)[::-1])
    plain = table.assign(**{task: table[task].str[1:].astype(int) for task in data.tasks}).values
    models = [TensorLSSVR(kernel="linear", rank=1), Ridge(), GridSearchCV(LSSVR(), {"C": [1.0]}, cv=[([0, 1], [0, 1])])]
    target = y.values.ravel()
    forms = [
        (data.X, y, data.tasks),
        (table, pd.Series(target, table.index)[::-1], data.tasks),
        (plain, target, [0, 1]),
    ]
    first, *others = (compare(X, y, models, tasks=tasks, cv=3, random_state=0)["rmse"] for X, y, tasks in forms)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-6)


def test_a_grids_samples_reach_a_model_that_shares_their_noise():
    data = make_simulation(shape=(2, 3), n_features=2, n_train=30, random_state=0)
    y = data.y + np.random.default_rng(0).normal(0, 10, (30, 1, 1))
    train, test = next(TaskKFold(data.tasks, random_state=0).split_cells(data.X, y))
    model = BayesianTensorLSSVR(data.tasks, kernel="linear", random_state=0)
    X_test, y_test = subset(data.X, y, test)
    expected = rmse(y_test, model.fit(*subset(data.X, y, train)).predict(X_test))
    assert compare(data.X, y, model, cv=[(train, test)])["rmse"].item() == pytest.approx(expected, rel=0.2)
    assert expected < 5


def test_a_wide_target_is_one_task_per_column():
    wide = DATA.features[:, :1] * [1, -1]
    table = compare(DATA.features, wide, [LSSVR(kernel="linear", C=1e4), Ridge()], random_state=0)
    assert table.loc["LSSVR", "rmse"] < 1e-3 < 0.5 < table.loc["Ridge", "rmse"]


def test_groups_are_held_out_whole_and_are_no_feature():
    noise, model = np.random.default_rng(0).normal(size=25)[DATA.record], LSSVR(TASKS, pooled=True, C=1e4, gamma=5.0)
    assert compare(X, noise, model, random_state=0)["rmse"].item() < 0.3
    given = compare(X, noise, model, groups=DATA.record, random_state=0)["rmse"].item()
    named = compare(X.assign(unit=DATA.record), noise, model, groups="unit", random_state=0)["rmse"].item()
    assert given == pytest.approx(named)
    assert given > 0.5


def test_weights_reach_the_fit_and_the_score():
    weight = np.arange(120) % 3
    train, test, repeated = np.arange(80), np.arange(80, 120), np.arange(120).repeat(weight)
    models = [TaskMean(TASKS), Ridge(), make_pipeline(StandardScaler(with_std=False), Ridge())]
    weighted = compare(X, Y, models, cv=[(train, test)], sample_weight=weight)
    expected = compare(X.iloc[repeated], Y[repeated], models, cv=[(repeated < 80, repeated >= 80)])
    np.testing.assert_allclose(weighted["rmse"], expected["rmse"])


def test_a_failure_is_recorded_and_the_rest_go_on():
    with pytest.warns(FitFailedWarning, match="LSSVR failed"):
        table = compare(X, Y, [LSSVR(TASKS, C=-1), Ridge()])
    assert "C must be" in table.loc["LSSVR", "error"]
    assert table["rmse"].isna().tolist() == [True, False]
    with pytest.raises(ValueError, match=r"No estimator(.|\n)*sample_weight"):
        compare(X, Y, KNeighborsRegressor(), tasks=TASKS, sample_weight=np.ones(120))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((X, Y, TASKS), "tasks="), ((X, Y, [Ridge]), "instance"), ((X, Y, []), "empty"), (([Ridge()], X), "both X and y")],
)
def test_a_wrong_call_is_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(*arguments)


class BackendWitness(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.level_ = float(tl.get_backend() == "pytorch")
        return self

    def predict(self, X):
        return np.full(len(X), self.level_)


def test_workers_keep_the_backend():
    pytest.importorskip("torch")
    with tl.backend_context("pytorch"):
        assert compare(X, np.ones(120), BackendWitness(), tasks=TASKS, cv=2, n_jobs=2)["rmse"].item() == 0


def test_dask_workers_give_the_same_table(dask_client):
    models = [Tuned(LSSVR(TASKS, kernel="linear")), Ridge()]
    with joblib.parallel_config(backend="dask"):
        spread = compare(X, Y, models, cv=3, n_jobs=2, random_state=0)
    assert sum(dask_client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    np.testing.assert_allclose(spread["rmse"], compare(X, Y, models, cv=3, random_state=0)["rmse"])
