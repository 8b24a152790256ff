"""Files that hold labels and a target, and nothing else."""

import io
import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from synthetic import bare_tensor

import tlmtl
from tlmtl.evaluation import r2

TRUTH, Y = bare_tensor()
GAPS = TRUTH.where(Y.isnull())
COLUMNS = "--tasks a,b,c --target y"


@pytest.fixture(autouse=True)
def files(tmp_path):
    Y.to_netcdf(tmp_path / "known.nc", engine="h5netcdf")
    Y.to_series().dropna().to_csv(tmp_path / "known.csv")
    GAPS.to_series().dropna().to_csv(tmp_path / "gaps.csv")


def test_the_bayesian_model_fits_predicts_and_reports(cli):
    assert "(constant)" not in cli(f"fit known.csv {COLUMNS}").err
    assert list(tlmtl.load("model.nc").feature_names_in_) == ["a", "b", "c"]
    rows = pd.read_csv(io.StringIO(cli("predict model.nc gaps.csv").out))
    assert r2(rows["y"], rows["prediction"]) > 0.95
    assert (rows["lower"] < rows["upper"]).all()
    pytest.importorskip("matplotlib")
    cli("report model.nc")
    page = Path("report.html").read_text(encoding="utf-8")
    sections = ["Labels", "Terms", "Interactions", "Similarity", "Factors", "Accuracy", "Convergence", "Columns"]
    assert re.findall("<h2>(.*?)</h2>", page) == sections
    assert "Loadings of a" in page
    assert "Every component is flat" not in page


def test_the_bayesian_model_fills_the_gaps_of_a_grid(cli):
    cli("fit known.nc --target y --holdout 0")
    cli("predict model.nc known.nc --out filled.nc")
    assert r2(GAPS, xr.load_dataset("filled.nc")["prediction"]) > 0.95


def test_the_bayesian_model_is_compared_with_the_means(cli):
    table = pd.read_csv(io.StringIO(cli(f"compare known.csv {COLUMNS} --folds 3 --format csv").out))
    assert list(table["estimator"]) == ["BayesianTensorLSSVR", "TaskMean"]


def test_the_means_need_no_constant(cli):
    assert "(constant)" not in cli(f"compare known.csv {COLUMNS} --estimators mean").err


def test_the_papers_model_gets_a_constant_and_points_to_the_remedy(cli):
    assert "the bayesian estimator needs none" in cli("fit known.nc --target y --estimator tensor --holdout 0").err
    assert list(tlmtl.load("model.nc").factors_) == ["a", "b", "c"]
