import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl import read_table


def test_a_folder_is_read_as_spark_leaves_it(tmp_path):
    parts = {"shop=007/year=2023": [1], "shop=a%2Fb/year=2024": [2.5], "_temporary/0": [9], ".staging": [9]}
    for folder, values in {**parts, "shop=__HIVE_DEFAULT_PARTITION__/year=2024": [None]}.items():
        (tmp_path / folder).mkdir(parents=True)
        pd.DataFrame({"y": values}).to_parquet(tmp_path / folder / "part-0")
    assert read_table(tmp_path).fillna(0).to_numpy().tolist() == [[1, "007", 2023], [0, 0, 2024], [2.5, "a/b", 2024]]


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.filterwarnings("ignore:'packed' has 1 value")
def test_fills_ranges_and_packing_follow_the_conventions(tmp_path, engine):
    plain = xr.Variable("s", [1, 9.969209968386869e36, 3, 4], encoding={"_FillValue": None})
    packed = xr.Variable("s", np.int16([10, -32767, 30, 500]), {"scale_factor": 0.5, "valid_max": np.int16(100)})
    xr.Dataset({"plain": plain, "packed": packed}).to_netcdf(tmp_path / "grid", engine=engine)
    table = read_table(tmp_path / "grid")
    np.testing.assert_array_equal(table[["plain", "packed"]].T, [[1, np.nan, 3, 4], [5, np.nan, 15, np.nan]])


@pytest.mark.parametrize(
    ("units", "calendar", "second"),
    [
        ("days since 2000-02-28", "noleap", "2000-03-01"),
        ("days since 2000-01-30", "360_day", "2000-02-01"),
        ("months since 2000-01-01", "standard", "2000-02-01"),
        ("years since 2000-01-01", "standard", "2001-01-01"),
        ("hours since 1500-01-01", "proleptic_gregorian", "1500-01-01 01:00:00"),
    ],
)
def test_any_calendar_is_read(tmp_path, units, calendar, second):
    time = ("time", [0, 1], {"units": units, "calendar": calendar})
    xr.Dataset({"y": ("time", [1.0, 2])}, {"time": time}).to_netcdf(tmp_path / "grid", engine="h5netcdf")
    assert read_table(tmp_path / "grid", labels=["time"])["time"][1] == second


def test_times_that_are_no_dates_stay_numbers(tmp_path):
    xr.Dataset({"age": ("s", [1.0, 2], {"units": "days since sowing"})}).to_netcdf(tmp_path / "grid", engine="h5netcdf")
    with pytest.warns(UserWarning, match="'age' is read as numbers"):
        assert read_table(tmp_path / "grid")["age"].tolist() == [1, 2]
