"""Targets that are counts or amounts, and the exposures that go with them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.alignment import Cellwise
from tlmtl.data.frames import as_pandas
from tlmtl.data.grids import Labelled, names_in
from tlmtl.data.labels import suggestion
from tlmtl.data.layout import DataLayout


def named_exposure(name: str, *holders: Any) -> Any:
    """The column, variable or coordinate of this name, from the first of X and y to have it."""
    options: list[Any] = []
    for holder in map(as_pandas, holders):
        names = names_in(holder) if isinstance(holder, Labelled) else list(getattr(holder, "columns", []))
        if name in names:
            return holder[name]
        options += names
    raise ValueError(
        f"The exposure {name!r} is not a column or coordinate of X. Add it, or pass the values as `exposure`: "
        f"1 gives the rate per unit. {suggestion(name, options)}"
    )


def without_column(X: Any, name: str) -> Any:
    if isinstance(X, xr.Dataset):
        return X.drop_vars(name) if name in X.data_vars else X
    frame = as_pandas(X)
    return frame.drop(columns=name, errors="ignore") if isinstance(frame, pd.DataFrame) else X


def aligned_exposure(
    exposure: Any, cells: Cellwise, needed: np.ndarray | bool = True, likelihood: str = "count"
) -> np.ndarray:
    """The exposure of every cell. It is checked where it is `needed`."""
    values = np.broadcast_to(cells.align_floats(exposure, "exposure"), cells.shape)
    remedy = "Give each row the time, area or number at risk that its y was counted over."
    _refuse(
        needed & ~(np.isfinite(values) & (values >= 0)), values, cells, "exposure", "negative or not finite", remedy
    )
    if likelihood == "binomial":
        _refuse(
            needed & (values % 1 > 0), values, cells, "exposure", "not a whole number", "Give the number of trials."
        )
    return values


def with_exposure(layout: DataLayout, exposure: Any, likelihood: str = "count") -> DataLayout:
    """A cell with no exposure and no events says nothing, so it counts as unobserved."""
    values = aligned_exposure(1 if exposure is None else exposure, layout.cells, layout.observed, likelihood)
    if likelihood == "binomial":
        remedy = "Pass the successes as y, and the number of trials as `exposure`. Without it, each row is one trial."
        _refuse(layout.observed & (layout.y > values), layout.y, layout.cells, "y", "more than its trials", remedy)
    impossible = layout.observed & (values == 0) & (layout.y != 0)
    _refuse(impossible, layout.y, layout.cells, "y", "positive at an exposure of zero", "Correct the one or the other.")
    return replace(layout, y=np.where(values == 0, np.nan, layout.y), exposure=values)


def require_support(y: np.ndarray, observed: np.ndarray, cells: Cellwise, likelihood: str) -> None:
    """Raise if the likelihood cannot give some observed y."""
    if likelihood in ("count", "positive", "binomial"):
        remedy = f"Correct it or set it to NaN, or use likelihood='normal' instead of {likelihood!r}."
        _refuse(observed & (y < 0), y, cells, "y", "negative", remedy)
    if likelihood in ("count", "binomial"):
        remedy = "For a rate, pass the count as y with its `exposure`; for amounts, use likelihood='positive'."
        _refuse(observed & (y != np.floor(y)), y, cells, "y", "not a whole number", remedy)


def _refuse(is_bad: np.ndarray, values: np.ndarray, cells: Cellwise, what: str, fault: str, remedy: str) -> None:
    if is_bad.any():
        first = np.unravel_index(np.argmax(is_bad), is_bad.shape)
        raise ValueError(
            f"{what} is {fault} in {np.count_nonzero(is_bad):,} row(s). The first is {values[first]:.15g}, at "
            f"{cells.describe(first)}. {remedy}"
        )
