"""`weights_` holds every effect of the features, and what is shown of it can be reproduced."""

import functools

import numpy as np
import pytest
import tensorly as tl
import trials
import xarray as xr
from trials import own_slopes

from tlmtl import BayesianTensorLSSVR, inspection, load
from tlmtl.core.table import all_codes
from tlmtl.posterior.terms import SlopeTerm
from tlmtl.posterior.weights import WeightTensor

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:y looks like")
LABELS = {"cell": list("qwertyuiopas"), "dose": [8, 1, 4, 2, 16, 64, 32, 128], "ligand": list("zxcvbnm")}


@functools.cache
def tensor(kind="planted"):
    rng = np.random.default_rng(0)
    cell, dose, ligand = (rng.normal(size=(len(labels), 2)) for labels in LABELS.values())
    values = tl.cp_to_tensor((None, [cell, dose, ligand]))
    if kind == "pairs":
        values = values + rng.normal(size=(12, 8, 1))
    elif kind == "other units":
        values[3] = 500 * values[3] + 9000
    y = xr.DataArray(values + rng.normal(0, 0.05, values.shape), LABELS)
    return BayesianTensorLSSVR().fit(None, y), y


def built(model):
    """The mean weight tensor at the reference inputs, (n, tasks)."""
    weights = WeightTensor(model._posterior.centre, model._function.reference, model._function.intercepts.codes)
    summed = weights.mean()[1]
    values = tl.cp_to_tensor((None, [summed.left, *summed.factors]))
    values[:, *summed.codes.T] += summed.left[:, summed.columns] @ summed.extra.T
    return values.reshape(len(values), -1) * tl.tenalg.khatri_rao(weights.label_units)[:, 0]


@pytest.mark.parametrize("fit", [own_slopes, lambda: trials.with_weather("other units"), trials.over_time])
def test_the_tensor_is_every_term_that_the_basis_carries(fit):
    model = fit()[0]
    tasks, surface = all_codes(model._schema.shape), model._response().surface(model._function.reference)
    values = surface.mean(tasks)
    for name in {one.name for one in surface.products if one.name.startswith(("shock", "level"))}:
        values -= surface.only(name).mean(tasks)
    np.testing.assert_allclose(built(model), values - values.mean(axis=0), atol=1e-4 * values.std())


@pytest.mark.parametrize("kind", ["planted", "pairs", "other units"])
def test_without_features_it_is_the_predictions_and_lines_up_with_the_array(kind):
    model, y = tensor(kind)
    predicted = model.predict(None)
    np.testing.assert_allclose(built(model)[0], predicted.sortby(list(LABELS)).values.ravel(), atol=1e-5 * y.std())
    like = y.transpose("dose", "ligand", "cell")
    rebuilt = like.copy(data=tl.cp_to_tensor(inspection.to_cp_tensor(model, like=like, whole=True)))
    assert model.summary_r2_ == pytest.approx(1 - float(((rebuilt - predicted) ** 2).mean() / predicted.var()))
    assert (((rebuilt - predicted) ** 2).mean(["dose", "ligand"]) < 0.05 * y.var(["dose", "ligand"]) + 0.01).all()


def test_like_keeps_the_features_mode_and_names_what_is_wrong():
    model = own_slopes()[0]
    like = xr.DataArray(np.zeros((2, 3)), {"crop": [2, 0], "site": [4, 0, 1]})
    expected = model.coef_.sel(crop=[2, 0], site=[4, 0, 1]).transpose(..., "crop", "site")
    np.testing.assert_allclose(
        tl.cp_to_tensor(inspection.to_cp_tensor(model, like=like, whole=True)), expected, atol=1e-9
    )
    with pytest.raises(ValueError, match="lacks the task dimension 'crop'"):
        inspection.to_cp_tensor(model, like=like[0])
    with pytest.raises(ValueError, match="'crop' has no label 7"):
        inspection.to_cp_tensor(model, like=like.assign_coords(crop=[7, 0]))
    with pytest.raises(TypeError, match="must be a DataArray"):
        inspection.to_cp_tensor(model, like=like.values)


def test_own_slopes_are_in_the_weights():
    model = own_slopes()[0]
    assert any(isinstance(term, SlopeTerm) for term in model._posterior.terms)
    assert model.summary_r2_ > 0.98


def test_only_the_components_that_stand_out_are_shown(tmp_path):
    """Beside two components is an effect of pairs: a matrix, which can be split into components in any way."""
    rng, shape = np.random.default_rng(0), (14, 12, 5)
    factors = [np.linalg.qr(rng.normal(size=(size, 2)))[0] for size in shape]
    values = tl.cp_to_tensor(([30, 20], factors)) + rng.normal(0, 0.2, (14, 12, 1)) + rng.normal(0, 0.02, shape)
    model = BayesianTensorLSSVR().fit(None, xr.DataArray(values, dict(zip("abc", map(range, shape), strict=True))))
    model.save(tmp_path / "model.nc")
    shown = inspection.canonical_factors(model)
    xr.testing.assert_allclose(inspection.canonical_factors(load(tmp_path / "model.nc")), shown)
    assert shown.sizes["component"] == 2 < model.rank_
    np.testing.assert_allclose(np.abs(factors[0].T @ shown["a_factor"].values).diagonal(), 1, atol=0.02)
    assert shown.attrs["components_share"] < model.summary_r2_


def test_the_cells_of_a_plain_tensor_are_split():
    model, y = tensor()
    for groups in (None, "cell"):
        assert inspection.component_stability(model, None, y, groups=groups, n_resamples=1, random_state=0).min() > 0.9


def test_a_model_of_time_is_refitted_with_its_time():
    model, X, y = trials.over_time()
    assert inspection.component_stability(model, X, y, n_resamples=1, random_state=0).notnull().all()


@pytest.mark.parametrize("has_features", [False, True])
def test_what_moves_only_the_chance_of_an_amount_is_in_the_weights_and_has_its_own_name(has_features):
    rng, (variety, _, X) = np.random.default_rng(0), trials.plots(30)
    x = rng.normal(size=len(X)) * has_features
    y = rng.gamma(5, size=len(X)) * (rng.logistic(variety / 2 - 2 + x) > 0)
    model = BayesianTensorLSSVR(trials.TASKS, likelihood="positive").fit(X.assign(x=x) if has_features else X, y)
    assert model.summary_r2_ > 0.8  # the logarithm of the chance is not quite linear in the log odds
    shares = inspection.variance_components(model)["share"].to_series()
    assert set(shares.index[: 2 + has_features]) == {"noise", "variety", *["features"] * has_features}


def test_without_features_similarity_ignores_the_levels():
    y = tensor()[1]
    model = BayesianTensorLSSVR().fit(None, y + 20)
    expected = np.corrcoef(y.sortby("cell").values.reshape(12, -1))
    np.testing.assert_allclose(inspection.label_similarity(model, "cell"), expected, atol=0.1)
