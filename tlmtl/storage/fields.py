"""The vocabulary of `storage.schema`. Each field writes a value into the manifest, and reads it back with checks."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from tlmtl.storage.codec import UnstorableError, memory_layout, with_memory_layout

_FIXED_SIZES = {"one": 1, "all_draws": 1, "two": 2}
_NEVER_EMPTY = {"mode", "label", "known_task", "sample", "centre", "component", "rank", "draw", "key", "slope"}
_MAX_EMPTY_LENGTH = 1_000_000  # an empty array takes no room in the file, however long its other axes


class Variables:
    """The labelled arrays of a file. The manifest refers to them by name."""

    def __init__(self, stored: Mapping[Any, xr.Variable] | None = None) -> None:
        self.stored = dict(stored or {})
        self._added: dict[tuple[int, str], tuple[dict[str, Any], np.ndarray]] = {}  # holding an array keeps its id
        self._found: dict[str, np.ndarray] = {}

    def add(self, path: tuple[str, ...], dims: list[str], array: np.ndarray) -> dict[str, Any]:
        """An array that two parts share is written once."""
        if (key := (id(array), path[-1])) not in self._added:
            name = ".".join(path)
            self.stored[name] = xr.Variable(dims, array, encoding={"_FillValue": None})
            self._added[key] = {"variable": name, **memory_layout(array)}, array
        return self._added[key][0]

    def find(self, variable: str, layout: list[int] | None = None) -> np.ndarray:
        if variable not in self._found:
            array = self.stored[variable].to_numpy()
            self._found[variable] = with_memory_layout(array.astype(array.dtype.newbyteorder("="), copy=False), layout)
        return self._found[variable]


@dataclass(frozen=True)
class Scope:
    """A place in the manifest, what the names of dimensions mean there, and the sizes that they have had so far."""

    variables: Variables
    path: tuple[str, ...]
    sizes: dict[str, int] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    prefix: str = ""  # of the dimensions of a model within a model
    is_labelled: bool = True  # if not, arrays are left to the codec, which writes small ones into the manifest

    def at(self, step: str | int, **aliases: str) -> Scope:
        return replace(self, path=(*self.path, str(step)), aliases={**self.aliases, **aliases})

    def local(self, dim: str) -> str:
        return ".".join([*self.path[1:], dim])

    def nested(self) -> Scope:
        return replace(self, aliases={}, prefix=self.local(""))

    def dim(self, name: str) -> str:
        return name if name in _FIXED_SIZES else self.aliases.get(name, self.prefix + name)

    def size(self, dim: str) -> int:
        return self.sizes[self.dim(dim)]

    def require(self, holds: Any, fault: str) -> None:
        if not holds:
            raise ValueError(f"{'.'.join(self.path)} {fault}")

    def agree(self, dim: str, size: int) -> None:
        """The first array along a dimension sets its size, and all others must have it."""
        expected = self.sizes.setdefault(self.dim(dim), _FIXED_SIZES.get(dim, size))
        self.require(size == expected, f"has {size} along {dim!r}, where {expected} is expected")
        self.require(size or dim.partition(".")[0] not in _NEVER_EMPTY, f"is empty along {dim!r}")

    def require_within(self, positions: np.ndarray, dim: str) -> None:
        self.require(((positions >= 0) & (positions < self.size(dim))).all(), f"has a position outside {dim!r}")


class Field:
    """One member of a `Part`."""

    attribute: str | None = None

    def of(self, attribute: str) -> Self:
        """The same, for a class that holds it under another name than the file does."""
        renamed = copy(self)
        renamed.attribute = attribute
        return renamed

    def write(self, value: Any, scope: Scope) -> Any:
        raise NotImplementedError

    def read(self, stored: Any, scope: Scope) -> Any:
        raise NotImplementedError


class Value(Field):
    """Text, labels or whatever else the codec keeps: of this type, and perhaps one of some options."""

    def __init__(self, allowed: Any, *options: Any) -> None:
        self.allowed, self.options = allowed, options

    def write(self, value: Any, scope: Scope) -> Any:
        return value

    def read(self, stored: Any, scope: Scope) -> Any:
        scope.require(isinstance(stored, self.allowed), f"cannot be of type {type(stored).__name__}")
        if self.options:
            scope.require(stored in self.options, f"cannot be {stored!r:.60}")
        return stored


class Number(Field):
    """One float, as JSON's own number."""

    def write(self, value: float, scope: Scope) -> float:
        return float(value)

    def read(self, stored: Any, scope: Scope) -> float:
        return float(Value(Real).read(stored, scope))


class Floats(Field):
    """An array along these dimensions."""

    dtype_kinds = "f"

    def __init__(self, *dims: str) -> None:
        self.dims = dims

    def write(self, value: np.ndarray, scope: Scope) -> Any:
        if not (scope.is_labelled and value.size):  # netCDF takes a dimension of size 0 to be unlimited
            return value
        return scope.variables.add(scope.path, [scope.dim(dim) for dim in self.dims], value)

    def read(self, stored: Any, scope: Scope) -> np.ndarray:
        array = scope.variables.find(**stored) if isinstance(stored, dict) else stored
        is_array = isinstance(array, np.ndarray) and array.dtype.kind in self.dtype_kinds
        scope.require(is_array, f"is not an array of {type(self).__name__.lower()}")
        scope.require(array.ndim == len(self.dims), f"does not have the dimensions {self.dims}")
        scope.require(array.size or max(array.shape) <= _MAX_EMPTY_LENGTH, "is empty and yet long")
        for dim, size in zip(self.dims, array.shape, strict=True):
            scope.agree(dim, size)
        return array


class Integers(Floats):
    """An array of integers, which may be positions `within` another dimension."""

    dtype_kinds = "iu"

    def __init__(self, *dims: str, within: str | None = None) -> None:
        self.dims, self.within = dims, within

    def read(self, stored: Any, scope: Scope) -> np.ndarray:
        array = super().read(stored, scope)
        if self.within:
            scope.require_within(array, self.within)
        return array


class Optional(Field):
    def __init__(self, present: Field) -> None:
        self.present = present

    def write(self, value: Any, scope: Scope) -> Any:
        return None if value is None else self.present.write(value, scope)

    def read(self, stored: Any, scope: Scope) -> Any:
        return None if stored is None else self.present.read(stored, scope)


class Many(Field):
    """A tuple. An item that has a plain name of its own lends it to its variables."""

    def __init__(self, item: Field) -> None:
        self.item = item

    def write(self, value: Any, scope: Scope) -> list[Any]:
        names = [str(getattr(item, "name", "")) for item in value]
        steps = [
            name if re.fullmatch(r"[a-z]\w{,30}", name, re.ASCII) and names.count(name) == 1 else index
            for index, name in enumerate(names)
        ]
        return [self.item.write(item, self._at(scope, step)) for item, step in zip(value, steps, strict=True)]

    def read(self, stored: Any, scope: Scope) -> tuple[Any, ...]:
        scope.require(isinstance(stored, list | tuple), "is not a list")
        return tuple(self.item.read(item, self._at(scope, index)) for index, item in enumerate(stored))

    def _at(self, scope: Scope, step: str | int) -> Scope:
        return scope.at(step)


class PerMode(Many):
    """One item for each task dimension, whose labels the dimension "label" then stands for."""

    def read(self, stored: Any, scope: Scope) -> tuple[Any, ...]:
        scope.agree("mode", len(stored))
        return super().read(stored, scope)

    def _at(self, scope: Scope, step: str | int) -> Scope:
        return scope.at(step, label=scope.dim(f"label.{step}"))


class Part(Field):
    """An object, as its members under their names in the file. They are read in this order.

    No other part shares the dimensions in `own`. `check` tests what shapes alone cannot, on the object just read.
    A `nested` part is a model within a model, and shares no dimension with the outer one.
    """

    def __init__(
        self,
        made: Callable[..., Any],
        /,
        own: tuple[str, ...] = (),
        check: Callable[[Any, Scope], None] | None = None,
        nested: bool = False,
        **members: Field,
    ) -> None:
        self.made, self.own, self.check, self.nested, self.members = made, own, check, nested, members

    def write(self, value: Any, scope: Scope) -> dict[str, Any]:
        scope = self._inside(scope)
        return {
            name: member.write(getattr(value, member.attribute or name), scope.at(name))
            for name, member in self.members.items()
        }

    def read(self, stored: Any, scope: Scope) -> Any:
        scope, found = self._inside(scope), {}
        for name, member in self.members.items():
            scope.require(isinstance(stored, dict) and name in stored, f"lacks {name!r}")
            found[member.attribute or name] = member.read(stored[name], scope.at(name))
        value = self.made(**found)
        if self.check:
            self.check(value, scope)
        return value

    def _inside(self, scope: Scope) -> Scope:
        scope = scope.nested() if self.nested else scope
        return replace(scope, aliases={**scope.aliases, **{dim: scope.local(dim) for dim in self.own}})


class OneOf(Field):
    """One of a closed list of parts, which the member "type" names."""

    def __init__(self, **parts: Part) -> None:
        self.parts = parts

    def write(self, value: Any, scope: Scope) -> dict[str, Any]:
        for name, part in self.parts.items():
            if type(value) is part.made:
                return {"type": name} | part.write(value, scope)
        raise UnstorableError(
            f"{'.'.join(scope.path)} is of type {type(value).__name__}, which a model file cannot hold"
        )

    def read(self, stored: Any, scope: Scope) -> Any:
        name = stored.get("type") if isinstance(stored, dict) else None
        scope.require(name in self.parts, f"is of the unknown type {name!r:.60}")
        return self.parts[str(name)].read(stored, scope)
