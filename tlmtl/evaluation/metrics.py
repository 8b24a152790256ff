"""Regression metrics over the observed cells: overall, per label or per task."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.alignment import Cellwise, aligned_cells
from tlmtl.data.frames import as_pandas
from tlmtl.data.grids import names_in
from tlmtl.data.labels import Labelling, labelled, sort_labels, suggestion
from tlmtl.data.layout import ONLY_TASK

METRICS = ("rmse", "q2", "r2", "correlation")
_MAX_CELLS = 2 * 10**7


def scores(y_true: Any, y_pred: Any, *, by: Any = None, sample_weight: Any = None) -> xr.DataArray:
    """RMSE, Q², R² and correlation in one labelled array.

    Parameters
    ----------
    y_true, y_pred : DataArray, Series, DataFrame or array
        Matched by name and label. Cells where `y_true` is NaN are left out.
    by : str, list of str, Series, DataFrame or mapping, optional
        Score each label, or each combination of labels, apart. Names are dimensions, coordinates or index levels
        of `y_true`; the columns of a wide table are "task". For a long table pass the labels: ``X[tasks]``.
    sample_weight : array-like, optional
        Weights, aligned with `y_true`.

    Returns
    -------
    DataArray (metric, *by)
        NaN where a metric is undefined: with no observed cell, or nothing to divide by. The coordinate
        ``n_observed`` counts the cells behind each value.
    """
    cells, observed, (true, pred, weight) = aligned_cells(y_true, y_pred, sample_weight)
    axes, codes = {}, []
    for name, found in observed_labels(y_true, by, cells, observed).items():
        axes[name] = found.labels if _is_axis(name, cells, found) else sort_labels(found.labels)
        codes.append(found.positions_in(axes[name]))
    shape = tuple(map(len, axes.values()))
    if math.prod(shape) > _MAX_CELLS:
        raise ValueError(f"Scores by {list(axes)} would fill a grid of shape {shape}. Score one dimension at a time.")
    group = np.ravel_multi_index(codes, shape) if codes else np.zeros(len(true), np.intp)

    values = _grouped_metrics(true, pred, weight, group, math.prod(shape))
    result = labelled(values.reshape(len(METRICS), *shape), {"metric": pd.Index(METRICS), **axes})
    return result.assign_coords(n_observed=(list(axes), np.bincount(group, minlength=math.prod(shape)).reshape(shape)))


def rmse(y_true: Any, y_pred: Any, *, by: Any = None, sample_weight: Any = None) -> Any:
    """Root mean squared error, √(Σ w (y − ŷ)² / Σ w). A float, or with `by` a DataArray; see `scores`."""
    return _one("rmse", y_true, y_pred, by, sample_weight)


def q2(y_true: Any, y_pred: Any, *, by: Any = None, sample_weight: Any = None) -> Any:
    """The paper's uncentred Q², 1 − Σ w (y − ŷ)² / Σ w y². A float, or with `by` a DataArray; see `scores`."""
    return _one("q2", y_true, y_pred, by, sample_weight)


def r2(y_true: Any, y_pred: Any, *, by: Any = None, sample_weight: Any = None) -> Any:
    """The usual R², 1 − Σ w (y − ŷ)² / Σ w (y − ȳ)². A float, or with `by` a DataArray; see `scores`."""
    return _one("r2", y_true, y_pred, by, sample_weight)


def correlation(y_true: Any, y_pred: Any, *, by: Any = None, sample_weight: Any = None) -> Any:
    """Pearson's correlation of y and ŷ. A float, or with `by` a DataArray; see `scores`."""
    return _one("correlation", y_true, y_pred, by, sample_weight)


def _one(metric: str, y_true: Any, y_pred: Any, by: Any, sample_weight: Any) -> float | xr.DataArray:
    result = scores(y_true, y_pred, by=by, sample_weight=sample_weight).sel(metric=metric, drop=True)
    return result.rename(metric) if result.ndim else float(result)


def _grouped_metrics(
    true: np.ndarray, pred: np.ndarray, weight: np.ndarray, group: np.ndarray, count: int
) -> np.ndarray:
    """The four metrics of each group, (4, count)."""

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(group, weight * values, count)

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return np.divide(above, below, out=np.full(count, np.nan), where=below > 0)

    def centred(values: np.ndarray) -> np.ndarray:
        # Taking off one of the group's own values first leaves a constant group exactly zero.
        example = np.zeros(count)
        example[group] = values
        values = values - example[group]
        return values - ratio(total(values), mass)[group]

    mass, error = total(1.0), total((true - pred) ** 2)
    true_deviation, pred_deviation = centred(true), centred(pred)
    spread = total(true_deviation**2)
    pearson = ratio(total(true_deviation * pred_deviation), np.sqrt(spread) * np.sqrt(total(pred_deviation**2)))
    uncentred = 1 - ratio(error, total(true**2))
    return np.stack([np.sqrt(ratio(error, mass)), uncentred, 1 - ratio(error, spread), pearson.clip(-1, 1)])


def observed_labels(y_true: Any, by: Any, cells: Cellwise, observed: np.ndarray) -> dict[str, Labelling]:
    """For each name in `by`, the label of every observed cell of `y_true`."""
    found = {}
    for name, values in _labels_by_name(y_true, by).items():
        labelling = cells.labelling(values, f"by={name!r}")
        found[name] = Labelling(np.broadcast_to(labelling.codes, observed.shape)[observed], labelling.labels)
        found[name].require_complete(f"by={name!r}")
    return found


def _labels_by_name(y_true: Any, by: Any) -> dict[str, Any]:
    """`by` as arrays of labels that align with `y_true`."""
    if by is None:
        return {}
    by = as_pandas(by, like=y_true)
    if isinstance(by, Mapping | pd.DataFrame):
        return {str(name): by[name] for name in by}
    if isinstance(by, pd.Series | pd.Index | xr.DataArray | np.ndarray):
        return {str(getattr(by, "name", None) or ONLY_TASK): by}
    offered = _offered_labels(y_true)
    names = list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        if name not in offered:
            hint = suggestion(name, offered) if offered else "Pass the labels themselves, as in by=X[tasks]."
            raise ValueError(f"y_true has no labels named {name!r}. {hint}")
    return {name: offered[name] for name in names}


def _offered_labels(y_true: Any) -> dict[Any, Any]:
    if isinstance(y_true, xr.DataArray):
        return {name: y_true[name] for name in names_in(y_true)}
    is_pandas = isinstance(y_true, pd.Series | pd.DataFrame)
    index = y_true.index if is_pandas else pd.Index([])
    offered = {name: index.get_level_values(name) for name in index.names if name is not None}
    if np.ndim(y_true) == 2:
        columns = y_true.columns if is_pandas else pd.RangeIndex(np.shape(y_true)[1])
        levels = {name: columns.get_level_values(name) for name in columns.names if name is not None}
        for name, labels in ({ONLY_TASK: columns.to_flat_index()} | levels).items():
            offered[name] = np.broadcast_to(labels.to_numpy(), np.shape(y_true))
    return offered


def _is_axis(name: str, cells: Cellwise, found: Labelling) -> bool:
    """Whether the labels are those of an axis of y, whose order the result keeps."""
    index = cells.indexes.get(1 if cells.is_table else name)
    return index is not None and index.equals(found.labels)
