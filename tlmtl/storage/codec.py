"""Objects to a JSON manifest and numeric variables, and back, through a closed list of kinds."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

TAG = "@kind"
STATE = "state."  # the start of the name of every variable that the manifest refers to
_LARGEST_INLINE = 16  # a netCDF variable costs milliseconds and kilobytes, however small it is


class UnstorableError(TypeError, ValueError):
    """Something in a model has no place in a file of plain data."""


class Kind(NamedTuple):
    """A type that a file may hold. A file gives only `name`, so it cannot ask for any other class or function."""

    name: str
    made: type
    parts: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]  # takes the parts by name

    @classmethod
    def of_attributes(cls, name: str, made: type, *attributes: str) -> Kind:
        """For a class that keeps each of its arguments under the same name."""
        return cls(name, made, lambda value: {key: getattr(value, key) for key in attributes}, made)

    @classmethod
    def of_fields(cls, name: str, made: type) -> Kind:
        """For a dataclass or a NamedTuple. A field that an older file lacks takes its default."""
        if dataclasses.is_dataclass(made):
            return cls.of_attributes(name, made, *(field.name for field in dataclasses.fields(made) if field.init))
        return cls.of_attributes(name, made, *made._fields)  # type: ignore[attr-defined]


def pack(value: Any, kinds: Iterable[Kind]) -> xr.Dataset:
    """A Dataset whose `manifest` attribute describes the value, and whose variables hold its larger arrays."""
    packer = _Packer(kinds)
    manifest = json.dumps(packer.node(value, ()), allow_nan=False, separators=(",", ":"))
    return xr.Dataset(packer.variables, attrs={"manifest": manifest})


def unpack(dataset: xr.Dataset, kinds: Iterable[Kind]) -> Any:
    """The value that `pack` was given."""
    builders = {kind.name: kind.build for kind in kinds}

    def array(dtype: str, shape: list[int], values: Any = None, variable: str = "", layout: Any = None) -> np.ndarray:
        stored = dataset[variable].to_numpy() if variable else np.fromiter(values, object, len(values))
        result = stored.astype(_stored_type(np.dtype(dtype)), copy=False).astype(dtype, copy=False).reshape(shape)
        return result if layout is None else result.transpose(layout).copy().transpose(np.argsort(layout))

    def build(parts: dict[str, Any]) -> Any:
        if TAG not in parts:
            return parts
        if (name := parts.pop(TAG)) not in builders:
            raise ValueError(f"it holds an object of the unknown kind {name!r}")
        return builders[name](**parts)

    builders |= {"array": array, "float": lambda text: float(text), "mapping": lambda items: dict(items)}
    return json.loads(dataset.attrs["manifest"], object_hook=build)


class _Packer:
    def __init__(self, kinds: Iterable[Kind]) -> None:
        self.kinds = {kind.made: kind for kind in kinds}
        self.variables: dict[str, xr.Variable] = {}
        self._written: dict[int, tuple[str, np.ndarray]] = {}  # holding an array keeps its id from being reused

    def node(self, value: Any, path: tuple[str, ...]) -> Any:
        """What stands for a value in the manifest. Types match exactly, since a subclass would come back changed."""
        made = type(value)
        if value is None or made in (bool, int, str):
            return value
        if made is float:
            return value if math.isfinite(value) else {TAG: "float", "text": repr(value)}
        if made is list:
            return [self.node(item, (*path, str(position))) for position, item in enumerate(value)]
        if made is dict and all(type(key) is str and key != TAG for key in value):
            return self._nodes(value, path)
        if made is dict:
            return {TAG: "mapping", "items": self.node(list(map(list, value.items())), path)}
        if made is np.ndarray:
            return self._array(value, path)
        if made not in self.kinds:
            raise UnstorableError(f"{'.'.join(path)} is of type {made.__name__}, which a model file cannot hold")
        kind = self.kinds[made]
        return {TAG: kind.name} | self._nodes(kind.parts(value), path)

    def _nodes(self, parts: Mapping[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
        return {key: self.node(part, path if key == "items" else (*path, key)) for key, part in parts.items()}

    def _array(self, array: np.ndarray, path: tuple[str, ...]) -> dict[str, Any]:
        if array.dtype.kind not in "biufmMUSVO" or array.dtype.names:
            raise UnstorableError(f"{'.'.join(path)} is an array of {array.dtype}, which a model file cannot hold")
        node: dict[str, Any] = {TAG: "array", "dtype": array.dtype.str, "shape": list(array.shape)}
        if not array.flags.c_contiguous:  # BLAS rounds differently in another memory layout
            node["layout"] = np.argsort(-np.abs(array.strides), kind="stable").tolist()
        stored = array.astype(_stored_type(array.dtype), copy=False)
        if array.size <= _LARGEST_INLINE or stored.dtype.kind not in "iuf":
            return node | {"values": self.node(stored.ravel().tolist(), path)}
        if id(array) not in self._written:
            words = [word for word in path if word.isascii() and word.replace("_", "").isalnum()]
            name = STATE + ".".join(words)
            while name in self.variables:
                name += "_"
            dims = [f"{STATE}axis{axis}_{size}" for axis, size in enumerate(array.shape)]
            self.variables[name] = xr.Variable(dims, stored, encoding={"_FillValue": None})
            self._written[id(array)] = name, array
        return node | {"variable": self._written[id(array)][0]}


def _stored_type(dtype: np.dtype) -> np.dtype:
    """A type that netCDF or JSON has, and that holds these values exactly."""
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype({"b": np.uint8, "m": np.int64, "M": np.int64}.get(dtype.kind, dtype.newbyteorder("=")))
