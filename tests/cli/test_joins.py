"""Features in a second file, and the columns of a spreadsheet that are no features."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tlmtl

QUICK = "--estimator tensor --kernel linear --rank 1 --holdout 0"
FIT = f"fit visits.csv --tasks guest --target score {QUICK}"


@pytest.fixture
def merged(tmp_path):
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"placeID": [f"{i:03d}" for i in range(12)], "size": rng.normal(size=12).round(2)})
    places = places.assign(title=[f"The {word} Inn" for word in "ABCDEFGHIJKL"], town=["Ayr", "Ely", "Rye"] * 4)
    towns = pd.DataFrame({"name": ["RYE", "Ely", "Ayr"], "size": [3.5, 1.25, 2.0]})
    visits = pd.DataFrame({"guest": rng.choice(["a", "b"], 60), "placeID": rng.choice(places["placeID"], 60)})
    whole = visits.merge(places, "left").assign(
        size_towns=lambda rows: rows["town"].map({"Rye": 3.5, "Ely": 1.25, "Ayr": 2.0})
    )
    whole["score"] = visits["score"] = (whole["size"] + whole["size_towns"] + rng.normal(0, 0.1, 60)).round(2)
    visits.to_csv(tmp_path / "visits.csv", index=False)
    places.to_csv(tmp_path / "places.csv", index=False, sep=";", decimal=",")
    towns.to_excel(tmp_path / "towns.xlsx", index=False)
    whole.drop(columns=["placeID", "title"]).to_csv(tmp_path / "whole.csv", index=False)


@pytest.mark.usefixtures("merged")
@pytest.mark.parametrize(
    "flags", ["--join places.csv --join towns.xlsx:town=name", "--join places.csv:placeid --join towns.xlsx:town=name"]
)
def test_joined_files_give_what_the_merged_table_gives(cli, flags):
    cli(FIT.replace("visits", "whole"))
    expected = pd.read_csv(io.StringIO(cli("predict model.nc whole.csv").out))
    cli(f"{FIT} {flags}")
    assert list(tlmtl.load("model.nc").feature_names_in_) == ["guest", "size", "town", "size_towns"]
    found = pd.read_csv(io.StringIO(cli(f"predict model.nc visits.csv {flags}").out))
    assert list(found.columns) == ["guest", "placeID", "score", "prediction"]
    np.testing.assert_allclose(found["prediction"], expected["prediction"])
    assert "fitted with --join places.csv --join towns.xlsx" in cli("predict model.nc visits.csv", status=1).err
    assert "TaskMean" in cli(f"compare visits.csv --tasks guest --target score --estimators mean {flags}").out


@pytest.mark.usefixtures("merged")
@pytest.mark.parametrize(
    ("change", "flags", "status", "message"),
    [
        (lambda lines: lines[:-1], "", 0, "no match for 1 key of 'placeID': '011'"),
        (lambda lines: [*lines, lines[1]], "", 1, "Error: places.csv: The key '000' repeats, in rows 2 and 14"),
        (lambda lines: [lines[0], *("x" + line for line in lines[1:])], "", 1, "No row has a match"),
        (lambda lines: ["code;size;title;town", *lines[1:]], "", 1, "--join places.csv:COLUMN=ITS_COLUMN"),
        (lambda lines: [*lines[:3], "002;oops;C;Rye", *lines[4:]], "", 0, "Row 4, column 'size': 'oops'"),
        (lambda lines: lines, "--out places.csv", 1, "would overwrite the input"),
    ],
)
def test_what_goes_wrong_is_named(cli, change, flags, status, message):
    path = Path("places.csv")
    path.write_text("\n".join(change(path.read_text().splitlines())))
    assert message in cli(f"{FIT} --join places.csv {flags}", status=status).err


@pytest.mark.usefixtures("merged")
def test_a_key_under_another_name_is_found_by_its_labels(cli):
    pd.read_excel("towns.xlsx").rename(columns={"size": "people"}).to_csv("towns.csv", index=False)
    assert "on 'town' = 'name'" in cli(f"{FIT} --join places.csv --join towns.csv").err


def test_row_names_and_a_total_of_the_targets_are_no_features(cli):
    rows = pd.DataFrame(
        np.random.default_rng(0).normal(50, 9, (12, 4)).round(1), columns=["price", "Jan", "Feb", "Mar"]
    )
    rows.assign(Total=rows.iloc[:, 1:].sum(axis=1), shop=list("ab") * 6).rename(lambda i: i + 1).to_csv(
        "wide.csv", index_label="rownames"
    )
    assert "'Total' looks like the sum" in cli(f"fit wide.csv --tasks shop --target Jan:Mar {QUICK}").err
    assert set(tlmtl.load("model.nc").feature_names_in_) == {"price", "shop"}
    assert "'Total' looks like the sum" in cli(f"fit wide.csv --tasks shop --target Jan:Feb {QUICK}").err


def test_the_restaurant_files_run_as_they_are(cli, real_data):
    folder, quick = real_data / "restaurant", ["--holdout", "0", "--set", "n_sweeps=10"]
    cli(f"fit {folder}/rating_final.csv --join {folder}/geoplaces2.csv --tasks userID --target rating", *quick)
    features = set(tlmtl.load("model.nc").feature_names_in_)
    assert {"alcohol", "latitude"} <= features
    assert features.isdisjoint(["placeID", "name", "address"])
