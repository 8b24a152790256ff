"""Labels to integer codes, keeping their type."""

from __future__ import annotations

import datetime as dt
import difflib
import inspect
import numbers
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.text import listing

# An Index fills its hash table at first use. In pandas 2, another thread may meanwhile find duplicates in it.
_index_lock = threading.Lock()


@dataclass(frozen=True)
class Labelling:
    """A label for every cell of an array, held as codes that broadcast to its shape."""

    codes: np.ndarray  # positions in `labels`; -1 where the label is missing
    labels: pd.Index

    @classmethod
    def of(cls, values: Any, shape: tuple[int, ...]) -> Labelling:
        """Code a flat sequence of labels, which fills `shape`."""
        codes, labels = factorize(values)
        return cls(codes.reshape(shape), labels)

    def positions_in(self, known: pd.Index) -> np.ndarray:
        """The codes against other labels; -1 where they lack one."""
        return np.append(lookup(known, self.labels), -1)[self.codes]

    def distinct_positions_in(self, known: pd.Index) -> np.ndarray:
        """The same, with -1 for a missing label alone. Each label that they lack has a lower code of its own."""
        positions = lookup(known, self.labels)
        return np.append(np.where(positions < 0, -2 - np.arange(len(positions)), positions), -1)[self.codes]

    def used(self) -> pd.Index:
        """The labels that some cell has."""
        counts = np.bincount(self.codes.ravel() + 1, minlength=len(self.labels) + 1)[1:]
        return self.labels if counts.all() else self.labels[counts > 0]

    def require_complete(self, what: str) -> None:
        """Raise if a cell has no label."""
        if missing := np.count_nonzero(self.codes < 0):
            raise ValueError(f"{what} has {missing} missing (NaN) label(s). Fill them in, or drop those rows.")


def factorize(values: Any) -> tuple[np.ndarray, pd.Index]:
    """Codes, -1 for a missing value, and the distinct labels in order of appearance."""
    if isinstance(values, pd.Series):
        values = values.to_numpy() if isinstance(values.array, pd.arrays.NumpyExtensionArray) else values.array
    codes, labels = pd.factorize(hashable(values))
    if isinstance(values, pd.MultiIndex) and len(values):
        return codes, labels.set_names(values.names)
    return codes, plain_index(labels)


def hashable(values: Any) -> Any:
    """The values in a type that pandas can index: native byte order, and no half or extended precision."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize not in (4, 8):
        return values.astype(np.float64)
    return values.astype(dtype.newbyteorder("=")) if isinstance(dtype, np.dtype) and not dtype.isnative else values


def plain_index(labels: Any) -> pd.Index:
    """An Index of the values themselves, whatever container (categorical, nullable, object) held them."""
    if isinstance(labels, pd.MultiIndex):
        return labels
    index = hashable(pd.Index(labels, tupleize_cols=False))
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.categories.array.take(index.codes, allow_fill=True), tupleize_cols=False)
    if isinstance(index.dtype, pd.ArrowDtype) and str(index.dtype).startswith(("dictionary", "decimal")):
        index = pd.Index(index.tolist(), dtype=object, tupleize_cols=False)
    if index.dtype.kind in "biuf" and not isinstance(index.dtype, np.dtype):
        index = pd.Index(index.to_numpy())
    if index.dtype == object and index.inferred_type != "mixed-integer-float":  # floats would merge large integers
        index = index.infer_objects()
    return index if index.name is None else index.rename(None)


def sort_labels(labels: pd.Index) -> pd.Index:
    """Sort by value. Among mixed types numbers come first, then each other type by its name."""
    if labels.dtype != object:
        return labels[labels.argsort()]
    values = list(labels)
    return labels[sorted(range(len(values)), key=lambda position: _sort_key(values[position]))]


def _sort_key(label: Any) -> tuple[str, Any]:
    if isinstance(label, tuple):
        return "tuple", tuple(map(_sort_key, label))
    if isinstance(label, numbers.Real):
        return "", label
    if isinstance(label, str):
        return "str", label
    orderable = any("__lt__" in vars(kind) for kind in type(label).__mro__[:-1])
    return type(label).__name__, label if orderable else repr(label)


def union(indexes: Sequence[pd.Index]) -> pd.Index:
    """The sorted labels that any of the indexes holds."""
    first, *others = indexes
    new = [index[unknown] for index in others if (unknown := lookup(first, index) < 0).any()]
    return sort_labels(plain_index(first.append(new).unique()))


def lookup(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """The position of each label among the known ones, or -1."""
    kinds = {known.dtype.kind, labels.dtype.kind}
    if _has_date_objects(known) or _has_date_objects(labels):
        positions = {_date_key(label): position for position, label in enumerate(known)}
        return np.array([positions.get(_date_key(label), -1) for label in labels], dtype=np.intp)
    # pandas matches these loosely: a number finds the interval around it, and large integers round to floats.
    loose = any(isinstance(index, pd.MultiIndex | pd.IntervalIndex) for index in (known, labels))
    loose |= len(kinds) == 2 and kinds <= set("biuf")
    if loose or (kinds == {"O"} and len(known) + len(labels) < 1000):  # a small dictionary is also the faster
        positions = {label: position for position, label in enumerate(known.tolist())}
        return np.array([positions.get(label, -1) for label in labels.tolist()], dtype=np.intp)
    if kinds == {"m"} and known.dtype != labels.dtype:  # pandas 2 finds no duration in another unit
        known, labels = (pd.Index(index.to_numpy().astype("m8[ns]")) for index in (known, labels))
    with _index_lock:
        return known.get_indexer(labels)


def are_distinct(labels: pd.Index) -> bool:
    """`is_unique`, for an index that other threads may be using."""
    with _index_lock:
        return bool(labels.is_unique)


def _has_date_objects(index: pd.Index) -> bool:
    is_native = isinstance(index, pd.DatetimeIndex)
    return not is_native and len(index) > 0 and isinstance(index[0], dt.date | cftime.datetime)


def _date_key(label: Any) -> Any:
    """A date is one label whatever its class or calendar. Python would find them unequal, or refuse to compare."""
    if not isinstance(label, dt.date | cftime.datetime) or getattr(label, "tzinfo", None) or label is pd.NaT:
        return label
    fields = ("year", "month", "day", "hour", "minute", "second", "microsecond", "nanosecond")
    return dt.date, *(getattr(label, field, 0) for field in fields)


def type_hint(unseen: pd.Index, known: pd.Index) -> str:
    """A sentence for when a label is unseen only because of its type, as 7 is among "7" and "8"."""
    by_text = {str(label).removesuffix(".0"): label for label in known}
    for label in unseen[:20]:
        if (twin := by_text.get(str(label).removesuffix(".0"))) is not None:
            return f" Training had {listing([twin])}, not {listing([label])}: the types differ, so convert the labels."
    return ""


def suggestion(name: Any, options: Iterable[Any]) -> str:
    """A sentence that offers the nearest names, or else lists the first."""
    options = list(options)
    by_text = {str(option).lower(): option for option in options}
    if nearest := difflib.get_close_matches(str(name).lower(), by_text):
        return f"Did you mean {' or '.join(listing([by_text[text]]) for text in nearest)}?"
    return f"Choose from {listing(options, 10)}." if options else "There are none."


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "tlmtl":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def with_labels(array: xr.DataArray, axes: Mapping[Any, pd.Index]) -> xr.DataArray:
    """Give dimensions their labels. A MultiIndex becomes tuples unless its levels have free names."""
    for dim, labels in axes.items():
        if isinstance(labels, pd.MultiIndex) and {None, *array.dims, *array.coords}.isdisjoint(labels.names):
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, dim))
        elif labels.inferred_type == "string" and not labels.hasnans:
            array = array.assign_coords({dim: np.asarray(labels, dtype=str)})
        else:
            array = array.assign_coords({dim: labels.to_flat_index().rename(dim)})
    return array


def labelled(values: np.ndarray, axes: Mapping[str, pd.Index], name: str | None = None) -> xr.DataArray:
    """An array with one labelled dimension for each entry of `axes`, in that order."""
    axes = {dim: labels if isinstance(labels, pd.Index) else pd.Index(labels) for dim, labels in axes.items()}
    return with_labels(xr.DataArray(values, dims=list(axes), name=name), axes)
