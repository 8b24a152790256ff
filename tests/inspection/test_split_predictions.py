import fits
import numpy as np
import pytest
import xarray as xr

from tlmtl.inspection import canonical_factors, predict_tasks, split_prediction


def test_the_parts_sum_to_the_prediction_on_a_grid(backend):
    model, X = fits.on_grid("rbf"), fits.simulation().X_test
    split = split_prediction(model, X)
    xr.testing.assert_equal(split.prediction, model.predict(X))
    xr.testing.assert_allclose(split.intercept + split.components.sum("component"), split.prediction, 0, 1e-13)
    assert not split.remainder.any()


def test_a_part_is_the_canonical_components_own():
    model, X = fits.on_grid(), fits.simulation().X_test
    found = canonical_factors(model)
    expected = xr.dot(X, found.shared_factor, dim="feature") * found.weight * found.task1_factor * found.task2_factor
    xr.testing.assert_allclose(split_prediction(model, X).components.diff("sample"), expected.diff("sample"))


def test_one_row_of_a_table_with_an_unseen_label_is_split():
    model, row = fits.on_table("rbf"), fits.sales()[0].iloc[[17]].assign(shop="new")
    with pytest.warns(UserWarning, match="unseen"):
        split = split_prediction(model, row).sel(sample=17)
    with pytest.warns(UserWarning, match="unseen"):
        expected = model.predict(row)[17]
    assert float(split.intercept + split.components.sum()) == pytest.approx(expected, abs=1e-13)


def test_a_collapsed_fit_is_all_intercept():
    split = split_prediction(fits.collapsed(), fits.sales(8)[0])
    np.testing.assert_array_equal(split.intercept, split.prediction)


def test_a_model_fitted_on_a_table_predicts_the_grid(backend):
    model, X = fits.on_table("rbf"), fits.sales(5, seed=2)[0]
    grid = predict_tasks(model, X.drop(columns=fits.TASKS))
    assert grid.sizes == {"sample": 5, "shop": 4, "item": 2}
    expected = model.predict(X.assign(shop="$0002_a$", item=8))
    np.testing.assert_allclose(grid.sel(shop="$0002_a$", item=8), expected)
    xr.testing.assert_allclose(predict_tasks(model, X, {"item": 8}), grid.sel(item=[8]))
    with pytest.raises(ValueError, match="Did you mean 'item'"):
        predict_tasks(model, X, {"items": 8})
