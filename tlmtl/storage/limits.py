"""Bounds on what a file may ask for, so that a small one cannot take much memory or time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeVar

_Value = TypeVar("_Value")
_MAX_COLLISIONS = 64


class LimitError(ValueError):
    """A file asks for more than its size accounts for, or for a form of value that tlmtl never writes."""


class ByteBudget:
    """The bytes that reading may still take. Each size is charged before anything of that size is made."""

    def __init__(self, n_bytes: int) -> None:
        self._total = self._left = n_bytes

    def charge(self, n_bytes: int, what: str) -> None:
        if not 0 <= n_bytes <= self._left:
            raise LimitError(f"{what} is too large: a file of this size may expand to {self._total / 1e6:,.1f} MB")
        self._left -= n_bytes


def of_type(value: _Value, cls: Any, what: str) -> _Value:
    """The value, if it is an instance of `cls`. Converting anything else could take any time."""
    if not isinstance(value, cls):
        raise LimitError(f"{what} cannot be of type {type(value).__name__}")
    return value


def in_range(value: Any, least: int, most: int, what: str) -> int:
    """A whole number from `least` to `most`."""
    if not (hasattr(value, "__index__") and least <= value.__index__() <= most):
        raise LimitError(f"{what} must be a whole number from {least:,} to {most:,}")
    return int(value)


def matching(text: Any, pattern: str, what: str, longest: int = 100) -> str:
    """A short text that matches a pattern, and so is safe to hand to a parser."""
    if len(of_type(text, str, what)) > longest or not re.fullmatch(pattern, text, re.ASCII):
        raise LimitError(f"{what} cannot be {text[:40]!r}")
    return str(text)


def check_hashes(keys: Iterable[Any], what: str) -> None:
    """Keys that were chosen to share a hash make a set or dict take quadratic time."""
    if max(Counter(map(hash, keys)).values(), default=0) > _MAX_COLLISIONS:
        raise LimitError(f"more than {_MAX_COLLISIONS} keys of {what} have the same hash")
