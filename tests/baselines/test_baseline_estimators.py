import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from sklearn.utils.estimator_checks import check_estimator
from synthetic import ragged

from tlmtl.baselines import LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, TaskMean
from tlmtl.datasets import make_simulation

LINEAR = {
    "lssvr": partial(LSSVR, kernel="linear"),
    "pooled": partial(LSSVR, kernel="linear", pooled=True),
    "mtl": partial(MTLLSSVR, kernel="linear"),
    "convex": ConvexMLMTL,
    "tucker": partial(NonConvexMLMTL, random_state=0),
}
MODELS = LINEAR | {"rbf": MTLLSSVR, "mean": TaskMean}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [LSSVR, MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, TaskMean])
def test_scikit_learn_checks(kind):
    check_estimator(kind())


@every_model
def test_all_forms_agree(make):
    data = make_simulation(shape=(2, 3), n_features=4, n_train=12, n_test=3, random_state=0)
    train, test = data.tables()
    on_grid = make(data.tasks).fit(data.X, data.y).predict(data.X_test)
    assert isinstance(on_grid, xr.DataArray)
    on_table = make(data.tasks).fit(train.drop(columns="y"), train["y"]).predict(test.drop(columns="y"))
    train, test = (part.assign(**{t: part[t].str[1:].astype(int) for t in data.tasks}).values for part in (train, test))
    plain = make([0, 1]).fit(train[:, :-1], train[:, -1]).predict(test[:, :-1])
    np.testing.assert_allclose(on_grid.transpose(*data.y_test.dims).values.ravel(), on_table, atol=1e-8)
    np.testing.assert_allclose(plain, on_table, atol=1e-8)


@every_model
def test_a_wide_target_is_one_task_per_column(make):
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(20, 2)), columns=["u", "v"]), pd.DataFrame(rng.normal(size=(20, 3)))
    long = pd.concat([X.assign(task=column) for column in y], ignore_index=True)
    expected = make("task").fit(long, y.values.T.ravel()).predict(long)
    np.testing.assert_allclose(make().fit(X, y).predict(X).values.T.ravel(), expected, atol=1e-8)


@every_model
def test_an_unseen_label_gets_its_dimensions_average(make):
    data = ragged(shape=(4, 5), n_tasks=9)
    model, X = make(data.tasks).fit(data.table(), data.y), data.table()
    average = np.mean([model.predict(X.assign(dim0=label)) for label in X["dim0"].unique()], axis=0)
    mixed = X.assign(dim0=X["dim0"].where(X.index % 2 == 0, "new"))
    with pytest.warns(UserWarning, match="new"):
        np.testing.assert_allclose(model.predict(mixed), np.where(X.index % 2, average, model.predict(X)), atol=1e-10)
    with pytest.raises(ValueError, match="new"):
        model.set_params(on_unseen="raise").predict(mixed)


@pytest.mark.parametrize("make", LINEAR.values(), ids=LINEAR)
def test_coefficients_are_in_the_users_units(make):
    data = ragged()
    features, y = data.features * [1, 100, 0.01] + 50, 30 * data.y - 7
    model = make(data.tasks).fit(data.table(features), y)
    lines = np.sum(model.coef_.values[:, *data.codes.T].T * features, axis=1) + model.intercept_.values[*data.codes.T]
    np.testing.assert_allclose(model.predict(data.table(features)), lines, atol=1e-6)
    np.testing.assert_allclose(lines, 30 * make(data.tasks).fit(data.table(), data.y).predict(data.table()) - 7, 1e-6)


@every_model
def test_a_constant_target_is_predicted(make):
    data = ragged()
    np.testing.assert_allclose(make(data.tasks).fit(data.table(), np.full(60, 4.0)).predict(data.table()), 4.0)


@pytest.mark.parametrize("name", ["pooled", "tucker"])
def test_a_model_moves_between_backends(backend, name):
    data = ragged()
    saved = pickle.dumps(MODELS[name](data.tasks).fit(data.table(), data.y))
    assert b"torch" not in saved
    assert b"jax" not in saved
    with tl.backend_context("numpy"):
        expected = MODELS[name](data.tasks).fit(data.table(), data.y).predict(data.table())
        np.testing.assert_allclose(pickle.loads(saved).predict(data.table()), expected, atol=1e-8)


def test_task_means():
    data, weight = ragged(), np.arange(1.0, 61)
    by_task = data.table().assign(total=weight * data.y, weight=weight).groupby(data.tasks)
    expected = by_task["total"].transform("sum") / by_task["weight"].transform("sum")
    np.testing.assert_allclose(TaskMean(data.tasks).fit(data.table(), data.y, weight).predict(data.table()), expected)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (LSSVR, "C", 0),
        (LSSVR, "pooled", "yes"),
        (MTLLSSVR, "lam", -1.0),
        (MTLLSSVR, "kernel", "gaussian"),
        (ConvexMLMTL, "alpha", np.nan),
        (ConvexMLMTL, "max_iter", 0),
        (NonConvexMLMTL, "rank", 2.5),
        (NonConvexMLMTL, "rank", [2, 2]),
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    data = ragged()
    with pytest.raises(ValueError, match=name):
        kind(data.tasks, **{name: value}).fit(data.table(), data.y)
