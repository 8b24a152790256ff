"""Every kind of value comes back from a real file with its type."""

import datetime as dt
import enum
import json
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tlmtl import storage

pytestmark = pytest.mark.filterwarnings("error")

AUTUMN = pd.date_range("2021-10-31 00:00", periods=40, freq="30min", tz="Europe/Paris")  # 02:30 comes twice

SCALARS = [
    *(None, True, 2**70, -0.0, 0.1, float("inf"), "", "a\0b\udc80", "東京", b"\xff\0", (1, ("a", 2.0)), frozenset({1})),
    *(Decimal("1.10"), Fraction(1, 3), UUID(int=5), dt.date(1500, 1, 2), dt.timedelta(-1, 2, 3), dt.time(1, 2, 3, 4)),
    dt.datetime(2021, 10, 31, 2, 30, tzinfo=ZoneInfo("Europe/Paris"), fold=1),
    *(AUTUMN[5], AUTUMN[7], pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timedelta(1, "ns"), pd.NA, pd.NaT),
    *(pd.Period("2020Q1", "Q-MAR"), pd.Interval(0, 1.5, "left"), range(1, 9, 2), {3}),
    *(np.int8(-3), np.uint64(2**64 - 1), np.float32(0.1), np.float64("nan"), np.bool_(True), np.str_("é")),
    *(np.datetime64("2020-01", "M"), np.timedelta64(3, "h")),
    *({1: "a", (2, 3): None}, {"@kind": "array"}, {"a/b": [1, {"items": 2}]}),
]
INDEXES = [
    pd.Index(["東京", "Ελλάδα", "NA", "", " a ", "1"], name="city"),
    pd.Index(["a", None], dtype="string"),
    pd.Index(["a", "b"], dtype=object),
    pd.Index([1, "1", 1.5, (1, 2), None, dt.date(2020, 1, 1)], tupleize_cols=False),
    pd.Index([(1, "a"), (2, "b")], tupleize_cols=False),
    pd.Index(2**62 + np.arange(40)),
    pd.Index(np.uint64(2**64 - 1) - np.arange(40, dtype=np.uint64)),
    pd.Index(np.linspace(0, 1, 40, dtype=np.float32)),
    pd.Index([True, False] * 20),
    pd.Index([1, None], dtype="Int32"),
    pd.Index([], dtype=object),
    pd.RangeIndex(2, 20, 3, name=("a", 1)),
    *(AUTUMN, AUTUMN.tz_convert("UTC"), AUTUMN.tz_convert("+05:45"), AUTUMN.tz_localize(None).as_unit("ns")),
    pd.DatetimeIndex(np.array(["1066-10-14", "NaT"], "datetime64[s]")),
    AUTUMN - AUTUMN[0],
    pd.period_range("2020-01", periods=20, freq="M"),
    pd.interval_range(0, 20, closed="left"),
    pd.IntervalIndex.from_breaks(AUTUMN),
    pd.CategoricalIndex(["low", "high", None], ["low", "mid", "high"], ordered=True, name="level"),
    pd.MultiIndex.from_product([["a", "b"], AUTUMN[:9], pd.CategoricalIndex([2, 1])], names=["x", None, 3]),
]
MATRIX = np.random.default_rng(0).normal(size=(5, 5, 3))
ARRAYS = [
    *(MATRIX, np.asfortranarray(MATRIX), MATRIX.transpose(1, 2, 0), MATRIX[0, :2].T, MATRIX[:0], np.array(2.5)),
    *(MATRIX.astype(np.float16), MATRIX.astype(">f8"), MATRIX > 0, np.where(MATRIX > 0, np.nan, -np.inf)),
    *(np.full(20, 9.969209968386869e36), np.full(20, -(2**63) + 2)),  # netCDF's default fill values
    np.arange(40, dtype=">i8").view("V16"),  # the keys of tasks on a grid too large to number
    *(np.array([["a", "bc"]] * 20), np.array([b"a"]), np.array([None, "a"], dtype=object)),
]


@pytest.fixture(scope="module")
def restored(tmp_path_factory):
    path = tmp_path_factory.mktemp("values") / "values.nc"
    storage.write(storage.pack({"scalars": SCALARS, "indexes": INDEXES, "arrays": ARRAYS}, storage.KINDS), path)
    return storage.unpack(storage.read(path), storage.KINDS)


def round_trip(value):
    return storage.unpack(storage.pack({"value": value}, storage.KINDS), storage.KINDS)["value"]


def test_scalars(restored):
    for found, expected in zip(restored["scalars"], SCALARS, strict=True):
        assert (type(found), repr(found)) == (type(expected), repr(expected))


def test_indexes(restored):
    for found, expected in zip(restored["indexes"], INDEXES, strict=True):
        assert type(found) is type(expected)
        assert (found.dtype, found.names) == (expected.dtype, expected.names)
        assert list(map(repr, found)) == list(map(repr, expected))


def test_arrays_keep_their_bits_and_memory_layout(restored):
    for found, expected in zip(restored["arrays"], ARRAYS, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
        assert found.strides == expected.strides or not found.size


@pytest.mark.parametrize("zone", [dateutil.tz.gettz("Asia/Kathmandu"), dateutil.tz.tzoffset(None, 90), dateutil.tz.UTC])
def test_another_librarys_time_zone_keeps_instants_and_clock_times(zone):
    times = AUTUMN.tz_convert(zone)
    assert [time.isoformat() for time in round_trip(times)] == [time.isoformat() for time in times]


def test_labelled_arrays():
    array = xr.DataArray(MATRIX[0], {"when": AUTUMN[:5], "what": ["a", "b", "c"]}, name="m", attrs={"unit": None})
    xr.testing.assert_identical(round_trip(array), array)
    xr.testing.assert_identical(round_trip(array.to_dataset()), array.to_dataset())


def test_random_generators_carry_on_where_they_were():
    for random in np.random.default_rng(1), np.random.Generator(np.random.Philox(1)), np.random.RandomState(1):
        random.normal()
        assert round_trip(random).normal() == random.normal()
    random = np.random.default_rng(1)
    random.spawn(2)
    assert round_trip(random).spawn(1)[0].normal() == random.spawn(1)[0].normal()


def test_an_array_that_is_used_twice_is_written_once():
    assert len(storage.pack({"a": MATRIX, "b": [MATRIX]}, storage.KINDS)) == 1


def test_the_manifest_is_strict_json():
    manifest = storage.pack({"all": [SCALARS, INDEXES, ARRAYS]}, storage.KINDS).attrs["manifest"]
    assert json.loads(manifest, parse_constant=pytest.fail)["all"]


@pytest.mark.parametrize("value", [print, object(), enum.StrEnum("Colour", "red").red, np.ones(2, complex)])
def test_any_other_type_is_refused_by_its_place(value):
    with pytest.raises(storage.UnstorableError, match=r"value\.inner\.0 is"):
        round_trip({"inner": [value]})
