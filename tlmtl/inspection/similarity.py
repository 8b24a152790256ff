"""How alike labels and tasks are, measured on the fitted functions and not on the factors' arbitrary axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tlmtl import backend
from tlmtl.core.table import full_table
from tlmtl.data import labelled
from tlmtl.inspection.reading import NEGLIGIBLE, Reading, divide, free_name, second_moment

_REMEDY = "Compare the labels of one dimension, or choose fewer with `select`."


def label_similarity(model: Any, dim: str, X: Any = None, *, select: Mapping[str, Any] | None = None) -> xr.DataArray:
    """The correlation between the functions of each two labels of a task dimension.

    Two labels are compared on the same feature rows and under the same labels of the other dimensions. Intercepts
    are left out, so 1 means that they respond to the features alike, whatever their level and strength.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    dim : str
        The task dimension.
    X : DataArray, Dataset, DataFrame or array, optional
        Rows to compare on. By default the model's own sample of its training rows.
    select : mapping, optional
        Keep only these labels, by dimension: of `dim`, to compare; of another, to compare under.

    Returns
    -------
    DataArray (dim, other_<dim>)
        From −1 to 1; NaN for a label whose function is flat.
    """
    reading = Reading.of(model)
    return _similarity(reading, [reading.mode(dim)], X, select)


def task_similarity(model: Any, X: Any = None, *, select: Mapping[str, Any] | None = None) -> xr.DataArray:
    """The correlation between each two tasks' predictions over the same feature rows.

    Parameters are those of `label_similarity`.

    Returns
    -------
    DataArray (task…, other task…)
        From −1 to 1; NaN for a task whose function is flat.
    """
    reading = Reading.of(model)
    return _similarity(reading, range(len(reading.schema.dims)), X, select)


def directions(reading: Reading, modes: Sequence[int], chosen: list[np.ndarray], X: Any) -> np.ndarray:
    """A unit vector for each combination of labels of `modes`, (T, K), whose dot products are the similarities.

    The covariance of two functions is aᵀ (Cov z ⊙ E[v vᵀ]) b, where a and b are the products of the compared
    labels' loadings, and v those of the other dimensions. A flat function gets NaN.
    """
    factors = [factor[rows] for factor, rows in zip(reading.function.factors, chosen, strict=True)]
    count, rank = math.prod(len(chosen[mode]) for mode in modes), reading.function.rank
    backend.require_memory(32 * count * rank, f"Comparing {count:,} tasks", _REMEDY)
    metric = reading.covariance(X) * second_moment(U for mode, U in enumerate(factors) if mode not in modes)
    values, vectors = np.linalg.eigh(metric)
    table = full_table([factors[mode] for mode in modes])
    points = table @ (vectors * np.sqrt(values.clip(0)))
    length = np.linalg.norm(points, axis=1, keepdims=True)
    return divide(points, length * (length > NEGLIGIBLE * np.sqrt(np.trace(metric))), np.nan)


def _similarity(reading: Reading, modes: Sequence[int], X: Any, select: Mapping[str, Any] | None) -> xr.DataArray:
    schema, chosen = reading.schema, reading.positions(select)
    shape = [len(chosen[mode]) for mode in modes]
    count = math.prod(shape)
    backend.require_memory(8 * count**2, f"The similarity of {count:,} tasks or labels", _REMEDY)
    unit = directions(reading, modes, chosen, X)
    matrix = unit @ unit.T
    axes = {schema.dims[mode]: schema.labels[mode][chosen[mode]] for mode in modes}
    for dim, labels in list(axes.items()):
        axes[free_name(f"other_{dim}", axes)] = labels
    return labelled(matrix.clip(-1, 1, out=matrix).reshape(shape * 2), axes, "similarity")
