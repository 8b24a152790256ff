import copy

import fits
import numpy as np
import pytest
import tensorly as tl
import xarray as xr

from tlmtl import TensorLSSVR, TensorLSSVRCV
from tlmtl.inspection import component_stability


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_planted_components_repeat_and_fitted_noise_does_not(kernel):
    data = fits.simulation()
    noise = data.y.copy(data=np.random.default_rng(0).normal(size=data.y.shape))
    model = TensorLSSVR(data.tasks, kernel=kernel, rank=2, C=10, gamma=0.03, n_landmarks=30, n_init=1, random_state=0)
    planted, spurious = (
        component_stability(model.fit(data.X, y), data.X, y, n_resamples=2, random_state=0).mean("resample")
        for y in (data.y, noise)
    )
    assert planted.min() > 0.8
    assert spurious.max() < 0.35


def test_a_spare_component_scores_low_beside_the_real_ones():
    data = fits.simulation()
    scores = component_stability(fits.on_grid(rank=3), data.X, data.y, n_resamples=3, random_state=0).mean("resample")
    assert scores[:2].min() > 0.8
    assert scores[2] < 0.5


def test_the_seed_fixes_the_result_and_the_model_is_untouched(backend):
    data = fits.simulation()
    model = copy.copy(fits.on_grid()).set_params(init="random", n_init=1, max_iter=5, tol=0)  # little to compile
    function = model._function
    found = component_stability(model, data.X, data.y, n_resamples=1, random_state=3)
    with tl.backend_context("numpy"):
        again = component_stability(model, data.X, data.y, n_resamples=1, random_state=3)
    xr.testing.assert_allclose(found, again, rtol=1e-6)
    assert found.max() > 0.5
    assert model._function is function


def test_a_label_or_category_that_one_half_lacks_is_passed_over():
    X, y = fits.sales()
    X.loc[0, "shop"], X.loc[1, "kind"] = "$0000_b$", "rare"
    model = TensorLSSVRCV(fits.TASKS, kernel="linear", rank=2, C=10, cv=2, random_state=0).fit(X, y)
    assert component_stability(model, X, y, n_resamples=2, random_state=0)[:, 0].min() > 0.8


def test_a_collapsed_fit_scores_zero():
    assert not component_stability(fits.collapsed(), *fits.sales(), n_resamples=1, random_state=0).any()


def test_too_few_groups_are_refused():
    with pytest.raises(ValueError, match="at least 4 distinct records or groups"):
        component_stability(fits.on_table(), *fits.sales(), groups=np.arange(200) % 3)
