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
    assert "not a date" in cli(FIT, status=1).err


@pytest.mark.parametrize("name", ["zoned.csv", "zoned.parquet"])
def test_a_zoned_time_keeps_its_wall_clock(cli, name):
    months = pd.date_range("2020-01-01", periods=14, freq="MS", tz="Europe/Paris")
    table = pd.DataFrame({"month": months, "y": np.arange(14.0)})
    (table.to_csv if name.endswith("csv") else table.to_parquet)(name, index=False)
    cli(f"fit {name} --target y --time month --holdout 0")
    assert cli("forecast model.nc --steps 1").out.splitlines()[1].startswith("2021-03-01,")
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(cli(f"predict model.nc {name}").out))["prediction"], table["y"], atol=0.1
    )


def test_only_series_that_exist_are_forecast(cli, trips):
    trips.assign(state=trips["region"] + "!", quarter=2000 + trips.index // 2).to_csv("trips.csv", index=False)
    cli(f"{FIT} --tasks state --holdout 0")
    assert [line.split(",")[:3] for line in cli("forecast model.nc --steps 1").out.splitlines()[1:]] == [
        ["2030", "$n$", "$n$!"],
        ["2030", "007", "007!"],
    ]


def test_a_spreadsheets_day_numbers_are_pointed_out(cli, trips):
    trips.assign(quarter=40_179 + 91 * (trips.index // 2)).to_csv("trips.csv", index=False)
    assert "day numbers" in cli("compare trips.csv --tasks region --target trips --time quarter --estimators naive").err
