import base64
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import tlmtl

pytest.importorskip("matplotlib")

SCRIPT = "<script>document.title=1</script>"
IMAGE = '"><img src=x onerror=alert(1)>'

# The report allows no script, so a page around it looks in, through a frame as wide as a screen and as a phone.
PROBE = """<iframe src="report.html" width="1200"></iframe><iframe src="report.html" width="340"></iframe><pre></pre>
<script>onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    page.querySelectorAll("details").forEach(details => details.open = true);
    return {
      headings: [...page.querySelectorAll("h2")].map(heading => heading.textContent),
      drawn: [...page.images].map(image => image.naturalWidth > 0),
      scripts: page.scripts.length,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      text: page.body.innerText,
    };
  }))</script>"""


SECTIONS = {
    "tensor": ["Labels", "Features", "Similarity", "Factors", "Accuracy", "Columns"],
    "bayesian": ["Labels", "Terms", "Features", "Similarity", "Factors", "Accuracy", "Convergence", "Columns"],
}
PICTURES = {"tensor": 9, "bayesian": 13}


@pytest.fixture(params=SECTIONS)
def estimator(request):
    return request.param


@pytest.fixture
def page(cli, fit, tables, estimator):
    train = tables[0].replace({"NA": SCRIPT, "007": "東京 $5_a$", "12": "a\x1bb"}).rename(columns={"x0": IMAGE})
    train.to_csv("train.csv", index=False)
    fit() if estimator == "tensor" else cli("fit train.csv --tasks shop,country --target y --holdout 0.25")
    cli("report model.nc")
    return Path("report.html").read_text(encoding="utf-8")


def test_the_page_is_self_contained_and_shows_the_stored_error(page):
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "<script" not in page
    assert f"{tlmtl.load('model.nc').metadata_['fit_command']['accuracy']['scores'][0]['rmse']:#.4g}" in page
    pictures = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)', page)]
    assert {SCRIPT, "東京 $5_a$"} <= {text for picture in pictures for text in picture.itertext()}


def test_the_page_in_a_browser(page, estimator, tmp_path):
    chromium = shutil.which("chromium") or pytest.skip("chromium is not installed")
    Path("probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [chromium, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    wide, narrow = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
    for view in (wide, narrow):
        assert view["headings"] == SECTIONS[estimator]
        assert view["drawn"] == [True] * PICTURES[estimator]
        assert (view["scripts"], view["overflow"]) == (0, 0)
        assert SCRIPT in view["text"]
        assert IMAGE in view["text"]


def test_a_model_from_python_has_a_report_too(cli, tables):
    tlmtl.TensorLSSVR(rank=1).fit(tables[0][["x0", "x1"]].to_numpy(), tables[0]["y"].to_numpy()).save("model.nc")
    cli("report model.nc --out plain.html")
    assert "No held-out error is stored" in Path("plain.html").read_text(encoding="utf-8")


def test_the_summary_command_adds_the_held_out_error(cli, fit):
    fit()
    out = cli("summary model.nc").out
    assert out.startswith(tlmtl.load("model.nc").summary())
    assert re.search(r"On 18 rows held out, the error is \d+% below", out)


@pytest.mark.parametrize("flags", ["", "--estimator tensor"])
def test_noise_is_not_reported_as_a_gain_over_the_tasks_means(cli, flags):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(400, 3)), columns=["u", "v", "y"])
    rows.assign(shop=rng.integers(12, size=400), item=rng.integers(6, size=400)).to_csv("noise.csv", index=False)
    cli(f"fit noise.csv --tasks shop,item --target y {flags}")
    cli("report model.nc")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "the error is not clearly below" in page
    assert not re.search("is highest|matters? most|Loadings of|each label of|Similarity within", page)


def test_noise_with_an_exposure_claims_no_gain_and_the_baseline_is_total_over_total(cli):
    rng, n = np.random.default_rng(0), 600
    rows = pd.DataFrame({"zone": rng.choice(list("ABC"), n), "years": rng.choice([0.02, 0.1, 1, 30], n)})
    rows["claims"] = rng.poisson(0.2 * rows["years"])
    rows.to_csv("claims.csv", index=False)
    cli("fit claims.csv --tasks zone --target claims --exposure years --likelihood count")
    cli("report model.nc")
    page = Path("report.html").read_text(encoding="utf-8")
    order = ["error is not clearly below", f"are zero ({(rows['claims'] == 0).mean():.0%})", "No structure", "actual /"]
    assert (places := [page.index(text) for text in order]) == sorted(places)

    is_test = np.random.default_rng(0).permutation(n) < n // 5
    train, test = rows[~is_test].groupby("zone").sum(), rows[is_test]
    guess = test["zone"].map(train["claims"] / train["years"]) * test["years"]
    accuracy = tlmtl.load("model.nc").metadata_["fit_command"]["accuracy"]
    assert accuracy["scores"][0]["baseline_rmse"] == pytest.approx(np.sqrt(np.mean((guess - test["claims"]) ** 2)))
    assert abs(accuracy["scores"][0]["r2"]) < 0.3
    totals = {label: [years, claims] for label, years, claims, _ in accuracy["by_label"]["dims"]["zone"]}
    np.testing.assert_allclose([totals[zone] for zone in "ABC"], test.groupby("zone").sum())


@pytest.mark.parametrize("wanders", [False, True])
def test_noise_over_time_claims_no_gain(cli, wanders):
    steps = np.random.default_rng(0).normal(size=(4, 40))
    months = pd.date_range("2020-01-01", periods=40, freq="MS")
    rows = pd.MultiIndex.from_product([list("abcd"), months], names=["shop", "month"]).to_frame(index=False)
    rows.assign(y=(steps.cumsum(axis=1) if wanders else steps).ravel()).to_csv("noise.csv", index=False)
    cli("fit noise.csv --tasks shop --target y --time month")
    summary = " ".join(cli("summary model.nc").out.split())
    assert "the error is not clearly below" in summary
    assert ("No structure was found" in summary) != wanders
