"""Objects to a JSON manifest and numeric variables, and back, through a closed list of kinds."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tlmtl.storage.limits import ByteBudget, LimitError, check_hashes, in_range, matching, of_type
from tlmtl.text import unused_name

TAG = "@kind"
STATE = "state."  # the start of the name of every variable that `pack` makes
MODEL_PREFIX = "model."  # and of every labelled array of the model
_MAX_INLINE_SIZE = 16  # a netCDF variable costs milliseconds and kilobytes, however small it is
_MAX_DEPTH = 100
# A manifest's values may take so many bytes, and so many times the size of the manifest and the variables.
_FREE_BYTES, _EXPANSION = 64_000_000, 16
_DTYPE = r"[<>|]([biufUSV][1-9]\d*|O|[mM]8(\[([1-9]\d*)?[A-Za-z]+\])?)"


class UnstorableError(TypeError, ValueError):
    """Something in a model has no place in a file of plain data."""


class Kind(NamedTuple):
    """A type that a file may hold. A file gives only `name`, so it cannot ask for any other class or function."""

    name: str
    made: type
    parts: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]  # takes the parts by name
    cost: Callable[..., int] | None = None  # takes them too, and gives the bytes of a value far larger than its parts

    @classmethod
    def of_attributes(cls, name: str, made: type, *attributes: str) -> Kind:
        """For a class that keeps each of its arguments under the same name."""
        return cls(name, made, lambda value: {key: getattr(value, key) for key in attributes}, made)


def pack(value: Any, kinds: Iterable[Kind]) -> xr.Dataset:
    """A Dataset whose `manifest` attribute describes the value, and whose variables hold its larger arrays."""
    packer = _Packer(kinds := tuple(kinds))
    manifest = json.dumps(packer.node(value, ()), allow_nan=False, separators=(",", ":"))
    dataset = xr.Dataset(packer.variables, attrs={"manifest": manifest})
    try:
        unpack(dataset, kinds)
    except ValueError as error:
        raise UnstorableError(f"it would be refused on loading, since {error}") from None
    return dataset


def unpack(dataset: xr.Dataset, kinds: Iterable[Kind]) -> Any:
    """The value that `pack` was given. Any other manifest gives a value of bounded size, or a ValueError."""
    manifest = of_type(dataset.attrs.get("manifest", ""), str, "the manifest")
    if _depth(manifest) > _MAX_DEPTH:
        raise LimitError(f"its values are nested more than {_MAX_DEPTH} deep")
    budget = ByteBudget(_FREE_BYTES + _EXPANSION * (len(manifest) + dataset.nbytes))
    try:
        return json.loads(manifest, object_hook=_Unpacker(dataset, kinds, budget).value)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # each kind's constructor has its own classes of error
        raise ValueError(f"{type(error).__name__}: {error}") from error


def _depth(manifest: str) -> int:
    """How deep its brackets nest, found without recursion."""
    outside_texts = "".join(manifest.replace("\\\\", "").replace('\\"', "").split('"')[::2])
    signs = np.frombuffer(outside_texts.encode(errors="replace"), np.uint8)
    steps = np.isin(signs, list(b"[{")).astype(np.int8) - np.isin(signs, list(b"]}"))
    return int(steps[steps != 0].cumsum().max(initial=0))


class _Unpacker:
    def __init__(self, dataset: xr.Dataset, kinds: Iterable[Kind], budget: ByteBudget) -> None:
        self._variables, self._budget = dataset.variables, budget
        own = Kind("array", np.ndarray, vars, self._array), Kind("float", float, vars, _float)
        self._kinds = {kind.name: kind for kind in (*kinds, *own, Kind("mapping", dict, vars, _mapping))}

    def value(self, parts: dict[str, Any]) -> Any:
        """What a JSON object stands for, once its members are built."""
        if TAG not in parts:
            return parts
        if (name := of_type(parts.pop(TAG), str, "the name of a kind")) not in self._kinds:
            raise ValueError(f"it holds an object of the unknown kind {name[:80]!r}")
        kind = self._kinds[name]
        if kind.cost:
            self._budget.charge(kind.cost(**parts), f"a value of the kind {name!r}")
        return kind.build(**parts)

    def _array(
        self, dtype: str, shape: list[int], values: Any = None, variable: str = "", layout: Any = None
    ) -> np.ndarray:
        made = np.dtype(matching(dtype, _DTYPE, "an array's type"))
        in_range(len(of_type(shape, list, "an array's shape")), 0, 64, "an array's number of axes")
        shape = [in_range(length, 0, 2**62, "an array's length") for length in shape]
        # Even a view is charged in full, and an empty array by its other axes: whatever takes them may copy or fill.
        self._budget.charge(math.prod(max(length, 1) for length in shape) * made.itemsize, "an array")
        if variable:
            stored = self._variables[variable].to_numpy()
            if stored.dtype.kind not in "biuf" or made.kind not in "biufmM":
                raise LimitError("only an array of numbers or times can be a variable")
        else:
            stored = np.fromiter(of_type(values, list, "an array's values"), object, len(values))
            if made.kind != "O" and not set(map(type, values)) <= {int, float, str, bytes}:
                raise LimitError(f"an array of {made} must hold plain values")
        stored = stored.reshape(shape)  # before any conversion, since only this size was charged
        result = stored.astype(_stored_type(made), copy=False).astype(made, copy=False)
        return with_memory_layout(result, layout)


def _float(text: str) -> float:
    return float(of_type(text, str, "a number's text"))


def _mapping(items: list[list[Any]]) -> dict[Any, Any]:
    pairs = [of_type(pair, list, "an item of a mapping") for pair in of_type(items, list, "the items of a mapping")]
    check_hashes((key for key, _ in pairs), "a mapping")
    return dict(map(tuple, pairs))


class _Packer:
    def __init__(self, kinds: Iterable[Kind]) -> None:
        self.kinds = {kind.made: kind for kind in kinds}
        self.variables: dict[str, xr.Variable] = {}
        self._written: dict[int, tuple[str, np.ndarray]] = {}  # holding an array keeps its id from being reused

    def node(self, value: Any, path: tuple[str, ...]) -> Any:
        """What stands for a value in the manifest. Types match exactly, since a subclass would come back changed."""
        made = type(value)
        if len(path) > _MAX_DEPTH:
            raise UnstorableError(f"{'.'.join(path[:4])} holds itself, or is nested more than {_MAX_DEPTH} deep")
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
        node = {TAG: "array", "dtype": array.dtype.str, "shape": list(array.shape), **memory_layout(array)}
        stored = array.astype(_stored_type(array.dtype), copy=False)
        if array.size <= _MAX_INLINE_SIZE or stored.dtype.kind not in "iuf":
            return node | {"values": self.node(stored.ravel().tolist(), path)}
        if id(array) not in self._written:
            words = [word for word in path if word.isascii() and word.replace("_", "").isalnum()]
            name = unused_name(STATE + ".".join(words), self.variables)
            dims = [f"{STATE}axis{axis}_{size}" for axis, size in enumerate(array.shape)]
            self.variables[name] = xr.Variable(dims, stored, encoding={"_FillValue": None})
            self._written[id(array)] = name, array
        return node | {"variable": self._written[id(array)][0]}


def memory_layout(array: np.ndarray) -> dict[str, list[int]]:
    """The manifest's note of an array's order of axes in memory, unless it is C's. BLAS rounds differently in each."""
    return {} if array.flags.c_contiguous else {"layout": np.argsort(-np.abs(array.strides), kind="stable").tolist()}


def with_memory_layout(array: np.ndarray, layout: Any) -> np.ndarray:
    if layout is None:
        return array
    return array.transpose(of_type(layout, list, "an array's layout")).copy().transpose(np.argsort(layout))


def _stored_type(dtype: np.dtype) -> np.dtype:
    """A type that netCDF or JSON has, and that holds these values exactly."""
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype({"b": np.uint8, "m": np.int64, "M": np.int64}.get(dtype.kind, dtype.newbyteorder("=")))
