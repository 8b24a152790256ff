"""The paper's model with `scale=True` brings labels in other units to the usual one."""

import numpy as np
import pandas as pd
import pytest

from tlmtl import TensorLSSVR, TensorLSSVRCV, load
from tlmtl.lssvm.units import ALIKE

TASKS, SETTINGS = ["a", "b"], {"rank": 1, "kernel": "linear", "random_state": 0}


def table(unit, n=600):
    """Label 0 of b has the unit."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 3))).add_prefix("x").assign(a=np.arange(n) % 5, b=np.arange(n) % 4)
    mean = 5 + (1 + X["a"] / 5) * (1 + X["b"] / 8) * (X["x0"] + X["x1"])
    units = np.where(X["b"] == 0, unit, 1)
    return X, (mean + rng.normal(0, 0.5, n)) * units, mean, units


@pytest.mark.parametrize("made", [TensorLSSVR, TensorLSSVRCV])
@pytest.mark.parametrize("unit", [1e-3, 25, 1e3])
def test_a_label_in_other_units_is_fitted_as_well_and_spoils_no_other(made, unit):
    errors = []
    for X, y, mean, units in (table(1), table(unit)):
        missed = made(TASKS, **SETTINGS).fit(X, y).predict(X) / units - mean
        errors.append(np.sqrt((missed**2).groupby(X["b"] == 0).mean()))
    np.testing.assert_allclose(errors[1], errors[0], rtol=0.3)


@pytest.mark.parametrize(("unit", "scale"), [(2, True), (1e3, False)])
def test_like_labels_and_the_papers_problem_have_one_unit(unit, scale):
    X, y, *_ = table(unit)
    function = TensorLSSVR(TASKS, scale=scale, **SETTINGS).fit(X, y)._function
    assert function.label_units is None
    assert function.target_spread == pytest.approx(np.std(y) if scale else 1)


@pytest.mark.parametrize("strength", [0.02, 50])
def test_a_label_whose_signal_differs_but_not_its_noise_keeps_the_usual_unit(strength):
    X, _, mean, _ = table(1)
    y = (mean - 5) * np.where(X["b"] == 0, strength, 1) + np.random.default_rng(1).normal(0, 0.02, len(X))
    model, plain = (TensorLSSVR(TASKS, C=1e6, scale=scale, **SETTINGS).fit(X, y) for scale in (True, False))
    assert np.abs(np.log(np.concatenate(model._function.label_units or [[1]]))).max() < np.log(ALIKE)
    np.testing.assert_allclose(model.predict(X), plain.predict(X), atol=0.02 / 10)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_fit_that_leaves_no_residuals_keeps_the_units(unit):
    X, _, mean, units = table(unit, n=80)
    model = TensorLSSVR(TASKS, C=1e8, random_state=0).fit(X, mean * units)
    assert model._function.label_units[1][0] == pytest.approx(unit, rel=0.5)


def test_a_saved_model_adds_a_label_in_the_same_units(tmp_path):
    X, y, mean, units = table(1e3)
    is_new = X["a"] == 4
    TensorLSSVR(TASKS, **SETTINGS).fit(X[~is_new], y[~is_new]).save(tmp_path / "model.nc")
    added = load(tmp_path / "model.nc").add_tasks(X[is_new], y[is_new]).predict(X)
    X, y, *_ = table(1)
    alike = TensorLSSVR(TASKS, **SETTINGS).fit(X[~is_new], y[~is_new]).add_tasks(X[is_new], y[is_new]).predict(X)
    assert np.abs(added / units - alike).max() < 0.02 * np.ptp(mean)


def test_partitions_find_the_same_units():
    dd = pytest.importorskip("dask.dataframe")
    X, y, _, units = table(1e3)
    parts = TensorLSSVR(TASKS, **SETTINGS).fit(dd.from_pandas(X, 3), dd.from_pandas(y, 3))
    whole = TensorLSSVR(TASKS, **SETTINGS).fit(X, y)
    np.testing.assert_allclose(parts.predict(X) / units, whole.predict(X) / units, atol=1e-3)
