import fits
import numpy as np
import pandas as pd
import pytest

from tlmtl import TensorLSSVR
from tlmtl.inspection import (
    canonical_factors,
    component_curves,
    feature_importance,
    label_similarity,
    predict_tasks,
    task_similarity,
)


@pytest.mark.parametrize("feature", ["price", "kind", "day"])
def test_curves_rebuild_the_partial_dependence_of_every_task(feature, backend):
    model, X = fits.on_table("rbf"), fits.sales(20, seed=1)[0]
    effect = component_curves(model, feature, X, n_points=3).effect
    found = canonical_factors(model)
    rebuilt = (effect * found.shop_factor * found.item_factor).sum("component") * np.sqrt(4 * 2)
    direct = [predict_tasks(model, X.assign(**{feature: value})).mean("sample") for value in effect[feature].values]
    np.testing.assert_allclose(np.diff(rebuilt, axis=0), np.diff(direct, axis=0), atol=1e-6)
    assert np.abs(np.diff(direct, axis=0)).max() > 1e-3


def test_curves_run_along_the_users_values():
    model = fits.on_table()
    assert component_curves(model, "kind")["kind"].values.tolist() == fits.KINDS
    assert component_curves(model, "day")["day"].dt.year.values.tolist() == [2020] * 40
    X = fits.sales()[0].assign(price=np.arange(200) % 2)
    assert component_curves(model, "price", X)["price"].values.tolist() == [0, 1]
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        component_curves(model, "prize")


def test_a_plain_arrays_features_go_by_their_column():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(60) % 2, rng.normal(size=(60, 2))])
    model = TensorLSSVR(0, kernel="linear", rank=1, C=1e4, random_state=0).fit(X, 3 * X[:, 2])
    assert feature_importance(model)["feature"].values.tolist() == [2, 1]
    effect = component_curves(model, 2).effect
    np.testing.assert_allclose(effect.differentiate("feature_2"), 3, rtol=1e-3)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_importance_is_the_change_when_a_feature_is_exchanged(kernel, backend):
    model, X = fits.on_table(kernel), fits.sales(12, seed=1)[0]
    found = feature_importance(model, X)
    takers, givers = (X.iloc[rows.ravel()].reset_index(drop=True) for rows in np.indices((12, 12)))
    for feature in ("price", "kind", "day", "noise"):
        change = predict_tasks(model, takers.assign(**{feature: givers[feature]})) - predict_tasks(model, takers)
        assert found.overall.sel(feature=feature) == pytest.approx(np.sqrt((change**2).mean() / 2))


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_importance_finds_the_planted_features_from_the_model_alone(kernel):
    found = feature_importance(fits.on_table(kernel))
    assert found["feature"].values.tolist()[:2] == ["price", "kind"]
    assert found.overall[2] < 0.1 * found.overall[0]
    assert found.by_component.idxmax("feature")[0] == "price"
    truth = 0.3 * 10 * np.sqrt(np.mean(np.cos(np.arange(4)) ** 2) * 2.5)
    assert found.overall[0] == pytest.approx(truth, rel=0.2)


def test_task_similarity_is_the_correlation_of_predictions(backend):
    model, X = fits.on_table("rbf"), fits.sales(30, seed=1)[0]
    found = task_similarity(model, X)
    assert found.dims == ("shop", "item", "other_shop", "other_item")
    np.testing.assert_allclose(found.values.reshape(8, 8), np.corrcoef(predict_tasks(model, X).values.reshape(30, 8).T))


@pytest.mark.parametrize("select", [None, {"shop": ["$0002_a$", "$0000_a$"], "item": 8}])
def test_label_similarity_pools_the_other_dimensions(select):
    model, X = fits.on_table("rbf"), fits.sales(30, seed=1)[0]
    grid = predict_tasks(model, X, select)
    flat = (grid - grid.mean("sample")).transpose("shop", ...).values.reshape(grid.sizes["shop"], -1)
    found = label_similarity(model, "shop", X, select=select)
    np.testing.assert_allclose(found, np.corrcoef(flat))
    assert found["other_shop"].values.tolist() == grid["shop"].values.tolist()


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_opposite_tasks_come_out_near_minus_one_and_a_constant_one_as_nan(kernel):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)))
    y = pd.DataFrame({"up": np.sin(X[0]) + X[1], "constant": 2.0}).assign(down=lambda y: 5 - y["up"])
    found = task_similarity(TensorLSSVR(kernel=kernel, C=10, random_state=0).fit(X, y))
    assert found.sel(task="up", other_task="down") < -0.999
    assert found.sel(task="constant").isnull().all()


def test_labels_that_are_tuples_can_be_compared_and_chosen():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)))
    columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["letter", "number"])
    model = TensorLSSVR(kernel="linear", C=100, random_state=0).fit(X, pd.DataFrame(X[[0, 1, 0]].values, None, columns))
    assert label_similarity(model, "task", select={"task": [("a", 1), ("b", 1)]}).min() > 0.999
    assert task_similarity(model, select={"task": ("a", 2)}).shape == (1, 1)
    assert canonical_factors(model).task_factor.sel(letter="a").shape == (2, 3)


@pytest.mark.parametrize(
    ("dim", "select", "error", "message"),
    [
        ("shops", None, ValueError, "Did you mean 'shop'"),
        ("shop", {"item": "7"}, ValueError, "types differ"),
        ("shop", {"item": [9]}, ValueError, "no label 9"),
        ("shop", {"item": []}, ValueError, "no label of 'item'"),
        ("shop", ["item"], TypeError, "select must map"),
    ],
)
def test_a_bad_choice_of_labels_is_explained(dim, select, error, message):
    with pytest.raises(error, match=message):
        label_similarity(fits.on_table(), dim, select=select)


def test_a_collapsed_fit_has_no_effects():
    model = fits.collapsed()
    assert not feature_importance(model).overall.any()
    assert not component_curves(model, "price").effect.any()
    assert task_similarity(model).isnull().all()


@pytest.mark.filterwarnings("ignore:.*cancel each other")
def test_a_grid_of_billions_of_tasks_is_never_built():
    model, X, _ = fits.sparse()
    assert canonical_factors(model, X).a_factor.shape == (3000, 2)
    assert feature_importance(model, X).overall.min() > 0
    assert label_similarity(model, "b").shape == (3000, 3000)
    assert task_similarity(model, select={"a": [1, 2], "b": 3, "c": 4}).size == 4
    assert predict_tasks(model, X[:2], {"a": 0, "b": 1}).shape == (2, 1, 1, 3000)
    for too_large in (lambda: task_similarity(model), lambda: predict_tasks(model, X[:100])):
        with pytest.raises(MemoryError, match="select"):
            too_large()
