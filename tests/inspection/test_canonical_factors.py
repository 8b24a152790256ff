import fits
import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from tensorly.metrics import congruence_coefficient

from tlmtl import TensorLSSVR, inspection, load
from tlmtl.inspection import canonical_factors, split_prediction, to_cp_tensor, to_tlviz


def tensor_of(found):
    return xr.dot(found.weight, found.shared_factor, found.task1_factor, found.task2_factor, dim="component")


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_columns_are_unit_and_the_tensor_is_unchanged(kernel, backend):
    model = fits.on_grid(kernel)
    found = canonical_factors(model)
    xr.testing.assert_allclose(tensor_of(found), model.coef_, rtol=1e-10, atol=1e-10)
    for name in ("shared_factor", "task1_factor", "task2_factor"):
        np.testing.assert_allclose(np.linalg.norm(found[name], axis=0), 1, rtol=1e-12)
    for name in ("task1_factor", "task2_factor"):
        assert ((found[name] * abs(found[name])).values.sum(axis=0) > 0).all()
    assert found.share[0] > found.share[1]
    assert float(found.share.sum()) == pytest.approx(1)


def test_scale_sign_and_order_of_the_raw_factors_make_no_difference():
    model = fits.on_grid("rbf")
    function, (a, b) = model._function, np.array([[-3.0, 0.01], [-2.0, -70.0]])
    scrambled = fits.with_function(
        model,
        shared=(function.shared / (a * b))[:, ::-1],
        centre=(function.centre / (a * b))[::-1],
        factors=((function.factors[0] * a)[:, ::-1], (function.factors[1] * b)[:, ::-1]),
    )
    before, after = canonical_factors(model), canonical_factors(scrambled)
    xr.testing.assert_allclose(before.drop_vars("column"), after.drop_vars("column"), atol=1e-12)
    assert after.column.values.tolist() == (1 - before.column).values.tolist()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_column_whose_mean_is_zero_survives_with_a_fixed_sign(sign):
    second = fits.on_grid()._function.factors[1]
    balanced = sign * np.array([[0.0, 1], [-1, -1], [1, 2], [0, -2], [0, 0]])
    model = fits.with_function(fits.on_grid(), factors=(balanced, second))
    found = canonical_factors(model)
    xr.testing.assert_allclose(tensor_of(found), model.coef_)
    signs = np.sign(found.task1_factor.sortby(found.column))
    np.testing.assert_array_equal(signs.T, [[0, 1, -1, 0, 0], [1, -1, 1, -1, 0]])


def test_shares_and_congruence_are_those_of_the_predictions_parts():
    model, rows = fits.on_grid("rbf"), fits.simulation().X_test.isel(task1=0, task2=0, drop=True)
    parts = split_prediction(model, rows).components
    parts = (parts - parts.mean("sample")).values.reshape(-1, 2)
    found, gram = canonical_factors(model, rows), parts.T @ parts
    np.testing.assert_allclose(found.share, np.diag(gram) / np.trace(gram))
    assert found.congruence[0, 1] == pytest.approx(gram[0, 1] / np.sqrt(gram[0, 0] * gram[1, 1]))
    xr.testing.assert_identical(found.task1_factor, canonical_factors(model).task1_factor)


def test_the_same_seed_and_a_loaded_model_give_the_same_reading(tmp_path):
    model = fits.on_table("rbf")
    model.save(tmp_path / "model.nc")
    for other in (TensorLSSVR(**model.get_params()).fit(*fits.sales()), load(tmp_path / "model.nc")):
        for read in (canonical_factors, inspection.feature_importance, inspection.task_similarity):
            xr.testing.assert_identical(read(other), read(model))


def test_two_components_that_cancel_are_named(recwarn):
    function = fits.on_grid()._function
    canonical_factors(fits.on_grid())
    assert not recwarn
    twins = tuple(factor[:, [0, 0]] + 0.02 * factor for factor in function.factors)
    model = fits.with_function(fits.on_grid(), shared=function.shared[:, [0, 0]] * [50, -49], factors=twins)
    with pytest.warns(UserWarning, match=r"0 and 1 \(congruence -1.00\) cancel"):
        canonical_factors(model)


def test_three_components_that_cancel_only_together_are_caught():
    model = fits.on_grid(rank=3)
    angles = 2 * np.pi * np.arange(3) / 3
    shared = np.vstack([np.cos(angles), np.sin(angles), np.full((3, 3), 0.01)])
    with pytest.warns(UserWarning, match="left in their sum"):
        canonical_factors(fits.with_function(model, shared=shared, factors=(np.ones((5, 3)), np.ones((4, 3)))))


@pytest.mark.parametrize("fit", [fits.collapsed, lambda: TensorLSSVR(fits.TASKS, C=1e-6).fit(*fits.sales(40))])
def test_a_collapsed_fit_is_said_to_be_so(fit):
    with pytest.warns(UserWarning, match="Every component is flat"):
        found = canonical_factors(fit())
    assert all(np.isfinite(array).all() for array in found.values())
    assert not found.share.any()


def test_dimensions_may_have_our_names():
    X, y = fits.sales(40)
    X = X.rename(columns={"shop": "component", "item": "weight"})
    model = TensorLSSVR(["component", "weight"], kernel="linear", rank=1, random_state=0).fit(X, y)
    found = canonical_factors(model)
    assert found["component_factor"].dims == ("component", "component_")
    assert found["weight_"].dims == ("component_",)
    assert found["weight"].values.tolist() == [7, 8]


def test_tensorly_takes_the_cp_tensor(backend):
    model, truth = fits.on_grid(), fits.simulation().weights
    tensor = to_cp_tensor(model)
    assert all(tl.is_tensor(factor) for factor in tensor.factors)
    np.testing.assert_allclose(tl.to_numpy(tl.cp_to_tensor(tensor)), model.coef_, atol=1e-12)
    assert float(tl.cp_norm(tensor)) == pytest.approx(np.linalg.norm(model.coef_))
    assert congruence_coefficient(tensor.factors, [tl.tensor(factor) for factor in truth.factors])[0] > 0.99


def test_tlviz_takes_the_labelled_factors():
    tlviz = pytest.importorskip("tlviz")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = fits.on_grid()
    tensor = to_tlviz(model)
    assert tlviz.factor_tools.factor_match_score(tensor, fits.simulation().weights, consider_weights=False) > 0.99
    rebuilt = tlviz.utils.cp_to_tensor(tensor)
    assert rebuilt.dims == model.coef_.dims
    np.testing.assert_allclose(rebuilt.sel(task1="a2", feature="x3"), model.coef_.sel(task1="a2", feature="x3"))
    assert tlviz.model_evaluation.core_consistency(tensor, model.coef_) == pytest.approx(100)
    figure, axes = tlviz.visualisation.components_plot(tensor)
    assert [ax.get_xlabel() for ax in axes] == ["feature", "task1", "task2"]
    pyplot.close(figure)


def test_what_is_no_fitted_tensor_model_is_refused():
    with pytest.raises(NotFittedError):
        canonical_factors(TensorLSSVR())
    with pytest.raises(TypeError, match="last step"):
        canonical_factors(make_pipeline(fits.on_table()))
    with pytest.raises(ValueError, match="at least 2 rows"):
        canonical_factors(fits.on_table(), fits.sales()[0][:1])
