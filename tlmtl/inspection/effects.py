"""What the features do: to the predictions, and to each component."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from tlmtl.core.exchanges import at_most, component_covariances
from tlmtl.core.function import CPFunction
from tlmtl.core.surface import Surface, averages
from tlmtl.core.uncertainty import LINKS, Sizes
from tlmtl.data import labelled
from tlmtl.data.features import Encoder
from tlmtl.data.labels import suggestion
from tlmtl.inspection.reading import MAX_AVERAGED_ROWS, ModelView, check_selection, dataset
from tlmtl.parameters import check_count, check_level
from tlmtl.summary.findings import response_units
from tlmtl.text import unused_name

CURVE_ROWS = 128  # that give a curve its shape


class FeatureGrid(NamedTuple):
    """Some rows, with one feature set to each of P values in turn."""

    name: str
    values: pd.Index  # as the user would write them
    inputs: np.ndarray  # (P, rows, d)
    anchor: np.ndarray  # (n, d) all the rows at the middle value, whose mean sets the level that the few would miss
    block: np.ndarray  # (d,) whether an input is of this feature

    @classmethod
    def of(cls, view: ModelView, feature: Any, inputs: np.ndarray, n_points: int) -> FeatureGrid:
        check_count("n_points", n_points, least=2)
        view.require_features()
        encoder = view.schema.encoder
        if feature not in encoder.columns.tolist():
            raise ValueError(f"{feature!r} is not a feature of the model. {suggestion(feature, encoder.columns)}")
        position = encoder.columns.tolist().index(feature)
        block = encoder.source == position
        points, values = _points(encoder, position, inputs[:, block], n_points)
        swept = np.repeat(at_most(CURVE_ROWS, inputs)[None], len(points), axis=0)
        swept[:, :, block] = points[:, None]
        anchor = at_most(MAX_AVERAGED_ROWS, inputs)
        anchor[:, block] = points[len(points) // 2]
        return cls(feature if isinstance(feature, str) else f"feature_{feature}", values, swept, anchor, block)

    def surface(self, view: ModelView) -> Surface:
        """One row for each value."""
        curve, everywhere = averages(*self.inputs.shape[:2]), np.zeros(len(self.values), int)
        level = averages(1, len(self.anchor))[everywhere]
        mix = scipy.sparse.hstack([curve - curve[everywhere + len(self.values) // 2], level], "csr")
        return view.response.surface(np.concatenate([*self.inputs, self.anchor]), mix)

    def at_each_value(self) -> Iterator[np.ndarray]:
        """All the rows."""
        return (np.where(self.block, rows[0], self.anchor) for rows in self.inputs)

    def of_components(self, function: CPFunction) -> np.ndarray:
        """The mean of z at each value, (P, K)."""
        return np.array([function.components(rows).mean(axis=0) for rows in self.inputs])


def feature_curves(
    model: Any,
    feature: Any,
    X: Any = None,
    *,
    select: Mapping[str, Any] | None = None,
    n_points: int = 40,
    level: float = 0.9,
    scale: str = "link",
) -> xr.Dataset:
    """The prediction along one feature, averaged over the others: its partial dependence, for chosen labels or tasks.

    Parameters
    ----------
    model, feature, X, n_points, level
        As in `component_curves`.
    select : mapping, optional
        The labels to give curves for, as in ``{"site": ["Morris", "Duluth"]}``. Dimensions that it leaves out are
        averaged over, as in `label_effects`.
    scale : {"link", "response"}
        As in `label_effects`: "response" gives rates for one unit of exposure, or probabilities.

    Returns
    -------
    Dataset (the feature, the selected dimensions…)
        ``mean``, on the scale that ``attrs["scale"]`` names. A Bayesian model adds ``lower`` and ``upper``.
    """
    check_level(level)
    view = ModelView.of(model)
    grid, chosen = FeatureGrid.of(view, feature, view.varied_rows(X), n_points), view.positions(select)
    modes = view.with_classes(sorted(map(view.mode, check_selection(select))))
    axes = view.axes(modes, chosen)
    axes = {unused_name(grid.name, axes): grid.values} | axes
    if (link := view.link(scale)) == "identity":
        curves = view.response.means(grid.surface(view), modes, chosen).described(level)
        return view.on_axes(curves, axes).assign_attrs(units=view.target)
    points = (view.response.expected(rows, model._class_mode is not None) for rows in grid.at_each_value())
    found = [view.response.means(one, modes, chosen).linked(LINKS[link]).described(level) for one in points]
    curves = {name: LINKS[link].inverse(np.concatenate([one[name] for one in found])) for name in found[0]}
    return view.on_axes(curves, axes).assign_attrs(scale="response", units=response_units(model, "y"))


def component_curves(model: Any, feature: Any, X: Any = None, *, n_points: int = 40, level: float = 0.9) -> xr.Dataset:
    """Each component along one feature, averaged over the others: its partial dependence.

    The unit is that of y, for a task whose loading is of typical (root mean square) size. A task with a negative
    loading has the mirror image. It warns if the components hold little of what the features do.

    Parameters
    ----------
    model : a fitted tensor model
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
    check_level(level)
    view = ModelView.of(model)
    grid = FeatureGrid.of(view, feature, view.inputs(X), n_points)
    if (draws := view.draws()) is None:
        curves = {"effect": grid.of_components(view.function)}
    else:
        each = grid.of_components(_draws_as_components(view.function, draws[0]))
        each = each.reshape(len(grid.values), len(draws[0]), -1).swapaxes(0, 1)
        effect, reach = each.mean(axis=0), view.half_width(each, level)
        curves = {"effect": effect, "lower": effect - reach, "upper": effect + reach}
    axis = {unused_name(grid.name, view.component_axis): grid.values}
    found = dataset([(name, view.by_component(curve, axis)) for name, curve in curves.items()], model)
    return found.assign_attrs(view.share_of_components())


def feature_importance(model: Any, X: Any = None, *, level: float = 0.9) -> xr.Dataset:
    """How much the predictions vary with each feature, in the units of y.

    It is √(½ E[(f(x) − f(x′))²]) over rows and tasks, where x′ is x with that one feature taken from another row:
    the root of Sobol's total effect. For a linear model this is ``|weight|`` × the feature's standard deviation.
    A categorical column counts as one feature. It describes the model, and says nothing of causes.

    Parameters
    ----------
    model : a fitted tensor model
    X : DataArray, Dataset, DataFrame or array, optional
        Rows to measure on. By default the model's own sample, which may miss a very rare value.
    level : float
        The probability in a Bayesian model's interval.

    Returns
    -------
    Dataset
        ``overall`` (feature), from every term of the model, with the most important feature first. A Bayesian model
        adds ``lower`` and ``upper``. ``by_component`` (feature, component) is what each component alone does.
    """
    check_level(level)
    view = ModelView.of(model)
    view.require_features()
    response = view.response
    covariances = component_covariances(view.function, view.inputs(X), response.blocks)
    importance = response.importance(view.varied_rows(X)) if view.has_draws else Sizes.of_covariances(covariances)
    order = np.argsort(-importance.value, kind="stable")
    axis = {view.schema.feature_dim: view.schema.encoder.columns[order]}
    found = [("overall", labelled(importance.value[order], axis))]
    found.append(("by_component", view.by_component(np.sqrt(np.einsum("fkk->fk", covariances))[order], axis)))
    if view.has_draws:
        bounds = zip(("lower", "upper"), importance.bounds(level), strict=True)
        found += [(name, labelled(bound[order], axis)) for name, bound in bounds]
    return dataset(found, model).assign_attrs(view.share_of_components(warns=False))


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


def _draws_as_components(function: CPFunction, shared: np.ndarray) -> CPFunction:
    """Draws (D, p, K) as the D·K components of one z, so that the basis is evaluated once for all."""
    wide = replace(function, shared=np.hstack(list(shared)), centre=np.zeros(len(shared) * function.rank))
    return replace(wide, centre=wide.components(function.reference).mean(axis=0))
