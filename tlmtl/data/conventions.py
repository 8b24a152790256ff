"""The CF conventions for missing and packed values, with the parts that xarray leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.labels import warn

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")
# What netCDF leaves in a cell that was never written. It assumes none for bytes.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_MAX_INVALID_SHARE = 0.1  # of a computed array. A range that excludes more is that of the values it was computed from


def decoded(array: xr.DataArray) -> xr.DataArray:
    """The array in memory and in its physical units, with NaN for each fill and each value outside its valid range.

    It may have been opened with or without `mask_and_scale`. Times are not decoded. Integers stay integers unless
    they are packed or one is missing.
    """
    if array.dtype.kind not in "iuf" or not isinstance(array.dtype, np.dtype):
        return array
    variable = array.variable
    if not {*_FILLS, *_PACKING}.isdisjoint(variable.attrs):
        variable = _masked_and_scaled(variable)
    values = variable.to_numpy()
    missing = _is_fill(values, variable.encoding)
    if not set(_RANGES).isdisjoint(variable.attrs):
        missing = missing | _is_invalid(np.where(missing, np.nan, values), variable, array.name)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGES}
    return xr.DataArray(
        np.where(missing, np.nan, values) if missing.any() else values, array.coords, array.dims, array.name, attrs
    )


def with_decoded_values(data: Any) -> Any:
    """A DataArray, or each variable of a Dataset, `decoded`. Anything else is returned as it is."""
    if isinstance(data, xr.Dataset):
        return data.assign({name: decoded(array).variable for name, array in data.data_vars.items()})
    return decoded(data) if isinstance(data, xr.DataArray) else data


def _masked_and_scaled(variable: xr.Variable) -> xr.Variable:
    """xarray's decoding, which moves the attributes that it has applied to `encoding`."""
    fills = {key: variable.attrs[key] for key in _FILLS if key in variable.attrs}
    attrs = {key: value for key, value in variable.attrs.items() if key not in fills}  # it would warn of having two
    raw = xr.Dataset({"values": (variable.dims, variable.data, attrs)})
    done = xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)["values"].variable
    done.encoding = done.encoding | variable.encoding | fills
    return done


def _is_fill(values: np.ndarray, encoding: Mapping[str, Any]) -> np.ndarray:
    fills = [encoding[key] for key in _FILLS if encoding.get(key) is not None]
    stored = np.dtype(encoding.get("dtype", float))
    if encoding.get("_FillValue") is None and stored.str[1:] in _INTEGER_FILLS:
        fills.append(stored.type(_INTEGER_FILLS[stored.str[1:]]))
    missing = np.zeros(values.shape, bool)
    if values.dtype.kind == "f" and values.dtype.itemsize >= 4:
        missing |= values == _FLOAT_FILL
        if "scale_factor" in encoding:
            fills.append(_FLOAT_FILL)
    for fill in fills:
        missing |= np.isin(values, _unpacked(_numbers(fill), values.dtype, encoding))
    return missing


def _is_invalid(values: np.ndarray, variable: xr.Variable, name: Any) -> np.ndarray:
    attrs, encoding = variable.attrs, variable.encoding
    stated = {key: _numbers(attrs[key]) for key in _RANGES if key in attrs}
    if len(stated.get("valid_range", ())) == 2:
        stated = {"valid_min": stated["valid_range"][:1], "valid_max": stated["valid_range"][1:]}
    invalid = np.zeros(values.shape, bool)
    for key, side in ("valid_min", -1), ("valid_max", 1):
        if len(bound := stated.get(key, np.empty(0))) != 1:
            continue
        # A range is in packed units. But reanalyses state it unpacked, which shows in its type.
        is_unpacked = bound.dtype.kind == "f" and np.dtype(encoding.get("dtype", float)).kind in "iu"
        packing = {} if is_unpacked else encoding
        limit = _unpacked(bound, variable.dtype, packing)[0]
        invalid |= values > limit if side * packing.get("scale_factor", 1) > 0 else values < limit
    if not (count := np.count_nonzero(invalid)):
        return invalid
    found = f"{'An array' if name is None else repr(name)} has {count} value(s) outside the valid range that it states"
    remedy = "If the range is out of date, remove the attribute valid_range, valid_min or valid_max."
    if "dtype" not in encoding and count > max(1, _MAX_INVALID_SHARE * np.count_nonzero(~np.isnan(values))):
        warn(f"{found}. They are so many that they were kept; set them to NaN if they are invalid. {remedy}")
        return np.zeros_like(invalid)
    warn(f"{found}. They count as missing. {remedy}")
    return invalid


def _numbers(attribute: Any) -> np.ndarray:
    """An attribute's numbers. Some writers give them as text."""
    values = np.ravel(attribute)
    if values.dtype.kind in "iuf":
        return values
    return pd.Series(pd.to_numeric(values.astype(str), errors="coerce")).dropna().to_numpy()


def _unpacked(numbers: np.ndarray, dtype: np.dtype, encoding: Mapping[str, Any]) -> np.ndarray:
    """What these stored numbers would have been decoded to, with the same rounding."""
    stored = np.dtype(encoding.get("dtype", dtype))
    if stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
        numbers = np.where(numbers < 0, numbers + 2.0 ** (8 * stored.itemsize), numbers)
    if dtype.kind != "f":
        return numbers
    with np.errstate(over="ignore"):
        numbers = (numbers.astype(stored) if stored.kind == "f" else numbers).astype(dtype)
        numbers *= encoding.get("scale_factor", 1)
        numbers += encoding.get("add_offset", 0)
    return numbers
