"""How alike labels and tasks are, measured on the fitted functions and not on the factors' arbitrary axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tlmtl import backend
from tlmtl.core.exchanges import at_most
from tlmtl.core.surface import Mix
from tlmtl.core.table import full_table, second_moment
from tlmtl.core.task_samples import Combinations, averaging, crossed, nestings, possible_tasks, split_parts
from tlmtl.core.uncertainty import interval
from tlmtl.data import labelled
from tlmtl.inspection.reading import NEGLIGIBLE, ModelView, divide
from tlmtl.parameters import check_level
from tlmtl.text import unused_name

_ROWS, _ROWS_OF_DRAWS = 1000, 100
_VALUES, _FEWEST = 12_000_000, 4  # the most predictions to compare, and the fewest combinations of other labels
_ROUNDING = 1e-12
_REMEDY = "Compare the labels of one dimension, or choose fewer with `select`."


def label_similarity(
    model: Any, dim: str, X: Any = None, *, select: Mapping[str, Any] | None = None, level: float | None = None
) -> xr.DataArray:
    """The correlation between the functions of each two labels of a task dimension.

    Two labels are compared on the same feature rows and under the same labels of the other dimensions. Intercepts
    are left out, so 1 means that they respond to the features alike, whatever their level and strength. Every
    term that the features act through counts. Without features, it is the correlation of their
    predictions over the other dimensions' labels.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    dim : str
        The task dimension.
    X : DataArray, Dataset, DataFrame or array, optional
        Rows to compare on. By default the model's own sample of its training rows.
    select : mapping, optional
        Keep only these labels, by dimension: of `dim`, to compare; of another, to compare under.
    level : float, optional
        For a Bayesian model, add the coordinates ``lower`` and ``upper``, which bound this probability.

    Returns
    -------
    DataArray (dim, other_<dim>)
        From −1 to 1; NaN for a label whose function is flat.
    """
    view = ModelView.of(model)
    return _similarity(view, [view.mode(dim)], X, select, level)


def task_similarity(
    model: Any, X: Any = None, *, select: Mapping[str, Any] | None = None, level: float | None = None
) -> xr.DataArray:
    """The correlation between each two tasks' predictions over the same feature rows.

    Parameters are those of `label_similarity`.

    Returns
    -------
    DataArray (task…, other task…)
        From −1 to 1; NaN for a task whose function is flat.
    """
    view = ModelView.of(model)
    return _similarity(view, range(len(view.schema.dims)), X, select, level)


def unit_vectors(view: ModelView, modes: Sequence[int], chosen: list[np.ndarray], X: Any) -> np.ndarray:
    """A unit vector for each combination of labels of `modes`, whose dot products are the similarities. NaN if flat."""
    is_nested = len(modes) < len(chosen) and nestings(view.response.function.intercepts.codes)
    if not (view.schema.has_features and (view.has_draws or is_nested)):
        return _unit_vectors_of_components(ModelView.of(view.model, whole=True), modes, chosen, X)
    rows = at_most(_ROWS, view.varied_rows(X))
    tasks, weights = _compared_tasks(view, modes, chosen, len(rows))
    return _unit_functions(view.response.surface(rows).mean(tasks), weights)


def _compared_tasks(
    view: ModelView, modes: Sequence[int], chosen: list[np.ndarray], n_rows: int
) -> tuple[np.ndarray, Mix]:
    """Tasks (own × others, N), and the weights (compared, own) that give each combination of labels of `modes`.

    All are under the same labels of the other dimensions. But a nested label has its own: a store its region, and a
    region the mean of its stores.
    """
    parts: list[Combinations] = [([mode], np.unique(labels)[:, None]) for mode, labels in enumerate(chosen)]
    if len(modes) < len(chosen):
        parts = possible_tasks(view.response.function.intercepts.codes, chosen)
    parts, others = split_parts(parts, modes)
    count = math.prod(len(rows) for _, rows in parts)
    under = crossed(others, max(_VALUES // max(count * n_rows, 1), _FEWEST))
    if not count * len(under):
        raise ValueError("These labels name no task: their dimensions are nested, and they never occur together.")
    backend.require_memory(32 * count * len(under) * n_rows, f"Comparing {count:,} tasks", _REMEDY)
    tasks = crossed([*parts, (sorted(mode for nest, _ in others for mode in nest), under)], count * len(under))
    return tasks, averaging(tasks[:: len(under)], modes, chosen)


def _unit_functions(values: np.ndarray, weights: Mix) -> np.ndarray:
    """Predictions (rows, own × others), as a centred unit vector for each of the compared."""
    size = np.sqrt(weights @ np.einsum("rt,rt->t", values, values).reshape(weights.shape[1], -1).sum(axis=1))[:, None]
    points = weights @ (values - values.mean(axis=0)).T.reshape(weights.shape[1], -1)
    length = np.linalg.norm(points, axis=1, keepdims=True)
    return divide(points, length * (length > _ROUNDING * size), np.nan)


def _bounds(view: ModelView, modes: Sequence[int], chosen: list[np.ndarray], X: Any, level: float) -> np.ndarray:
    """(2, compared, compared), from each draw's similarities."""
    check_level(level)
    if not (view.has_draws and view.schema.has_features):
        raise ValueError("Only a Bayesian model with features has intervals for similarity. Leave `level` out.")
    rows, n_draws = at_most(_ROWS_OF_DRAWS, view.varied_rows(X)), view.model._posterior.n_draws
    tasks, weights = _compared_tasks(view, modes, chosen, n_draws * len(rows))
    count = weights.shape[0]
    backend.require_memory(16 * n_draws * count**2, f"Intervals for {count:,} tasks or labels", _REMEDY)
    draws = view.response.surface(rows).draws(tasks)
    each = [(unit := _unit_functions(values, weights)) @ unit.T for values in draws]
    return interval(np.array(each), level, -1, 1)


def _unit_vectors_of_components(view: ModelView, modes: Sequence[int], chosen: list[np.ndarray], X: Any) -> np.ndarray:
    """The unit_vectors where the components are all there is, (compared, K).

    The covariance of two functions is aᵀ (Cov z ⊙ E[v vᵀ]) b, where a and b are the products of the compared
    labels' loadings, and v those of the other dimensions.
    """
    factors = [factor[rows] for factor, rows in zip(view.function.factors, chosen, strict=True)]
    count, rank = math.prod(len(chosen[mode]) for mode in modes), view.function.rank
    backend.require_memory(32 * count * rank, f"Comparing {count:,} tasks", _REMEDY)
    others = [U for mode, U in enumerate(factors) if mode not in modes]
    moment = second_moment(others)
    holds_levels = view.has_draws and view.response.alignment.shared is None and not view.schema.has_features
    if holds_levels and any(len(U) > 1 for U in others):
        mean = np.prod([U.mean(axis=0) for U in others], axis=0)
        moment = moment - np.outer(mean, mean)
    metric = view.covariance(X) * moment
    values, vectors = np.linalg.eigh(metric)
    table = full_table([factors[mode] for mode in modes])
    points = table @ (vectors * np.sqrt(values.clip(0)))
    length = np.linalg.norm(points, axis=1, keepdims=True)
    return divide(points, length * (length > NEGLIGIBLE * np.sqrt(np.trace(metric))), np.nan)


def _similarity(
    view: ModelView, modes: Sequence[int], X: Any, select: Mapping[str, Any] | None, level: float | None
) -> xr.DataArray:
    chosen = view.positions(select)
    shape = [len(chosen[mode]) for mode in modes]
    count = math.prod(shape)
    backend.require_memory(8 * count**2, f"The similarity of {count:,} tasks or labels", _REMEDY)
    unit = unit_vectors(view, modes, chosen, X)
    matrix, axes = unit @ unit.T, view.axes(modes, chosen)
    for dim, labels in list(axes.items()):
        axes[unused_name(f"other_{dim}", axes)] = labels
    similarity = labelled(matrix.clip(-1, 1, out=matrix).reshape(shape * 2), axes, "similarity")
    if level is None:
        return similarity
    # Each draw is noisier than their mean, and so less like any other. The interval is stretched to hold the mean's.
    lower, upper = _bounds(view, modes, chosen, X, level).clip(-1, 1)
    bounds = {"lower": np.minimum(lower, matrix), "upper": np.maximum(upper, matrix)}
    return similarity.assign_coords(
        {unused_name(name, axes): (similarity.dims, bound.reshape(shape * 2)) for name, bound in bounds.items()}
    )
