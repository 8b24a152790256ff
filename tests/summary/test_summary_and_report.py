import re

import numpy as np
import pandas as pd
import pytest
import trials

from tlmtl import TensorLSSVR, load
from tlmtl.report.building import build_report

pytest.importorskip("matplotlib").use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def pictures(page):
    return re.findall('alt="(.*?)"', page)


def test_the_summary_fits_one_screen_and_is_the_same_after_saving(tmp_path):
    model = trials.with_weather()[0]
    lines = (summary := model.summary()).splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100
    for part in (
        "360 observations, 3 features",
        "variety (5) × site (6)",
        "2 components",
        "The fit has converged",
        "are rain and heat.",
    ):
        assert part in " ".join(summary.split())
    assert float(re.search(r"s\.d\. (\S+)", summary)[1]) == pytest.approx(0.3, abs=0.05)
    assert repr(summary) == summary
    model.save(tmp_path / "model.nc")
    assert load(tmp_path / "model.nc").summary() == summary


def test_labels_stay_text_in_a_notebook():
    _, X, y = trials.unbalanced()
    model = trials.BayesianTensorLSSVR(trials.TASKS, random_state=0).fit(X, y + 20 * (X["variety"] == "<b>"))
    assert "By variety, &lt;b&gt; (" in model.summary()._repr_html_()


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_structure(seed):
    model = trials.pure_noise(seed)[0]
    assert "No structure was found" in model.summary()
    assert "importance" not in model.summary()
    page = build_report(model)
    assert "No structure was found" in page
    assert all(re.match("The progress|The terms", name) for name in pictures(page))


def test_short_series_of_noise_have_no_structure():
    """Their levels absorb some noise, which leaves the labels' means unshrunk."""
    X = pd.DataFrame({"variety": np.arange(120) % 4, "site": np.arange(120) % 3, "month": np.arange(120) // 12})
    for rng in map(np.random.default_rng, range(12)):
        model = trials.BayesianTensorLSSVR(trials.TASKS, time="month")
        assert "No structure was found" in model.fit(X, y := rng.normal(size=120)).summary()
    assert "By variety, 0" in model.fit(X, y + 2 * (X["variety"] == 0)).summary()


def test_a_model_without_draws_claims_nothing():
    _, X, y = trials.pure_noise()
    model = TensorLSSVR(trials.TASKS, random_state=0).fit(X, y)
    for text in (model.summary(), build_report(model)):
        assert "cannot tell an effect from noise" in " ".join(text.split())
        assert not re.search("is highest|matters? most", text)


@pytest.mark.parametrize(
    ("fit", "shown", "reason"),
    [
        (trials.with_weather, ["label of variety", "along rain", "within site", "Loadings of site", "Biplot"], None),
        (trials.over_time, ["along week"], "needs the future of the other features"),
        (lambda: trials.own_slopes(max_rank=1), ["Similarity"], "their factors would mislead"),
        (trials.unbalanced, ["label of variety", "label of site"], "No interaction stands out from the noise"),
        (
            lambda: trials.with_weather("count"),
            ["label of variety", "along rain"],
            "The averages are of the target.*the log mean",
        ),
        (lambda: trials.with_weather("classes"), ["label of variety", "along rain"], "how likely each class is"),
    ],
)
def test_the_report_shows_what_the_fit_supports_and_says_why_not_the_rest(fit, shown, reason):
    page = build_report(fit()[0])
    assert all(any(name in picture for picture in pictures(page)) for name in [*shown, "terms", "progress"])
    assert reason is None or re.search(reason, page)
    assert "<b>" not in page
    assert not re.search("intercept: |probe|explains \\d", re.sub('src=".*?"', "", page))


def test_log_odds_and_probabilities_name_their_class():
    summary = " ".join(trials.with_weather("binary")[0].summary().split())
    assert "the log odds of the target = low" in summary
    assert "the probability of the target = low" in summary


def test_the_leading_ones_of_many_features_are_found():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 150))).add_prefix("x").assign(a=np.arange(200) % 2)
    model = trials.BayesianTensorLSSVR("a", kernel="linear").fit(X, 3 * X["x77"] - 2 * X["x149"] + X["x0"])
    assert "are x77, x149 and x0." in " ".join(model.summary().split())
    assert len(model._response().leading_features()) < 50


def test_labels_in_other_units_are_not_ranked_against_each_other():
    _, X, y = trials.with_weather()
    model = trials.BayesianTensorLSSVR(trials.TASKS, random_state=0).fit(X, y * (1 + 999 * (X["site"] == "Fen")))
    for text in (model.summary(), build_report(model)):
        assert "labels of site are in very different units" in " ".join(text.split())
        assert "is highest" not in text


def test_the_summary_says_what_add_tasks_has_outdated():
    _, X, y = trials.unbalanced()
    is_new = X["site"] == "Fen"
    model = trials.BayesianTensorLSSVR(trials.TASKS, n_sweeps=20, random_state=0).fit(X[~is_new], y[~is_new])
    assert f"leave out the {is_new.sum()} observations" in " ".join(
        model.add_tasks(X[is_new], y[is_new]).summary().split()
    )
    assert "add_tasks" not in model.fit(X, y).summary()


def test_rare_classes_of_noise_are_not_memorised():
    X, _, rng = trials.weathered(seed=2)
    y = rng.choice(list("lmh"), len(X), p=[0.9, 0.06, 0.04])
    model = trials.BayesianTensorLSSVC(trials.TASKS, random_state=0).fit(X, y)
    assert "No structure was found" in model.summary()
    assert model.predict_proba(X).std(axis=0).max() < 0.05
