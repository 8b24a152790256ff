"""Pictures of the factors and of similarity. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.extmath import randomized_svd

from tlmtl.inspection import canvas
from tlmtl.inspection.factors import warn_if_degenerate
from tlmtl.inspection.reading import ModelView, check_components, shares_of, size_and_direction
from tlmtl.inspection.similarity import unit_vectors
from tlmtl.summary.findings import LEVEL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MIN_COLOURED_SHARE = 1e-3  # the share below which a component's loadings are not worth a colour
_MAX_PIXELS = 600  # rows of a similarity map


def plot_factors(model: Any, dim: str | None = None, *, component: int | None = None, ax: Axes | None = None) -> Axes:
    """The canonical loadings of one dimension: a heat map of all components, or the sorted dots of one.

    A component with under 0.1% of the shares is grey in the heat map.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
    dim : str, optional
        A task dimension, by default the first. For a linear model, also the feature dimension: its weights are
        drawn per standard deviation of each feature, so that they compare.
    component : int, optional
        Draw this one alone, with the 90% credible bands of a Bayesian model.
    ax : Axes, optional
    """
    view = ModelView.of(model)
    dim = view.schema.dims[0] if dim is None else dim
    labels, loadings, draws, title = _loadings(view, dim, None if component is None else view.draws())
    gram = view.gram()
    warn_if_degenerate(gram)
    view.share_of_components()
    shares = shares_of(gram)

    if component is not None:
        check_components([component], len(shares))
        ax = canvas.axes(ax, 5.0 + canvas.margin_for(labels), canvas.height_for(len(labels)))
        order = np.argsort(-loadings[:, component], kind="stable")
        ax.axvline(0, color=canvas.GREY, linewidth=0.8)
        reach = None if draws is None else view.half_width(draws[:, order, component], LEVEL)
        canvas.dot_plot(ax, loadings[order, component], labels[order], dim, reach)
        canvas.titles(ax, x=f"component {component} ({shares[component]:.0%}): {title}")
        return ax

    ax = canvas.axes(ax, min(3.2 + 0.5 * len(shares), 11) + canvas.margin_for(labels), canvas.height_for(len(labels)))
    order = np.arange(len(labels))
    if len(labels) > canvas.MAX_TICK_LABELS:  # gather the labels under the component that they lean on most
        leading = np.abs(loadings * np.sqrt(shares)).argmax(axis=1)
        order = np.lexsort((-loadings[order, leading], leading))
    limit = np.percentile(np.abs(loadings), 100 if loadings.size < 1000 else 99.5) or 1.0
    canvas.heat_map(ax, np.where(shares < _MIN_COLOURED_SHARE, np.nan, loadings[order]), title, limit)
    canvas.name_ticks(ax, "y", labels[order], dim)
    canvas.name_ticks(ax, "x", range(len(shares)), "component")
    if 22 * len(shares) < canvas.size_in_points(ax)[0]:
        ax.set_xticks(range(len(shares)), [f"{k}\n{share:.0%}" for k, share in enumerate(shares)], rotation=0)
        canvas.titles(ax, x="component and its share")
    return ax


def plot_similarity(
    model: Any,
    dim: str | None = None,
    X: Any = None,
    *,
    select: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of `label_similarity` or, with no `dim`, of `task_similarity`, with like next to like.

    Of more than 600 labels or tasks, 600 are drawn, evenly spaced in that order.
    """
    view = ModelView.of(model)
    schema, chosen = view.schema, view.positions(select)
    modes = list(range(len(schema.dims))) if dim is None else [view.mode(dim)]
    unit = unit_vectors(view, modes, chosen, X)
    order = _order_by_angle(unit)
    order = order[np.linspace(0, len(order) - 1, min(len(order), _MAX_PIXELS)).round().astype(int)]
    places = np.unravel_index(order, [len(chosen[mode]) for mode in modes])
    columns = (schema.labels[mode][chosen[mode][place]] for mode, place in zip(modes, places, strict=True))
    labels, title = list(zip(*columns, strict=True)), " / ".join(schema.dims[mode] for mode in modes)

    side = 1.0 + canvas.height_for(len(order)) + canvas.margin_for(labels)
    ax = canvas.axes(ax, side + 1.0, side)
    drawn = unit[order]
    key = "similarity (grey: a flat function)" if np.isnan(drawn).any() else "similarity"
    canvas.heat_map(ax, drawn @ drawn.T, key, 1.0)
    for axis in "xy":
        canvas.name_ticks(ax, axis, labels, title, total=len(unit))
    return ax


def _loadings(
    view: ModelView, dim: str, draws: list[np.ndarray] | None
) -> tuple[pd.Index, np.ndarray, np.ndarray | None, str]:
    """The labels of a dimension, its factor, any draws of that, and what the entries are."""
    schema, function = view.schema, view.function
    if dim in schema.dims or dim != schema.feature_dim:
        mode = view.mode(dim)
        unit = function.factors[mode] / np.sqrt(schema.shape[mode])
        return schema.labels[mode], unit, None if draws is None else size_and_direction(draws[1 + mode])[1], "loading"
    if not view.is_linear:
        raise ValueError("A kernel model has no weights on its features. See plot_importance and plot_curves.")
    spread = function.scaling.apply(function.reference).std(axis=0)[:, None]
    return schema.features, spread * function.shared, None if draws is None else spread * draws[0], "effect of one s.d."


def _order_by_angle(unit: np.ndarray) -> np.ndarray:
    """Order unit vectors by their angle in the plane that they spread over most, from the widest gap. NaN last."""
    known = ~np.isnan(unit[:, 0])
    if not known.any():
        return np.arange(len(unit))
    left, sizes, _ = randomized_svd(unit[known], 2, n_iter=2, random_state=0)
    plane = np.pad(left * sizes, ((0, 0), (0, 1)))  # the vectors may span only a line
    angle = np.arctan2(plane[:, 1], plane[:, 0])
    order = np.argsort(angle, kind="stable")
    gaps = np.diff(angle[order], prepend=angle.max() - 2 * np.pi)
    return np.concatenate([np.flatnonzero(known)[np.roll(order, -gaps.argmax())], np.flatnonzero(~known)])
