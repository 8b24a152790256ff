"""The Bayesian model without features, from end to end."""

import copy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import bare_tensor

import tlmtl
from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.evaluation import compare, r2, to_table

TRUTH, Y = bare_tensor()
GAPS = TRUTH.where(Y.isnull())


@pytest.fixture(scope="module")
def model():
    return BayesianTensorLSSVR(random_state=0).fit(None, Y)


def test_a_tensor_is_completed(model):
    xr.testing.assert_identical(0 * model.predict(None), 0 * TRUTH)
    assert model.score(None, GAPS) == pytest.approx(r2(GAPS, model.predict(None)))
    assert model.score(None, GAPS) > 0.95


def test_intervals_hold_new_observations(model):
    lower, upper = model.predict_interval(None, level=0.9)
    new = TRUTH + 0.1 * np.random.default_rng(1).normal(size=TRUTH.shape)
    assert 0.8 < ((lower < new) & (new < upper)).where(Y.isnull()).mean() < 0.98


@pytest.mark.parametrize("as_array", [False, True])
def test_a_table_or_an_array_of_labels_serves_too(as_array, tmp_path):
    (X, y), (X_new, y_new) = to_table(None, Y), to_table(None, GAPS)
    X, X_new, tasks = (X.to_numpy(), X_new.to_numpy(), [0, 1, 2]) if as_array else (X, X_new, list("abc"))
    BayesianTensorLSSVR(tasks, random_state=0).fit(X, y).save(tmp_path / "model.nc")
    assert tlmtl.load(tmp_path / "model.nc").score(X_new, y_new) > 0.95


def test_a_saved_model_answers_alike(model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = tlmtl.load(tmp_path / "model.nc")
    for found, wanted in zip(loaded.predict(None, True), model.predict(None, True), strict=True):
        xr.testing.assert_identical(found, wanted)


def test_a_new_label_is_learned_and_known_ones_do_not_move(model):
    strongest = int(TRUTH.std(["b", "c"]).argmax("a"))
    twin, gaps = (values[[strongest]].assign_coords(a=["twin"]) for values in (Y, GAPS))
    wider = copy.deepcopy(model).add_tasks(None, twin)
    xr.testing.assert_allclose(wider.predict(None)[:-1], model.predict(None))
    assert wider.score(None, gaps) > 0.9


def test_the_factors_can_be_read(model):
    factors = inspection.canonical_factors(model)
    assert factors["share"][:2].sum() > 0.9
    assert np.isfinite(inspection.label_similarity(model, "a")).all()
    with pytest.raises(ValueError, match="without features"):
        inspection.feature_importance(model)


def test_the_default_comparison_is_with_the_task_means():
    errors = compare(None, Y, cv=3, random_state=0)["rmse"]
    assert list(errors.index) == ["TaskMean", "BayesianTensorLSSVR"]
    assert errors.iloc[1] < 0.5 * errors.iloc[0]


def test_varieties_that_take_turns_in_a_trial_keep_their_gain():
    """Each cohort overlaps the next in one year, so the years' effects could take the gain if cohorts were alike."""
    rng = np.random.default_rng(0)
    cells = [(variety, year) for variety in range(48) for year in range(9) if year - variety // 6 in (0, 1)]
    X, worth = pd.DataFrame(3 * cells, columns=["variety", "year"]), 0.5 * (np.arange(48) // 6) + rng.normal(0, 0.5, 48)
    y = worth[X["variety"]] + rng.normal(0, 2, 9)[X["year"]] + rng.normal(0, 0.7, len(X))
    model = BayesianTensorLSSVR(["variety", "year"]).fit(X, y)
    ours = model.predict(pd.DataFrame({"variety": np.arange(48), "year": 4})).to_numpy()
    design = np.c_[np.eye(48)[X["variety"]], np.eye(9)[X["year"]]]
    contrast = np.repeat([-1, 0, 1, 0], [6, 36, 6, 9]) / 6 @ np.linalg.pinv(design, 1e-9)
    assert ours[42:].mean() - ours[:6].mean() == pytest.approx(contrast @ y, abs=1.5 * 0.7 * np.linalg.norm(contrast))
