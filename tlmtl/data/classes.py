"""Targets that are classes: to numbers in the container that they came in, and to one more task dimension."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils import column_or_1d

from tlmtl.core.observations import Observations
from tlmtl.data.alignment import require_in_memory
from tlmtl.data.frames import as_pandas, without_arrow
from tlmtl.data.labels import factorize, lookup, plain_index, sort_labels
from tlmtl.data.schema import Schema
from tlmtl.text import listing, unused_name

CLASS = "class"


class Coded(NamedTuple):
    y: Any  # like the target, with each label's position in `classes`, and NaN where it is missing
    classes: pd.Index  # in their own order if they have one, and else sorted
    order: pd.Index | None  # all the categories, if they are ordered

    @property
    def is_ordered(self) -> bool:
        return self.order is not None


def coded(y: Any, X: Any = None) -> Coded:
    """Number the classes of a target in any form."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    require_in_memory(y=y)
    y = as_pandas(y, like=X)
    if isinstance(y, list | tuple) and np.asarray(y).dtype.kind == "U":  # NumPy would turn a NaN into text
        y = np.array(y, dtype=object)
    if not isinstance(y, xr.DataArray | xr.Dataset | pd.DataFrame) and np.asarray(y).shape[1:] == (1,):
        y = column_or_1d(y, warn=True)
    if np.ma.isMaskedArray(y):
        y = np.array(y.tolist(), dtype=object)
    parts = [y[name] for name in y] if isinstance(y, xr.Dataset | pd.DataFrame) else [y]
    orders = [_ordered_categories(part) for part in parts]
    is_ordered = any(order is not None for order in orders)
    if is_ordered and not all(order is not None and order.equals(orders[0]) for order in orders):
        raise ValueError("The columns of y have different ordered categories. Give them all one CategoricalDtype.")
    found = [factorize(np.asarray(part).ravel()) for part in parts]
    seen = plain_index(found[0][1].append([labels for _, labels in found[1:]]).unique())
    _require_discrete(seen)
    classes = orders[0][lookup(seen, orders[0]) >= 0] if orders[0] is not None else sort_labels(seen)
    values = [np.append(lookup(classes, labels), np.nan)[codes] for codes, labels in found]
    return Coded(_in_container_of(y, values), classes, orders[0])


def _ordered_categories(values: Any) -> pd.Index | None:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype):
        dtype = without_arrow(pd.Series(values)).dtype
    return plain_index(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None


def _require_discrete(labels: pd.Index) -> None:
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported: y must hold class labels.")
    if labels.dtype.kind == "f":
        if np.isinf(labels).any():
            raise ValueError("y contains infinity. Replace the infinite values; NaN marks an unobserved cell.")
        if len(fractions := labels[labels % 1 != 0]):
            raise ValueError(
                f"Unknown label type: y is continuous, with values such as {listing(fractions[:3])}. Use a "
                "regressor, or if they are classes, pass them as text."
            )


def _in_container_of(y: Any, values: list[np.ndarray]) -> Any:
    if isinstance(y, xr.Dataset):
        return xr.Dataset({name: _in_container_of(y[name], [one]) for name, one in zip(y, values, strict=True)})
    if isinstance(y, pd.DataFrame):
        return pd.DataFrame(np.column_stack(values), y.index, y.columns)
    if isinstance(y, xr.DataArray):
        return xr.DataArray(values[0].reshape(y.shape), y.coords, y.dims, y.name)
    return (
        pd.Series(values[0], y.index, name=y.name)
        if isinstance(y, pd.Series)
        else values[0].reshape(np.asarray(y).shape)
    )


def recoded(y: np.ndarray, classes: pd.Index, known: pd.Index) -> np.ndarray:
    """Positions in `classes` as positions in the `known` ones."""
    positions = lookup(known, classes)[y.astype(int)]
    if (positions < 0).any():
        new = listing(classes[np.unique(y[positions < 0]).astype(int)])
        raise ValueError(f"y has the new class(es) {new}; the model knows {listing(known)}. To learn them, call fit.")
    return positions.astype(float)


def one_against_rest(size: int, rows: Observations) -> Observations:
    """Each row once for each of so many classes, with y = 1 at its own. The class is the last task dimension."""
    rows, which = rows.take(np.repeat(np.arange(len(rows)), size)), np.tile(np.arange(size), len(rows))
    return replace(
        rows, codes=np.column_stack([rows.codes, which]), shape=(*rows.shape, size), y=1.0 * (rows.y == which)
    )


def with_classes(schema: Schema, classes: pd.Index) -> Schema:
    name = unused_name(CLASS, (*schema.dims, *schema.form.target_dims, schema.form.feature_dim))
    return replace(schema, dims=(*schema.dims, name), labels=(*schema.labels, classes))


def without_classes(schema: Schema) -> Schema:
    return replace(schema, dims=schema.dims[:-1], labels=schema.labels[:-1])
