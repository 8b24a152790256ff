import re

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
        "R-hat",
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
    assert all(re.match("Traces|The terms", name) for name in pictures(page))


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
        (trials.over_time, ["along week"], "needs the future of the other features.*their factors would mislead"),
        (trials.unbalanced, ["label of variety", "label of site"], "components do not stand out from the noise"),
        (lambda: trials.with_weather("count"), ["label of variety", "along rain"], "the log mean"),
        (lambda: trials.with_weather("classes"), ["label of variety", "along rain"], "how likely each class is"),
    ],
)
def test_the_report_shows_what_the_fit_supports_and_says_why_not_the_rest(fit, shown, reason):
    page = build_report(fit()[0])
    assert all(any(name in picture for picture in pictures(page)) for name in [*shown, "terms", "Traces"])
    assert reason is None or re.search(reason, page)
    assert "<b>" not in page
