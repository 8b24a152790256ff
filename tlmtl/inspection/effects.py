"""What each component does with the features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.core.function import CPFunction
from tlmtl.data import labelled
from tlmtl.data.features import Encoder
from tlmtl.data.labels import suggestion
from tlmtl.estimators.parameters import check_count
from tlmtl.inspection.reading import Reading, at_most, check_level, dataset, free_name, half_width, second_moment

CURVE_ROWS = 128  # that a curve averages over
EXCHANGES = 1024  # of one feature between two rows, for its importance


def component_curves(model: Any, feature: Any, X: Any = None, *, n_points: int = 40, level: float = 0.9) -> xr.Dataset:
    """Each component along one feature, averaged over the others: its partial dependence.

    The unit is that of y, for a task whose loading is of typical (root mean square) size. A task with a negative
    loading has the mirror image.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    feature : str or int
        A column of X, by its name or, in a plain array, its position.
    X : DataArray, Dataset, DataFrame or array, optional
        Rows that give the feature's range and the other features' values. By default the model's own sample.
    n_points : int
        How many values to take from the 1st to the 99th percentile. A feature with no more distinct values than
        that is taken at those, and a categorical one at every category.
    level : float
        The probability in a Bayesian model's credible band.

    Returns
    -------
    Dataset
        ``effect`` (the feature, component), along the feature's own values: numbers, categories or dates.
        A Bayesian model adds ``lower`` and ``upper``, which bound each point with the loadings held.
    """
    check_count("n_points", n_points, least=2)
    check_level(level)
    reading = Reading.of(model)
    reading.require_features()
    encoder, inputs = reading.schema.encoder, reading.inputs(X)
    if feature not in encoder.columns.tolist():
        raise ValueError(f"{feature!r} is not a feature of the model. {suggestion(feature, encoder.columns)}")
    position = encoder.columns.tolist().index(feature)
    block = encoder.source == position
    points, values = _points(encoder, position, inputs[:, block], n_points)
    rows = at_most(CURVE_ROWS, inputs)
    if (draws := reading.draws()) is None:
        curves = {"effect": _partial_dependence(reading.function, rows, block, points)}
    else:
        each = _partial_dependence(_side_by_side(reading.function, draws[0]), rows, block, points)
        each = each.reshape(len(points), len(draws[0]), -1).swapaxes(0, 1)
        effect, reach = each.mean(axis=0), half_width(each, level)
        curves = {"effect": effect, "lower": effect - reach, "upper": effect + reach}
    dim = free_name(feature if isinstance(feature, str) else f"feature_{feature}", reading.component_axis)
    return dataset([(name, reading.by_component(curve, {dim: values})) for name, curve in curves.items()], model)


def feature_importance(model: Any, X: Any = None) -> xr.Dataset:
    """How much the predictions vary with each feature, in the units of y.

    It is √(½ E[(f(x) − f(x′))²]) over rows and tasks, where x′ is x with that one feature taken from another row:
    the root of Sobol's total effect. For a linear model this is ``|weight|`` × the feature's standard deviation.
    A categorical column counts as one feature. It describes the model, and says nothing of causes.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    X : DataArray, Dataset, DataFrame or array, optional
        Rows to measure on. By default the model's own sample, which may miss a very rare value.

    Returns
    -------
    Dataset
        ``overall`` (feature) and ``by_component`` (feature, component), with the most important feature first.
    """
    reading = Reading.of(model)
    reading.require_features()
    schema, function = reading.schema, reading.function
    moment = second_moment(function.factors)
    changes = _linear_changes if reading.is_linear else _exchange_changes
    covariances = np.array(
        [change.T @ change / len(change) * moment for change in changes(function, reading.inputs(X), schema.encoder)]
    )
    overall = np.sqrt(covariances.sum(axis=(1, 2)).clip(0))
    order = np.argsort(-overall, kind="stable")
    axis = {schema.feature_dim: schema.encoder.columns[order]}
    by_component = reading.by_component(np.sqrt(np.einsum("fkk->fk", covariances))[order], axis)
    return dataset([("overall", labelled(overall[order], axis)), ("by_component", by_component)], model)


def _points(encoder: Encoder, position: int, seen: np.ndarray, n_points: int) -> tuple[np.ndarray, pd.Index]:
    """Where to take a curve: as encoded (n_points, width), and as the user would write it."""
    encoding = next((one for one in encoder.encodings if one.position == position), None)
    if encoding is not None and encoding.categories is not None:
        return np.eye(len(encoding.categories)), encoding.categories
    seen = seen[~np.isnan(seen)]
    if not len(seen):
        raise ValueError(f"Feature {encoder.columns[position]!r} is missing in every row. Pass an X that has it.")
    points = np.unique(seen)
    if len(points) > n_points:
        low, high = np.percentile(seen, [1, 99])
        points = np.linspace(low, high, n_points) if low < high else np.linspace(points[0], points[-1], n_points)
    if encoding is None:
        return points[:, None], pd.Index(points)
    days = pd.to_timedelta(points, unit="D").round("ms")
    return points[:, None], days + pd.Timestamp(0) if encoding.kind == "date" else days


def _side_by_side(function: CPFunction, shared: np.ndarray) -> CPFunction:
    """Draws (D, p, K) as the D·K components of one z, so that the basis is evaluated once for all."""
    wide = replace(function, shared=np.hstack(list(shared)), centre=np.zeros(len(shared) * function.rank))
    return replace(wide, centre=wide.components(function.reference).mean(axis=0))


def _partial_dependence(function: CPFunction, rows: np.ndarray, block: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The mean of z over the rows, with the columns in `block` set to each point in turn, (n_points, K)."""
    rows, means = rows.copy(), np.empty((len(points), function.rank))
    for index, point in enumerate(points):
        rows[:, block] = point
        means[index] = function.components(rows).mean(axis=0)
    return means


def _blocks(encoder: Encoder) -> Iterator[np.ndarray]:
    """The encoded features of each column of X."""
    return (np.flatnonzero(encoder.source == position) for position in range(len(encoder.columns)))


def _linear_changes(function: CPFunction, inputs: np.ndarray, encoder: Encoder) -> Iterator[np.ndarray]:
    """For each feature, its centred part of z: what all exchanges between rows come to when z is linear."""
    scaled = function.scaling.apply(inputs)
    scaled -= scaled.mean(axis=0)
    return (scaled[:, block] @ function.shared[block] for block in _blocks(encoder))


def _exchange_changes(function: CPFunction, inputs: np.ndarray, encoder: Encoder) -> Iterator[np.ndarray]:
    """For each feature, (z(x′) − z(x))/√2 over pairs of rows. Every row gives and takes equally often."""
    rows = at_most(EXCHANGES, inputs)
    shifts = np.arange(min(math.ceil(EXCHANGES / len(rows)), len(rows)))
    if len(shifts) < len(rows):  # short of all pairs, leave out that of a row with itself
        shifts += 1
    taker = np.tile(np.arange(len(rows)), len(shifts))
    giver = (taker + np.repeat(shifts, len(rows))) % len(rows)
    before = function.components(rows)[taker]
    for block in _blocks(encoder):
        given = rows[np.ix_(giver, block)]
        differs = (given != rows[np.ix_(taker, block)]).any(axis=1)
        after, change = rows[taker[differs]], np.zeros_like(before)
        after[:, block] = given[differs]
        change[differs] = function.components(after) - before[differs]
        yield change / np.sqrt(2)
