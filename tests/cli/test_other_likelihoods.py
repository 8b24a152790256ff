"""Counts and classes from a file."""

import json

import numpy as np
import pandas as pd
import pytest
from target_cases import drawn, planted

import tlmtl

FIT = "fit sales.csv --tasks shop,item --set n_sweeps=40"


@pytest.fixture
def sales(cli):
    table, eta, rng = planted(300)
    table["days"] = rng.integers(1, 9, 300)
    table["units"] = drawn("count", table["days"] * np.exp(eta), rng)
    table["size"] = np.array(["small", "=mid", "large"])[np.digitize(eta + 0.2 * rng.logistic(size=300), [-0.2, 0.7])]
    table.to_csv("sales.csv", index=False)
    return table


def test_counts_with_an_exposure_and_quantiles(cli, sales):
    assert "exposure" in cli(f"{FIT} --target units --drop size --likelihood count --exposure days").err
    cli("predict model.nc sales.csv --quantiles 0.25,0.95 --out out.csv")
    found, model = pd.read_csv("out.csv"), tlmtl.load("model.nc")
    X = sales.astype({"item": str})
    np.testing.assert_allclose(found["prediction"], X["days"] * model.predict(X, exposure=1), rtol=1e-5)
    np.testing.assert_allclose(found[["quantile_0.25", "upper"]], model.predict_quantiles(X, [0.25, 0.95]))
    assert "between 0 and 1" in cli("predict model.nc sales.csv --quantiles 50", status=1).err


def test_successes_out_of_trials(cli, sales):
    sales.assign(trials=sales["units"] + sales["days"]).to_csv("sales.csv", index=False)
    flags = "--target units --features x --likelihood binomial --exposure"
    cli(f"{FIT} {flags} trials")
    cli("predict model.nc sales.csv --out out.csv")
    found = pd.read_csv("out.csv")
    assert found["prediction"].sum() == pytest.approx(sales["units"].sum(), rel=0.05)
    assert (found["upper"] <= found["trials"]).all()
    assert "is more than its trials" in " ".join(cli(f"{FIT} {flags} days --out other.nc", status=1).err.split())
    out = cli(f"compare sales.csv --tasks shop,item {flags} trials --folds 2 --format json").out
    assert json.loads(out)[0]["estimator"] == "BayesianTensorLSSVR"


@pytest.mark.parametrize("flag", ["--classes", "--order small,=mid,large"])
def test_classes_their_probabilities_and_the_report(cli, sales, flag, tmp_path):
    assert "commonest class" in cli(f"{FIT} --target size --features x {flag}").out
    cli("predict model.nc sales.csv --out out.xlsx")
    found = pd.read_excel("out.xlsx")
    assert (found["prediction"] == sales["size"]).mean() > 0.7
    assert (found.filter(like="probability_").idxmax(axis=1) == "probability_" + found["prediction"]).all()
    assert tlmtl.load("model.nc").is_ordered_ == ("order" in flag)
    cli("report model.nc")
    assert "log odds" in (tmp_path / "report.html").read_text()


def test_compare_ranks_classifiers_by_log_loss(cli, sales):
    out = cli("compare sales.csv --tasks shop,item --target size --features x --classes --folds 2 --format json").out
    assert json.loads(out)[0]["estimator"] in ("BayesianTensorLSSVC", "LogisticRegression")


@pytest.mark.parametrize(
    ("column", "value", "flags", "message"),
    [
        ("units", 0.5, "--target units --likelihood count", "at row 5. For a rate"),
        ("days", -2, "--target units --likelihood count --exposure days", "is negative or not finite"),
        ("size", "huge", "--target size --order small,=mid,large", "in row 5. Add that class"),
        ("days", 1, "--target units --exposure days", "needs --likelihood count"),
        ("days", 1, "--target size --classes --likelihood count", "Keep one"),
    ],
)
def test_mistakes_name_the_files_row_and_the_flag(cli, sales, column, value, flags, message):
    sales.astype({column: object}).assign(**{column: lambda t: t[column].mask(t.index == 3, value)}).to_csv(
        "sales.csv", index=False
    )
    assert message in cli(f"{FIT} {flags}", status=1).err
