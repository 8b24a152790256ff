import io

import numpy as np
import pandas as pd
import pytest

FIT = "fit trips.csv --tasks region --target trips --time quarter --set n_sweeps=30"
SEASON = np.array([3.0, 0, -1, 5])


@pytest.fixture
def trips(cli):
    rows = [
        (f"{2010 + step // 4} Q{step % 4 + 1}", name, size * (20 + SEASON[step % 4]))
        for step in range(30)
        for name, size in [("007", 1), ("$n$", 2)]
    ]
    table = pd.DataFrame(rows, columns=["quarter", "region", "trips"])
    table["trips"] += 0.1 * np.random.default_rng(0).normal(size=60)
    table.to_csv("trips.csv", index=False)
    return table


def test_fit_forecast_predict_and_report(cli, trips, tmp_path):
    out = cli(FIT).out
    assert "12 rows of the last 6 times" in out
    assert "seasonal naive" in out
    found = pd.read_csv(io.StringIO(cli("forecast model.nc --steps 3").out), dtype={"region": str})
    assert list(found.columns) == ["quarter", "region", "prediction", "lower", "upper"]
    assert list(found["quarter"][::2]) == ["2017-07-01", "2017-10-01", "2018-01-01"]
    np.testing.assert_allclose(found["prediction"][found["region"] == "007"], [19, 25, 23], atol=0.3)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(cli("predict model.nc trips.csv").out))["prediction"], trips["trips"], atol=0.4
    )
    cli("report model.nc")
    assert "History and forecast" in (tmp_path / "report.html").read_text()


def test_compare_uses_rolling_origins(cli, trips):
    out = cli("compare trips.csv --tasks region --target trips --time quarter --folds 2 --estimators mean,naive").out
    assert out.split()[1] == "MASE"
    assert out.splitlines()[1].startswith("SeasonalNaive")


def test_mistakes(cli, trips):
    assert "--estimator bayesian" in cli(f"{FIT.partition(' --set')[0]} --estimator cv", status=1).err
    cli("fit trips.csv --tasks region --target trips --set n_sweeps=6 --holdout 0")
    assert "--time COLUMN" in cli("forecast model.nc --steps 3", status=1).err
    trips.assign(quarter=trips["quarter"].mask(trips.index == 2)).to_csv("trips.csv", index=False)
    assert "missing in row 4" in cli(FIT, status=1).err
    trips.assign(quarter="week " + trips.index.astype(str)).to_csv("trips.csv", index=False)
    assert "not dates" in cli(FIT, status=1).err
