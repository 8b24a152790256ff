"""Several files, --like, --horizon and --sum-by."""

import io

import numpy as np
import pandas as pd
import pytest

import tlmtl

ROLES = "--tasks Store,Item --target Units --time Week"
QUICK = "--kernel linear --set n_sweeps=8"
WEEKS = pd.date_range("2023-10-02", periods=30, freq="W-MON")


def printed(result):
    return pd.read_csv(io.StringIO(result.out))


@pytest.fixture
def sales(cli):
    """Without store c's tea. The first 26 weeks are saved as history.csv."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([WEEKS, list("abc"), ["milk", "tea"]], names=["Week", "Store", "Item"])
    table = index.to_frame(index=False).query("Store != 'c' or Item != 'tea'")
    table["Region"], table["Price"] = np.where(table["Store"] == "a", "N", "S"), rng.uniform(1, 3, len(table)).round(2)
    table["Units"] = rng.poisson(60 / table["Price"])
    table[:130].to_csv("history.csv", index=False)
    return table.reset_index(drop=True)


def test_next_months_file_is_fitted_like_the_last_model(cli, sales):
    flags = f"{ROLES} {QUICK} --features Price --likelihood count --horizon 3 --seed 4 --dates day-first"
    assert "15 rows of the last 3 times" in cli(f"fit history.csv {flags}").out
    june = sales[130:].assign(Store=sales["Store"].str.upper(), Note="x").rename(columns=str.lower).iloc[:, ::-1]
    june.to_csv("june.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    sales.to_csv("all.csv", index=False)
    assert cli("fit history.csv june.csv --like model.nc").out == cli(f"fit all.csv {flags} --out whole.nc").out
    again, whole = tlmtl.load("model.nc"), tlmtl.load("whole.nc")
    assert again.get_params() == whole.get_params()
    np.testing.assert_allclose(again.predict(sales), whole.predict(sales))

    cli("fit all.csv --like model.nc --drop Price --set max_rank=2 --holdout 0")
    changed = tlmtl.load("model.nc")
    assert changed.get_params() == whole.get_params() | {"max_rank": 2}
    assert list(changed.feature_names_in_) == ["Store", "Item", "Week"]
    assert "of the last 2 times" in cli("fit all.csv --like model.nc --horizon 2").out


@pytest.mark.parametrize(
    "flags",
    [
        "--target Units,Price --drop Region,Week --set n_sweeps=4",
        "--target Units --labels Region --groups Week --estimator tensor --kernel linear --rank 1",
        "--target Region --order S,N --drop Week --set n_sweeps=4",
        "--target Units --drop Region,Week --likelihood count --exposure Price --set n_sweeps=4",
    ],
)
def test_like_gives_the_same_model(cli, sales, flags):
    cli(f"fit history.csv --tasks Store,Item {flags} --holdout 0")
    cli("fit history.csv --like model.nc --out again.nc")
    assert cli("predict again.nc history.csv").out == cli("predict model.nc history.csv").out


def test_like_takes_a_model_from_python(cli, sales):
    model = tlmtl.TensorLSSVR("Store", rank=1, kernel="linear", C=3.0, random_state=2)
    model.fit(sales[["Store", "Price"]], sales["Units"]).save("model.nc")
    cli("fit history.csv --like model.nc")
    assert (tlmtl.load("model.nc").C, tlmtl.load("model.nc").n_features_in_) == (3.0, 2)
    model.fit(sales[["Store", "Price"]], sales["Units"].to_numpy()).save("model.nc")
    assert "without names" in cli("fit history.csv --like model.nc", status=1).err


def test_predict_sums_by_any_column(cli, sales):
    cli(f"fit history.csv {ROLES} {QUICK} --features Price --holdout 0")
    plan = sales[130:].drop(columns="Units")
    plan.to_excel("plan.xlsx", index=False)
    cli("predict model.nc plan.xlsx --sum-by region,Week --level 0.8 --out totals.xlsx")
    found = pd.read_excel("totals.xlsx", engine="openpyxl").set_index(["Region", "Week"]).sort_index()
    assert list(found.columns) == ["prediction", "lower", "upper"]
    expected = tlmtl.load("model.nc").predict_totals(plan, ["Region", "Week"], 0.8)
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected)
    assert "Did you mean 'Region'" in cli("predict model.nc plan.xlsx --sum-by Regoin", status=1).err
    assert "--level" in cli("predict model.nc plan.xlsx --sum-by Region --quantiles 0.5", status=1).err


@pytest.mark.parametrize("targets", ["Units", "Units,Price"])
def test_forecast_sums_the_series_that_exist(cli, sales, targets):
    cli(f"fit history.csv --tasks Store,Item --target {targets} --time Week --features Week {QUICK} --holdout 0")
    rows, totals = (printed(cli(f"forecast model.nc --steps 2 {flag}")) for flag in ("", "--sum-by Item"))
    expected = rows.groupby(["Item", "target"] if "," in targets else "Item")["prediction"].sum()
    found = totals[["prediction_Price", "prediction_Units"] if "," in targets else "prediction"]
    np.testing.assert_allclose(np.ravel(found), expected)
    assert "tlmtl predict" in cli("forecast model.nc --steps 2 --sum-by Region", status=1).err


def test_compare_forecasts_as_far_as_the_horizon(cli, sales):
    found = printed(cli(f"compare history.csv {ROLES} --estimators naive --folds 2 --horizon 3 --format csv"))
    y = sales["Units"].to_numpy().reshape(30, 5)
    errors = [np.sqrt(np.mean((y[origin : origin + 3] - y[origin - 1]) ** 2)) for origin in (20, 23)]
    assert found["rmse"].item() == pytest.approx(np.mean(errors))


def test_week_codes_and_offsets_across_files(cli, sales):
    for name, weeks in {
        "codes": sales["Week"].dt.strftime("%G%V"),
        "weeks": sales["Week"].dt.strftime("%G-W%V"),
        "offsets": sales["Week"].dt.tz_localize("Europe/Paris").astype(str),
    }.items():
        sales.assign(Week=weeks)[:145].to_csv("early.csv", index=False)
        sales.assign(Week=weeks)[145:].to_csv(f"{name}.csv", index=False)
        cli(f"fit early.csv {name}.csv {ROLES} {QUICK} --features Week --holdout 0")
        assert printed(cli("forecast model.nc --steps 1"))["Week"][0] == "2024-04-29"
        predicted = printed(cli(f"predict model.nc {name}.csv"))["prediction"]
        np.testing.assert_allclose(predicted, tlmtl.load("model.nc").predict(sales[145:]))
    sales.assign(Week=pd.to_datetime(weeks, utc=True))[145:].to_csv("utc.csv", index=False)
    np.testing.assert_array_equal(printed(cli("predict model.nc utc.csv"))["prediction"], predicted)


def test_mistakes(cli, sales):
    def complaint(june, flags="", status=1):
        june.to_csv("june.csv", index=False)
        return cli(f"compare history.csv june.csv {ROLES} --estimators naive {flags}", status=status).err

    june = sales[130:]
    assert "june.csv: There is no column 'Price'" in complaint(june.drop(columns="Price"))
    assert "1900-01-01 in row 2 of june.csv" in complaint(
        june.assign(Week=june["Week"].mask(june.index == 130, "1900"))
    )
    assert "numbers in one file and dates in another" in complaint(june.assign(Week=45383 + june.index // 5 * 7))
    assert "of 5 rows (the first is row 2 of june.csv)" in complaint(sales[125:], status=0)
    assert "shorter horizon" in complaint(june, "--horizon 9")
    assert "named twice" in cli(f"fit history.csv history.csv {ROLES}", status=1).err
    assert "Shorten it" in cli(f"fit history.csv {ROLES} --horizon 25", status=1).err
    for command in ("fit", "compare"):
        assert "needs --time" in cli(f"{command} history.csv --target Units --horizon 2", status=1).err


def test_advice_names_the_flag(cli):
    rng = np.random.default_rng(0)
    pd.DataFrame({"x": rng.normal(size=200), "y": rng.negative_binomial(1, 0.4, 200)}).to_csv("a.csv", index=False)
    assert "Pass --likelihood count" in cli("fit a.csv --target y --kernel linear --holdout 0").err
