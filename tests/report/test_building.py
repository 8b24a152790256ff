import numpy as np
import pytest
import xarray as xr
from synthetic import ragged

from tlmtl import BayesianTensorLSSVR, TensorLSSVR
from tlmtl.report import effects
from tlmtl.report.building import build_report
from tlmtl.report.page import Html, tag
from tlmtl.summary.findings import Findings


def test_a_model_that_was_never_saved_has_a_page(capsys):
    pytest.importorskip("matplotlib").use("svg")
    data = ragged()
    page = build_report(TensorLSSVR(data.tasks, rank=1, C=10, random_state=0).fit(data.table(), data.y))
    assert all(f"<h2>{name}</h2>" in page for name in ("Accuracy", "Factors", "Similarity", "Features"))
    assert capsys.readouterr() == ("", "")


def test_only_markup_escapes_escaping():
    assert tag("p", "<b>", Html("<i>"), title='"') == '<p title="&quot;">&lt;b&gt;<i></p>'


@pytest.mark.parametrize("level", [0, 6000])
def test_a_trial_shows_its_interaction_and_no_components_of_its_mean(level, monkeypatch):
    pytest.importorskip("matplotlib").use("svg")
    rng, drawn, draw = np.random.default_rng(0), [], effects.draw_interaction
    pairs = xr.DataArray(np.outer(rng.normal(0, 300, 12), rng.normal(size=5)), {"variety": range(12), "site": range(5)})
    y = level + pairs + xr.DataArray(rng.normal(0, 30, (12, 5, 4)), dims=["variety", "site", "year"])
    monkeypatch.setattr(effects, "draw_interaction", lambda table, units: drawn.append(table) or draw(table, units))
    page = build_report(BayesianTensorLSSVR().fit(None, y))
    centred = pairs - pairs.mean("site") - pairs.mean("variety") + pairs.mean()
    np.testing.assert_allclose(drawn[0], centred, atol=50)
    assert ("would mostly repeat their overall mean" in page) == bool(level)


@pytest.mark.parametrize("seed", range(4))
def test_only_a_true_interaction_is_shown_and_a_positive_tensor_keeps_its_factors(seed):
    rng = np.random.default_rng(seed)
    additive = 100 + rng.normal(size=(10, 1, 1)) + rng.normal(size=(5, 1)) + rng.normal(size=(10, 5, 4))
    assert not Findings(BayesianTensorLSSVR().fit(None, xr.DataArray(additive))).interactions
    positive = np.einsum("ik,jk,lk->ijl", *(rng.uniform(size=(size, 3)) for size in (12, 10, 8)))
    positive[:2, :3] = np.nan
    findings = Findings(BayesianTensorLSSVR().fit(None, xr.DataArray(positive + rng.normal(0, 0.005, positive.shape))))
    assert not findings.level_hides_components
    np.testing.assert_array_equal(findings.interactions[0].isna(), np.isnan(positive[:, :, 0]))


@pytest.mark.parametrize("seed", range(5))
def test_noise_along_a_dimension_of_time_has_no_pattern(seed):
    y = xr.DataArray(np.random.default_rng(seed).normal(size=(60, 4, 3)), {"time": range(60)}, ["time", "a", "b"])
    assert not Findings(BayesianTensorLSSVR(time="time").fit(None, y)).clear_features
