import functools

import fits
import numpy as np
import pytest
import xarray as xr
from tensorly.cp_tensor import cp_normalize

from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.datasets import make_simulation

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged", "ignore:.*cancel each other")


@functools.cache
def with_holes(kernel):
    """A fit on a table with missing features, in which the rows of a visit share noise."""
    X, y = fits.sales()
    X = X.assign(price=X["price"].mask(X.index % 25 == 0), visit=X.index // 4)
    y = y + np.random.default_rng(0).normal(size=50)[X["visit"]]
    model = BayesianTensorLSSVR(fits.TASKS, kernel=kernel, n_sweeps=40, n_landmarks=40, random_state=0)
    return model.fit(X, y, groups="visit"), X, y


@functools.cache
def planted():
    data = make_simulation(shape=(30, 4), n_features=12, rank=1, n_train=6, snr=5, random_state=0)
    return BayesianTensorLSSVR(data.tasks, kernel="linear", random_state=0).fit(data.X, data.y), data


@pytest.mark.parametrize("kernel", ["linear", "auto"])
def test_the_split_sums_to_predict_with_its_record_and_group_effects(kernel, backend):
    model, X, y = with_holes(kernel)
    split = inspection.split_prediction(model, X)
    total = split.intercept + split.components.sum("component", skipna=False) + split.remainder
    np.testing.assert_allclose(total, model.predict(X), rtol=0, atol=1e-12)
    assert 0.02 * y.std() < split.remainder.std() < 0.7 * y.std()
    other_groups = X["visit"].to_numpy()[::-1]
    moved = inspection.split_prediction(model, X, groups=other_groups)
    np.testing.assert_array_equal(moved.prediction, model.predict(X, groups=other_groups))
    xr.testing.assert_equal(moved.components, split.components)


@pytest.mark.parametrize("kernel", ["linear", "auto"])
def test_it_reads_like_the_others_on_rows_with_missing_features(kernel):
    model, X, _ = with_holes(kernel)
    found = inspection.canonical_factors(model, X, whole=True)
    tensor = xr.dot(found.weight, found.shared_factor, found.shop_factor, found.item_factor, dim="component")
    xr.testing.assert_allclose(tensor, model.coef_, atol=1e-9)
    assert ("shared_lower" in found) == (kernel == "linear")
    assert inspection.feature_importance(model, X)["feature"].values.tolist()[:2] == ["price", "kind"]
    assert inspection.label_similarity(model, "shop", X)[0, 3] < -0.5
    row = X.iloc[[1]]
    grid = inspection.predict_tasks(model, row).sel(shop=row["shop"].item(), item=row["item"].item())
    assert grid.item() == pytest.approx(model.predict(row).item())


def test_bands_hold_the_planted_factors_about_as_often_as_they_say():
    model, data = planted()
    found, held = inspection.canonical_factors(model).isel(component=0), []
    for name, truth in zip(["shared", *data.tasks], cp_normalize(data.weights).factors, strict=True):
        truth = truth[:, 0] * np.sign(truth[:, 0] @ found[f"{name}_factor"].values)
        held += ((found[f"{name}_lower"] < truth) & (truth < found[f"{name}_upper"])).values.tolist()
    assert 0.75 < np.mean(held) < 1
    narrow = inspection.canonical_factors(model, level=0.5).isel(component=0)
    ratio = (narrow.task1_upper - narrow.task1_lower) / (found.task1_upper - found.task1_lower)
    np.testing.assert_allclose(ratio, 0.6745 / 1.6449, rtol=1e-3)
    with pytest.raises(ValueError, match="level must be a probability"):
        inspection.canonical_factors(model, level=90)


def test_a_curves_band_spans_the_draws_of_the_tensor(backend):
    model, data = planted()
    rows = 0 * data.X.isel(task1=0, task2=0, sample=[0, 1], drop=True)
    rows.loc[{"feature": "x03"}] = [-1e6, 1e6]  # so far out that the other features' part is nothing beside it
    curve = inspection.component_curves(model, "x03", rows).isel(x03=1, component=0) / 1e6
    found = inspection.canonical_factors(model).sel(feature="x03", component=0)
    np.testing.assert_allclose(curve.effect, found.weight * found.shared_factor / np.sqrt(30 * 4), rtol=1e-4)
    slopes = model._alignment.draws(model._posterior, model._function)[0][:, 3, int(found.column)]
    relative_width = (curve.upper - curve.lower) / abs(curve.effect)
    np.testing.assert_allclose(relative_width, 2 * 1.6449 * slopes.std(ddof=1) / abs(slopes.mean()), rtol=1e-3)


def test_the_weights_band_excludes_zero_for_a_planted_component_only():
    model, data = planted()
    found = inspection.canonical_factors(model).isel(component=0)
    assert 0.8 * found.weight < found.weight_lower < found.weight < found.weight_upper
    noise = data.y.copy(data=np.random.default_rng(0).normal(size=data.y.shape))
    found = inspection.canonical_factors(BayesianTensorLSSVR(**model.get_params()).fit(data.X, noise))
    assert (found.weight_lower <= 0).all()


def test_planted_components_are_stable():
    model, data = planted()
    assert inspection.component_stability(model, data.X, data.y, n_resamples=1, random_state=0)[0, 0] > 0.7


def test_pictures_show_the_bands():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    model = with_holes("auto")[0]
    ax = inspection.plot_factors(model, "shop", component=0)
    found = inspection.canonical_factors(model).sel(component=0, shop=[one.get_text() for one in ax.get_yticklabels()])
    bars = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(bars.T, [found.shop_lower, found.shop_upper])
    for feature in ("price", "kind"):
        curves = inspection.component_curves(model, feature).sel(component=0)
        band = inspection.plot_curves(model, feature, components=[0]).collections[0]
        heights = np.concatenate([path.vertices[:, 1] for path in band.get_paths()])
        np.testing.assert_allclose([heights.min(), heights.max()], [curves.lower.min(), curves.upper.max()])
    assert inspection.plot_convergence(model).get_ylabel() == "objective"
    pyplot.close("all")
