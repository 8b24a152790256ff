"""Missing and packed values, in files as other tools write them."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy import nan
from scipy.io import netcdf_file

from tlmtl.data.conventions import decoded

FILL = 9.969209968386869e36
PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(200)}
CASES = {
    "default float fill": ("f4", [1, FILL, 3], {}, [1, nan, 3]),
    "default double fill": ("f8", [1, FILL, 3], {}, [1, nan, 3]),
    "default short fill": ("i2", [1, -32767, 3], {}, [1, nan, 3]),
    "default int fill": ("i4", [1, -2147483647, 3], {}, [1, nan, 3]),
    "bytes have no default fill": ("i1", [1, -127, 3], {}, [1, -127, 3]),
    "a fill replaces the default": ("i2", [1, -32767, 3], {"_FillValue": np.int16(3)}, [1, -32767, nan]),
    "packed default fill": ("i2", [10, -32767, 30], PACKED, [201, nan, 203]),
    "scaled float fill": ("f4", [10, FILL, 30], PACKED, [201, nan, 203]),
    "two fills": ("f4", [-9, 2, -1], {"_FillValue": np.float32(-9), "missing_value": np.float32(-1)}, [nan, 2, nan]),
    "several missing values": ("i2", [-9, 2, -1], {"missing_value": np.int16([-9, -1])}, [nan, 2, nan]),
    "missing value of a wider type": ("f4", [1e20, 2, 3], {"missing_value": np.float64([1e20])}, [nan, 2, 3]),
    "missing value as text": ("f4", [-999, 2, 3], {"missing_value": "-999"}, [nan, 2, 3]),
    "packed missing value": ("i2", [10, 32766, 30], PACKED | {"missing_value": np.int16(32766)}, [201, nan, 203]),
    "range": ("f4", [-1, 0, 0.3, 0.4], {"valid_range": np.float64([0, 0.3])}, [nan, 0, 0.3, nan]),
    "minimum": ("i4", [-1, 0, 7], {"valid_min": np.int32(0)}, [nan, 0, 7]),
    "packed range": ("i2", [2, 3, 37, 38], PACKED | {"valid_range": np.int16([3, 37])}, [nan, 200.3, 203.7, nan]),
    "unpacked range": ("i2", [0, 20, 90], PACKED | {"valid_range": np.float32([201, 205])}, [nan, 202, nan]),
    "negative scale": ("i2", [1, 5, 9], {"scale_factor": np.float32(-2), "valid_max": np.int16(5)}, [-2, -10, nan]),
    "unsigned": ("i1", [1, -56, -2], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [1, 200, nan]),
}


def opened(path, dtype, values, attrs, **options):
    with netcdf_file(path, "w") as file:
        file.createDimension("s", len(values))
        variable = file.createVariable("v", dtype, ("s",))
        variable[:] = values
        for key, value in attrs.items():
            setattr(variable, key, value)
    with warnings.catch_warnings(action="ignore"):
        return xr.load_dataarray(path, engine="scipy", **options)


@pytest.mark.filterwarnings("error", "ignore:.*outside the valid range")
@pytest.mark.parametrize("mask_and_scale", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_file_gives_its_physical_values(tmp_path, case, mask_and_scale):
    *content, expected = CASES[case]
    array = opened(tmp_path / "v.nc", *content, mask_and_scale=mask_and_scale)
    before = array.copy(deep=True)
    once = decoded(array)
    np.testing.assert_allclose(once, expected, rtol=1e-6)
    xr.testing.assert_identical(decoded(once), once)
    xr.testing.assert_identical(array, before)


def test_whole_integers_and_other_types_stay_as_they_are():
    for values in np.uint16([1, 65535]), np.array([2**62 + 1, 3]), np.array(["a", "b"]), np.float16([1, np.inf]):
        array = xr.DataArray(values, {"s": [5, 6]}, name="v", attrs={"units": "m"})
        xr.testing.assert_identical(decoded(array), array)
        assert decoded(array).dtype == array.dtype


def test_a_range_that_was_left_behind_by_arithmetic_drops_nothing():
    kelvin = xr.DataArray(np.linspace(260, 300, 30), name="t", attrs={"valid_range": [150.0, 350.0]})
    celsius = kelvin.copy(data=kelvin.values - 273.15)
    with pytest.warns(UserWarning, match="'t' has 30 value.* were kept"):
        np.testing.assert_array_equal(decoded(celsius), celsius)
    kelvin[4] = 9999
    with pytest.warns(UserWarning, match="'t' has 1 value.* count as missing"):
        assert np.flatnonzero(decoded(kelvin).isnull()).tolist() == [4]
