"""The real data that the benchmarks run on: long tables, each with seeded splits.

    python cases.py NAME FOLDER [SEED]    saves one split as FOLDER/train.csv and FOLDER/test.csv

A row is one observation: its task labels, numeric features and the target ``y``. Row order is part of a case,
since the splits depend on it. docs/datasets.md credits the sources.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import loadmat

from tlmtl.datasets import load_beijing, load_ccds
from tlmtl.datasets.sources import fetch, fetch_folder


@dataclass(frozen=True)
class Case:
    """A table, its task columns, and for each row the unit (a visit, a day) that no split may cut."""

    table: pd.DataFrame
    tasks: list[str]
    unit: np.ndarray

    @property
    def features(self) -> list[str]:
        return self.table.columns.drop([*self.tasks, "y"]).tolist()

    def test_rows(self, seed: int = 0) -> np.ndarray:
        """A mask of the rows whose unit is among a random fifth."""
        codes, units = pd.factorize(self.unit, sort=True)
        draw = np.random.default_rng(seed).permutation(len(units))
        return draw[codes] < len(units) // 5

    def split(self, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The training table and the test table."""
        held_out = self.test_rows(seed)
        train, test = (self.table.loc[rows].reset_index(drop=True) for rows in (~held_out, held_out))
        return train, test


def by_row(load: Callable[[], Case]) -> Case:
    """The same table, split row by row: other targets of a test row's record may be in the training set."""
    case = load()
    return replace(case, unit=np.arange(len(case.table)))


def stack_targets(records: pd.DataFrame, targets: pd.DataFrame, tasks: list[str], unit: np.ndarray) -> Case:
    """One block of rows for each target column, whose name is the label in the last task column."""
    values = targets.to_numpy(dtype=float)
    target, record = np.nonzero(~np.isnan(values.T))
    table = records.iloc[record].reset_index(drop=True)
    table[tasks[-1]] = targets.columns.to_numpy()[target]
    table["y"] = values[record, target]
    return Case(table, tasks, unit[record])


def by_place(grid: xr.DataArray) -> pd.DataFrame:
    """A grid (time, place, column) as a table with one place after another."""
    time, place, column = grid.dims
    index = pd.MultiIndex.from_product([grid[place].values, grid[time].values], names=[place, time])
    values = grid.transpose(place, time, column).values.reshape(len(index), -1)
    return pd.DataFrame(values, index, grid[column].values.tolist())


def labelled(prefix: str, numbers: np.ndarray, digits: int) -> list[str]:
    return [prefix + str(number).zfill(digits) for number in numbers]


def restaurant() -> Case:
    """Consumer × aspect, in the encoding of Romera-Paredes et al. (2013) less its constant. The unit is a visit."""
    mat = loadmat(fetch("restaurant/RestaurantDataset.mat"))
    ratings = pd.DataFrame(mat["Y"].reshape(-1, 3), columns=["overall", "food", "service"])
    visits = pd.DataFrame(mat["X"][:-1, ::3].T, columns=[f"x{i}" for i in range(44)], dtype=float)
    visits["consumer"] = labelled("c", mat["subjectIndices"].ravel()[::3], 3)
    return stack_targets(visits, ratings, ["consumer", "aspect"], np.arange(len(visits)))


def student() -> Case:
    """Sex × grading period. The unit is one pupil's record in one subject."""
    pupils = pd.concat([pd.read_csv(path, sep=";") for path in fetch_folder("student")], ignore_index=True)
    grades = pupils[["G1", "G2", "G3"]]
    records = pd.get_dummies(pupils.drop(columns=["sex", *grades]), drop_first=True).astype(float)
    return stack_targets(records.join(pupils["sex"]), grades, ["sex", "period"], np.arange(len(records)))


def ccds() -> Case:
    """Site × climate variable, from the site's last two months. The unit is a month, at all sites."""
    lags, climate = map(by_place, load_ccds())
    records = lags.assign(site=lags.index.get_level_values("site"))
    return stack_targets(records, climate, ["site", "variable"], lags.index.codes[1].astype(int))


def school() -> Case:
    """School × exam year, one row a pupil."""
    mat = loadmat(fetch("school/school.mat"))
    pupils, scores = (np.concatenate(mat[name].ravel()).astype(float) for name in "XY")
    sizes = [len(block) for block in mat["Y"].ravel()]
    table = pd.DataFrame(pupils[:, 3:27], columns=[f"x{i}" for i in range(24)]).assign(
        school=labelled("s", np.arange(len(sizes)).repeat(sizes), 3),
        year=labelled("y", 1985 + pupils[:, :3].argmax(axis=1), 4),
        y=scores.ravel(),
    )
    return Case(table, ["school", "year"], np.arange(len(table)))


def parkinsons() -> Case:
    """Patient × clinical score, from voice recordings only. The unit is one patient's day."""
    recordings = pd.read_csv(fetch("parkinsons/parkinsons_updrs.data"))
    patient, scores = recordings["subject#"].to_numpy(), recordings[["motor_UPDRS", "total_UPDRS"]]
    voice = recordings.loc[:, "Jitter(%)":].assign(patient=labelled("p", patient, 2))
    patient_day = 1000 * patient + np.round(recordings["test_time"].to_numpy())
    return stack_targets(voice, scores, ["patient", "score"], patient_day)


def bike() -> Case:
    """Hour × working day or not × casual or registered rider, for log(1 + rentals). The unit is a day."""
    hours = pd.read_csv(fetch("bike/hour.csv"))
    day = hours.groupby("dteday", sort=False).ngroup().to_numpy()
    conditions = ["mnth", "weekday", "holiday", "weathersit", "temp", "atemp", "hum", "windspeed"]
    records = hours[conditions].assign(day=day).astype(float)
    records["hour"] = labelled("h", hours["hr"].to_numpy(), 2)
    records["daytype"] = np.where(hours["workingday"], "work", "free")
    return stack_targets(records, np.log1p(hours[["casual", "registered"]]), ["hour", "daytype", "rider"], day)


def insteval() -> Case:
    """Student × lecturer, where a task has one rating or, mostly, none."""
    ratings = pd.read_csv(fetch("insteval/insteval.csv"), na_filter=False)  # "NA" is a label here
    table = pd.get_dummies(ratings[["studage", "lectage", "A", "I"]], drop_first=True).astype(float)
    table["student"] = "s" + ratings["G"]
    table["lecturer"] = "l" + ratings["H"]
    table["y"] = ratings["Y"].astype(float)
    return Case(table, ["student", "lecturer"], np.arange(len(table)))


def beijing() -> Case:
    """Station × pollutant, for log concentrations from the weather and the time. The unit is a day."""
    weather, pollution = map(by_place, load_beijing())
    time = weather.index.get_level_values("time")
    weather.insert(6, "station", weather.index.get_level_values("station"))
    day = (time - time[0]).days.to_numpy()
    return stack_targets(weather.astype({"year": int}), pollution, ["station", "pollutant"], day)


CASES: dict[str, Callable[[], Case]] = {
    "restaurant": partial(by_row, restaurant),
    "student": partial(by_row, student),
    "ccds": partial(by_row, ccds),
    "restaurant-visit": restaurant,
    "student-record": student,
    "ccds-month": ccds,
    "school": school,
    "parkinsons": parkinsons,
    "bike": bike,
    "insteval": insteval,
    "beijing": beijing,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Save one split of a case as train.csv and test.csv.")
    parser.add_argument("name", choices=CASES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    arguments = parser.parse_args()
    train, test = CASES[arguments.name]().split(arguments.seed)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    train.to_csv(arguments.folder / "train.csv", index=False)
    test.to_csv(arguments.folder / "test.csv", index=False)


if __name__ == "__main__":
    main()
