import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from synthetic import ragged

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, TensorLSSVRCV, load
from tlmtl.datasets import load_restaurant, make_simulation

pytestmark = pytest.mark.filterwarnings("error", "ignore:The best candidate lies on an edge")


def split(new, shape=(5, 4), **options):
    """A table and its target, as the rows of known labels and those with a label in `new`."""
    data = ragged(shape, n_rows=300, n_inputs=120, **options)
    X, y = data.table(), pd.Series(40 * data.y + 7)
    is_new = np.any([X[dim].isin(labels) for dim, labels in new.items()], axis=0)
    return (X[~is_new], y[~is_new]), (X[is_new], y[is_new])


def fitted(X, y, **parameters):
    tasks = [name for name in X if name.startswith("dim")]
    defaults = {"rank": 2, "kernel": "linear", "C": 3.0, "n_init": 1, "max_iter": 10, "random_state": 0}
    return TensorLSSVR(tasks, **defaults | parameters).fit(X, y)


def objective(model, X, y, weight, unit, rows):
    """The paper's objective with some rows of a linear model's factors replaced, and the best intercepts."""
    table = np.ones((len(X), model.rank))
    for dim, factor in model.factors_.items():
        frame = factor.to_pandas()
        table *= [rows.get((dim, label), frame.loc[label].to_numpy()) for label in X[dim]]
    errors = y - np.sum(X.filter(like="x").to_numpy() @ model.shared_factor_.values * table, axis=1)
    task = [X[dim] for dim in model.tasks]
    errors -= (errors * weight).groupby(task).transform("sum") / weight.groupby(task).transform("sum")
    return model.C / 2 * np.sum(weight * (errors / unit) ** 2) + sum(row @ row for row in rows.values()) / 2, errors


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("new", [{"dim0": ["l00", "l03"]}, {"dim1": ["l01"]}, {"dim0": ["l02"], "dim1": ["l00"]}])
def test_new_rows_minimise_the_papers_objective(new, scale):
    old, (X, y) = split(new)
    weight = pd.Series(np.random.default_rng(0).uniform(0.5, 2, len(y)), y.index)
    model = fitted(*old, scale=scale, C=3.0 if scale else 0.01).add_tasks(X, y, sample_weight=weight)
    keys, unit = [(dim, label) for dim in new for label in new[dim]], old[1].std(ddof=0) if scale else 1.0
    factors = model.factors_
    found = np.concatenate([factors[dim].sel({dim: label}).values for dim, label in keys])

    def evaluate(flat):
        return objective(model, X, y, weight, unit, dict(zip(keys, flat.reshape(-1, 2), strict=True)))

    best = scipy.optimize.minimize(lambda flat: evaluate(flat)[0], found + 0.2, tol=1e-3)
    assert evaluate(found)[0] <= best.fun * (1 + 1e-10)
    np.testing.assert_allclose(found, best.x, atol=1e-3)
    np.testing.assert_allclose(y - model.predict(X), evaluate(found)[1], atol=1e-9)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_no_known_prediction_moves_even_for_new_combinations(kernel, backend):
    old, new = split({"dim0": ["l00", "l04"], "dim2": ["l01"]}, shape=(6, 4, 3), n_tasks=40)
    model = fitted(*old, kernel=kernel)
    grid = pd.MultiIndex.from_product([old[0][dim].unique() for dim in model.tasks], names=model.tasks)
    assert len(grid) > old[0].groupby(model.tasks).ngroups
    everything = grid.to_frame(index=False).merge(old[0].filter(like="x")[:3], how="cross")
    before, shared = model.predict(everything), model.shared_factor_

    assert model.add_tasks(*new) is model
    pd.testing.assert_series_equal(model.predict(everything), before, check_exact=True)
    xr.testing.assert_identical(model.shared_factor_, shared)
    assert model.factors_["dim0"]["dim0"].values.tolist() == [f"l{n:02d}" for n in range(6)]
    assert model.score(*new) > 0.7


@pytest.fixture(scope="module")
def planted():
    data = make_simulation(snr=60, shape=(4, 5), n_features=6, rank=2, n_train=20, random_state=3)
    old = {"task1": slice(1, None), "task2": slice(1, None)}
    model = TensorLSSVR(data.tasks, rank=2, kernel="linear", C=1e4, random_state=0)
    return data, model.fit(data.X.isel(old), data.y.isel(old))


def test_a_new_label_seen_in_one_task_gets_the_weights_of_its_others(planted):
    data, model = planted
    rows = {"task1": [0], "task2": [2], "sample": slice(6)}
    model = copy.deepcopy(model).add_tasks(data.X.isel(rows), data.y.isel(rows))
    truth = data.weights.to_tensor()[:, 0, 1:]
    np.testing.assert_allclose(model.coef_.isel(task1=0), truth, atol=0.03 * np.abs(truth).max())


def test_two_new_labels_that_only_meet_each_other_are_learned(planted):
    data, model = planted
    corner = {"task1": [0], "task2": [0]}
    model = copy.deepcopy(model).add_tasks(data.X.isel(corner), data.y.isel(corner))
    assert model.score(data.X_test.isel(corner), data.y_test.isel(corner)) > 0.99


def test_a_new_labels_offset_carries_over_to_its_other_combinations():
    old, (X, y) = split({"dim0": ["l02"]})
    rated, plain = X.dim1 == "l00", fitted(*old)
    shifted = copy.deepcopy(plain).add_tasks(X[rated], y[rated] + 5000)
    plain.add_tasks(X[rated], y[rated])
    np.testing.assert_allclose(shifted.predict(X[~rated]) - plain.predict(X[~rated]), 5000, rtol=0.01)


def test_an_offset_within_the_tasks_scatter_is_shrunk():
    old, (X, _) = split({"dim0": ["l02"]})
    model, row = fitted(*old), X[:1]
    known = model._function.intercepts
    effects = (np.array([-1.0, 1, -1, 1]), np.zeros(4))
    intercepts = replace(known, level=0.0, effects=effects, deviations=np.full(len(known.codes), 3.0))
    model._function = replace(model._function, intercepts=intercepts)
    model.add_tasks(row, [1.0])  # one row has no weights to learn; effects vary by 1, and tasks by 9
    expected = np.where(X.dim1 == row.dim1.item(), 1.0, 1 / (1 + 9))
    np.testing.assert_allclose(model.predict(X), expected)


def test_labels_added_in_turn_match_labels_added_together():
    old, (X, y) = split({"dim0": ["l00", "l03"]})
    first = X.dim0 == "l03"
    in_turn = fitted(*old).add_tasks(X[first], y[first]).add_tasks(X[~first], y[~first])
    np.testing.assert_allclose(in_turn.predict(X), fitted(*old).add_tasks(X, y).predict(X))


@pytest.mark.parametrize("bayesian", [False, True])
def test_a_loaded_model_extends_alike_and_saves_again(bayesian, tmp_path):
    old, new = split({"dim1": ["l00"]})
    if bayesian:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = BayesianTensorLSSVR(["dim0", "dim1"], n_sweeps=20, random_state=0).fit(*old)
    else:
        model = fitted(*old, kernel="rbf")
    model.save(tmp_path / "model.nc")
    load(tmp_path / "model.nc").add_tasks(*new).save(tmp_path / "model.nc")
    np.testing.assert_array_equal(load(tmp_path / "model.nc").predict(new[0]), model.add_tasks(*new).predict(new[0]))


def test_a_search_extends_with_its_chosen_C_and_keeps_its_best_estimator_in_step():
    old, (X, y) = split({"dim0": ["l00"]})
    search = TensorLSSVRCV(["dim0", "dim1"], rank=2, C=[0.01, 0.3], kernel="linear", cv=2, random_state=0).fit(*old)
    expected = copy.deepcopy(search.best_estimator_).add_tasks(X, y).predict(X)
    np.testing.assert_array_equal(search.add_tasks(X, y).predict(X), expected)
    np.testing.assert_array_equal(search.best_estimator_.predict(X), expected)


@pytest.fixture(scope="module")
def grid():
    rng = np.random.default_rng(0)
    X = xr.DataArray(rng.normal(size=(20, 2)), {"item": range(20), "feature": ["p", "q"]})
    labels = {"item": range(20), "user": ["b", "c", "d", "a"], "aspect": [1, 2]}
    return X, xr.DataArray(X.values[:, :1, None] * rng.uniform(1, 2, (4, 2)), labels, name="y")


@pytest.mark.parametrize("form", ["grid", "scalar label", "whole grid", "long table"])
def test_a_grid_models_predictions_gain_the_new_label(grid, form):
    X, y = grid
    model = TensorLSSVR(rank=2, kernel="linear", C=100, random_state=0).fit(X, y.drop_sel(user="a"))
    table = xr.merge([X.to_dataset("feature"), y.sel(user=["a"])]).to_dataframe().reset_index()
    new = {
        "grid": (X, y.sel(user=["a"])),
        "scalar label": (X, y.sel(user="a")),
        "whole grid": (X, y.where(y.user == "a")),
        "long table": (table.drop(columns=["y", "item"]), table.y),
    }[form]
    xr.testing.assert_allclose(model.add_tasks(*new).predict(X), y, atol=0.05)


def test_a_wide_target_gains_a_column(grid):
    X, y = grid[0].to_pandas(), grid[1].sel(aspect=1).to_pandas()
    model = TensorLSSVR(rank=1, kernel="linear", C=100, random_state=0).fit(X, y.drop(columns="a"))
    pd.testing.assert_frame_equal(model.add_tasks(X, y[["a"]]).predict(X), y, atol=0.05)


def test_a_plain_array_gains_a_label():
    data = ragged((4,), n_rows=120)
    X, is_new = np.column_stack([data.codes, data.features]), data.codes[:, 0] == 1
    model = TensorLSSVR([0], rank=2, random_state=0).fit(X[~is_new], data.y[~is_new])
    assert model.add_tasks(X[is_new], data.y[is_new]).score(X[is_new], data.y[is_new]) > 0.8


def test_a_constant_target_in_the_fit_leaves_only_intercepts_to_learn():
    old, (X, y) = split({"dim0": ["l00"]})
    model = fitted(old[0], 0 * old[1] + 2).add_tasks(X, y)
    np.testing.assert_allclose(model.predict(X), y.groupby(X.dim1).transform("mean"))


def test_rows_of_known_labels_are_left_out_with_a_warning():
    old, new = split({"dim0": ["l01"]})
    X, y = (pd.concat(parts) for parts in zip(old, new, strict=True))
    with pytest.warns(UserWarning, match=f"{len(old[1])} row.* only known labels"):
        model = fitted(*old).add_tasks(X, y)
    np.testing.assert_allclose(model.predict(X), fitted(*old).add_tasks(*new).predict(X))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X.assign(dim0="l00"), y), "No label is new"),
        (lambda X, y: (X, y * np.nan), "nothing to add"),
        (lambda X, y: (X[:0], y[:0]), "nothing to add"),
        (lambda X, y: (X.assign(x1=np.nan), y), "NaN in feature 'x1'"),
        (lambda X, y: (X.drop(columns="x2"), y), "missing the feature.*'x2'"),
        (lambda X, y: (X.drop(columns="dim1"), y), "'dim1'"),
        (lambda X, y: (X.assign(dim0=None), y), "missing .* label"),
        (lambda X, y: (X, y * np.inf), "inf"),
    ],
)
def test_unusable_rows_are_refused_and_change_nothing(spoil, message):
    old, new = split({"dim0": ["l01"]})
    model = fitted(*old)
    before = dict(vars(model))
    with pytest.raises(ValueError, match=message):
        model.add_tasks(*spoil(*new))
    assert all(value is before[name] for name, value in vars(model).items())


def test_a_known_label_of_another_type_is_not_taken_for_new(grid):
    X, y = grid
    model = TensorLSSVR(kernel="linear", random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="types differ"):
        model.add_tasks(X, y.assign_coords(aspect=["1", "2"]))


def test_a_model_needs_a_fit_and_tasks():
    X, y = np.eye(3), np.arange(3.0)
    with pytest.raises(NotFittedError):
        TensorLSSVR().add_tasks(X, y)
    with pytest.raises(ValueError, match="fitted as one task"):
        TensorLSSVR().fit(X, y).add_tasks(X, y)


def test_two_visits_by_a_new_restaurant_consumer_beat_the_fallback(real_data):
    X, y = load_restaurant()
    new = y.isel(consumer=slice(None, None, 2))
    model = BayesianTensorLSSVR(kernel="linear", on_unseen="ignore", random_state=0)
    model.fit(X, y.where(~y.consumer.isin(new.consumer)))
    given = new.notnull().cumsum("restaurant") <= 2

    def mean_rmse():
        return (((model.predict(X) - new.where(~given)) ** 2).mean(["restaurant", "aspect"]) ** 0.5).mean()

    fallback = mean_rmse()
    model.add_tasks(X, new.where(given))
    assert mean_rmse() < 0.95 * fallback
