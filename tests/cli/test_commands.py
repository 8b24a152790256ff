import io
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr

import tlmtl
from tlmtl import TensorLSSVR, read_table
from tlmtl.datasets import make_simulation
from tlmtl.io.reading import layout, lines

TASKS = ["shop", "country"]


def reference(train, target="y", tasks=TASKS):
    model = TensorLSSVR(tasks, kernel="linear", rank=1, C=50, random_state=0)
    return model.fit(train.drop(columns=target), train[target])


def printed(result):
    return pd.read_csv(io.StringIO(result.out), dtype={"shop": str}, keep_default_na=False, na_values=[""])


def test_demo_beats_its_baselines_and_finds_the_factors(cli):
    out = cli("demo").out
    mean, separate, ours, noise = map(float, re.findall(r"  ([\d.]+)\n", out))
    assert noise < ours < 1.2 * noise < separate < mean
    pairs = np.array(re.findall(r"(-?\d\.\d\d) \( ?(-?\d\.\d\d)\)", out), dtype=float)
    assert len(pairs) == 36
    np.testing.assert_allclose(*pairs.T, atol=0.1)


def test_fit_and_predict_equal_the_library(cli, fit, tables):
    train, test = tables
    result = fit()
    assert "90 rows" in result.err
    assert "6 tasks" in result.err
    assert "task mean" in result.out
    rows = printed(cli("predict model.nc new.csv"))
    pd.testing.assert_frame_equal(rows.drop(columns="prediction"), test)
    np.testing.assert_allclose(rows["prediction"], reference(train).predict(test))


def test_the_held_out_figures_are_those_of_rows_left_out(fit, tables):
    fit()
    accuracy = tlmtl.load("model.nc").metadata_["fit_command"]["accuracy"]
    held_out = tables[0]["y"].isin(accuracy["observed"])
    train, test = tables[0][~held_out], tables[0][held_out]
    means = test.join(train.groupby(TASKS)["y"].mean().rename("mean"), on=TASKS)["mean"]
    assert len(test) == 18
    for key, predicted in {"rmse": reference(train).predict(test), "baseline_rmse": means}.items():
        assert accuracy["scores"][0][key] == pytest.approx(np.sqrt(np.mean((test["y"] - predicted) ** 2)))


def test_the_default_estimator_takes_gaps_and_groups_and_gives_intervals(cli, tables):
    train, test = tables
    train.assign(x0=train["x0"].mask(train.index == 3), day=train.index // 6).to_csv("gaps.csv", index=False)
    result = cli("fit gaps.csv --tasks shop,country --target y --groups day")
    assert "Dropped" not in result.err
    assert "90% interval" in result.out
    rows = printed(cli("predict model.nc new.csv --level 0.8"))
    bounds = tlmtl.load("model.nc").predict_interval(test, level=0.8)
    np.testing.assert_allclose(rows[["lower", "upper"]].T, bounds)
    assert rows["prediction"].between(rows["lower"], rows["upper"]).all()


def test_a_rank_chooses_the_papers_model_with_the_rest_tuned(cli, tables):
    cli("fit train.csv --tasks shop,country --target y --rank 2 --kernel linear --holdout 0")
    assert tlmtl.load("model.nc").best_params_["rank"] == 2


def test_the_backend_flag_holds_for_the_fit_alone(fit, monkeypatch):
    pytest.importorskip("torch")
    active, original = [], TensorLSSVR.fit
    monkeypatch.setattr(TensorLSSVR, "fit", lambda *arguments: active.append(tl.get_backend()) or original(*arguments))
    before = tl.get_backend()
    fit(flags="--backend torch --holdout 0 --set max_iter=3")
    assert (active, tl.get_backend()) == (["pytorch"], before)
    assert tlmtl.load("model.nc").max_iter == 3


def test_labels_match_between_a_workbook_and_a_european_csv(cli, fit, tables):
    train, test = tables
    train.replace({"7": 7, "12": 12}).to_excel("train.xlsx", index=False, startrow=2)
    european = test.replace({"12": "12,0"}).rename(columns=str.upper).iloc[:, ::-1]
    european.to_csv("new.txt", index=False, sep=";", decimal=",", encoding="cp1252")
    fit("train.xlsx")
    result = cli("predict model.nc new.txt")
    assert "unseen" not in result.err
    np.testing.assert_allclose(printed(result)["prediction"], reference(train).predict(test))


def test_several_targets_are_one_more_task_dimension(cli, fit, tables):
    train, test = tables
    train = train.assign(z=-train["y"].mask(train.index % 4 == 0))
    train.to_csv("train.csv", index=False)
    assert "12 tasks" in fit(columns="--tasks shop,country --target z,y").err
    rows = printed(cli("predict model.nc new.csv"))
    np.testing.assert_allclose(rows[["prediction_z", "prediction_y"]], reference(train, ["z", "y"]).predict(test))


def test_fit_says_what_it_drops(cli, fit, tables):
    train = tables[0].assign(id=np.arange(90) * 7, note=[f"n{i}" for i in range(90)], blank="", same=1)
    train.loc[3, "y"] = train.loc[5, "shop"] = train.loc[7, "x1"] = np.nan
    train.to_csv("train.csv", index=False)
    err = fit().err
    for expected in ("'id' looks like a row identifier", "'note' looks like", "is empty", "never varies"):
        assert expected in err
    for expected in ("row 5): no value for 'y'", "row 7): no label in 'shop'", "row 9): a gap in 'x1'"):
        assert expected in err
    assert list(tlmtl.load("model.nc").feature_names_in_) == [*TASKS, "x0", "x1", "x2"]
    fit(flags="--features id,x0")
    assert list(tlmtl.load("model.nc").feature_names_in_) == [*TASKS, "x0", "id"]


def test_dates_saved_as_day_numbers_are_pointed_out(fit, tables):
    tables[0].assign(date=45_300 + np.arange(90) // 6).to_csv("train.csv", index=False)
    assert "'date' looks like a spreadsheet's day numbers" in fit().err


def test_a_table_without_features_gives_task_means(cli, fit, tables):
    fit(flags="--drop x0,x1,x2")
    means = tables[1].join(tables[0].groupby(TASKS)["y"].mean().rename("mean"), on=TASKS)["mean"]
    np.testing.assert_allclose(printed(cli("predict model.nc new.csv"))["prediction"], means)


def test_dates_and_categories_are_read_at_predict_as_in_training(cli, fit, tables):
    train = tables[0].assign(
        when=pd.date_range("2024-01-13", periods=90),
        kind=["1", "b", "c", "d", None] * 18,
        country=tables[0]["country"].map({"NA": "2024-01-31", "Curaçao": "2024-02-29"}),
    )
    train.to_csv("train.csv", index=False)
    fit()
    rows = train.iloc[[0, 4]]
    rows.assign(country="Jan 31, 2024").to_csv("new.csv", index=False, date_format="%d/%m/%Y")
    result = cli("predict model.nc new.csv")
    assert "Warning" not in result.err
    expected = reference(train.fillna("(missing)")).predict(rows.fillna("(missing)"))
    np.testing.assert_allclose(printed(result)["prediction"], expected)


def test_predict_keeps_rows_that_it_cannot_do_well(cli, fit, tables):
    fit()
    test = tables[1].assign(prediction="mine")
    test.loc[0, "shop"], test.loc[1, "shop"], test.loc[2, "x0"] = "new", None, np.nan
    test.to_csv("new.csv", index=False)
    result = cli("predict model.nc new.csv")
    rows = printed(result)
    assert (rows["prediction"] == "mine").all()
    assert rows.index[rows["prediction_new"].isna()].tolist() == [2]
    assert "'new'" in result.err
    assert "row 4" in result.err
    assert "unseen" in cli("predict model.nc new.csv --on-unseen raise", status=1).err
    test[:0].to_csv("new.csv", index=False)
    assert cli("predict model.nc new.csv").out == "shop,country,x0,x1,x2,y,prediction,prediction_new\n"


def test_predict_streams(cli, fit, tables, monkeypatch, tmp_path):
    fit()
    long = pd.concat([tables[1]] * 50)
    long.to_csv("long.csv", index=False)
    monkeypatch.setattr(layout, "CELLS_PER_CHUNK", 600)
    monkeypatch.setattr(lines, "_BLOCK", 1000)
    np.testing.assert_allclose(
        printed(cli("predict model.nc long.csv"))["prediction"], reference(tables[0]).predict(long)
    )
    with (tmp_path / "long.csv").open("a") as stream:
        stream.write('"')
    assert len(printed(cli("predict model.nc long.csv", status=1))) >= 400  # written before the fault was read


@pytest.mark.parametrize("name", ["p.csv", "p.tsv", "p.csv.gz", "p.xlsx", "p.parquet", "p.nc"])
def test_every_output_format_holds_the_same_table(cli, fit, tables, name):
    fit()
    assert cli(f"predict model.nc new.csv --out {name}").out == ""
    expected = tables[1].assign(prediction=reference(tables[0]).predict(tables[1]))
    pd.testing.assert_frame_equal(read_table(name)[list(expected)], expected, check_dtype=False)


def test_users_text_stays_text(cli, fit, tables):
    train = tables[0].replace({"NA": "=1+1"}).rename(columns={"x0": "[red]x\x1b[2J", "x1": "=A1"})
    train.to_csv("train.csv", index=False)
    assert "[red]x\\x1b[2J" in fit().err
    cli("predict model.nc train.csv --out p.xlsx")
    sheet = openpyxl.load_workbook("p.xlsx").active
    cells = [(sheet[at].value, sheet[at].data_type) for at in ("B2", "D1", "A2")]
    assert cells == [("=1+1", "s"), ("=A1", "s"), ("007", "s")]
    assert ",'=1+1," in cli("predict model.nc train.csv").out
    cli("predict model.nc train.csv --out p.csv")
    assert set(read_table("p.csv")["country"]) == set(train["country"])


def test_a_grid_in_netcdf_comes_back_as_a_grid(cli, fit):
    data = make_simulation(shape=(3, 2), n_features=3, rank=1, n_train=20, random_state=0)
    X, new = (array.isel(task1=0, task2=0, drop=True) for array in (data.X, data.X_test))
    y = xr.dot(X, xr.DataArray([1, 2, 3], dims="feature")) * data.intercept
    xr.Dataset({"X": X, "y": y.where(data.y > -1)}).to_netcdf("grid.nc")
    new.to_netcdf("new.nc")
    fit("grid.nc", columns="--target y")
    cli("predict model.nc new.nc --out p.nc")
    expected = TensorLSSVR(kernel="linear", rank=1, C=50, random_state=0).fit(X, y.where(data.y > -1)).predict(new)
    np.testing.assert_allclose(xr.load_dataset("p.nc")["prediction"], expected, atol=1e-6)


def test_a_model_from_python_keeps_its_typed_labels(cli, tables):
    days = {"NA": pd.Timestamp("2024-01-31"), "Curaçao": pd.Timestamp("2024-02-29")}
    train = tables[0].assign(
        shop=np.arange(90) // 2 % 3, country=tables[0]["country"].map(days), open=np.arange(90) < 40
    )
    train["wait"] = pd.to_timedelta(np.arange(90) % 7, unit="h")
    model = reference(train)
    model.save("model.nc")
    train.to_csv("new.csv", index=False, date_format="%d.%m.%Y")
    np.testing.assert_allclose(printed(cli("predict model.nc new.csv"))["prediction"], model.predict(train))


def test_compare_prints_one_result_in_three_forms(cli, tables):
    line = "compare train.csv --tasks shop,country --target y --estimators mean,tensor --folds 2"
    records = json.loads(cli(f"{line} --format json").out)
    assert [record["estimator"] for record in records] == ["TensorLSSVR", "TaskMean"]
    np.testing.assert_allclose(printed(cli(f"{line} --format csv"))["rmse"], [record["rmse"] for record in records])
    assert f"{records[0]['rmse']:#.4g}" in cli(line).out


def test_the_order_of_columns_does_not_change_a_comparison(cli, tables):
    tables[0].iloc[:, ::-1].to_csv("reversed.csv", index=False)
    flags = "--tasks shop,country --target y --estimators mean --estimators tensor --folds 2 --format csv"
    first, second = (printed(cli(f"compare {name} {flags}"))["rmse"] for name in ("train.csv", "reversed.csv"))
    assert len(first) == 2
    assert first.tolist() == second.tolist()


def test_a_repeated_flag_adds_columns(fit):
    fit(columns="--tasks shop --tasks country --target y --drop x0 --drop x1")
    model = tlmtl.load("model.nc")
    assert (list(model.tasks), list(model.feature_names_in_)) == (TASKS, [*TASKS, "x2"])


def test_a_kernel_that_the_default_lacks_chooses_the_papers_model(cli, tables):
    cli("fit train.csv --tasks shop,country --target y --kernel rbf --set rank=1 --set C=1 --set gamma=1 --holdout 0")
    assert isinstance(tlmtl.load("model.nc"), tlmtl.TensorLSSVRCV)


def test_numbers_in_an_unknown_spelling_are_pointed_out(fit, tables):
    tables[0].assign(size=[f"{i % 30}.5k" for i in range(90)]).to_csv("train.csv", index=False)
    assert "'size' looks like numbers or dates ('0.5k')" in fit().err
    assert "looks like" not in fit(flags="--labels size").err


def test_other_units_at_predict_are_pointed_out(cli, fit, tables):
    train = tables[0].assign(share=[f"{20 + i % 7}%" for i in range(90)], price=1000 + np.arange(90) % 11)
    train.to_csv("train.csv", index=False)
    fit()
    assert "Warning" not in cli("predict model.nc train.csv").err
    train.assign(share=25, price="1.005").to_csv("new.csv", index=False)
    err = cli("predict model.nc new.csv").err
    assert "'share' are near 25" in err
    assert "'price' are near 1.005" in err


def test_any_word_for_a_gap_is_the_gap_that_training_saw(cli, fit, tables):
    train = tables[0].assign(kind=["u", "v", None, "u", "v"] * 18)
    train.to_csv("train.csv", index=False)
    train.to_csv("new.csv", index=False, na_rep="NA")
    fit()
    blank, worded = (printed(cli(f"predict model.nc {name}"))["prediction"] for name in ("train.csv", "new.csv"))
    assert blank.tolist() == worded.tolist()


def test_raw_public_files_fit(fit, real_data):
    fit(real_data / "student/student-mat.csv", columns="--tasks sex --target G1,G2,G3")
    targets = "--target rating,food_rating,service_rating"
    assert "414 tasks" in fit(real_data / "restaurant/rating_final.csv", columns=f"--tasks userID {targets}").err
    places = fit(real_data / "restaurant/geoplaces2.csv", columns="--tasks price --target latitude")
    assert "'placeID' looks like a row identifier" in places.err
