"""Pictures of what a model has learned. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmtl.estimators.parameters import check_count, refuse
from tlmtl.inspection import canvas
from tlmtl.inspection.effects import component_curves, feature_importance
from tlmtl.inspection.factors import warn_of_faults
from tlmtl.inspection.reading import Reading, half_width, shares_of, size_and_direction
from tlmtl.inspection.similarity import directions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.9  # of credible bands
_FADED = 1e-3  # the share below which a component's loadings are not worth a colour
_MOST_PIXELS = 600  # rows of a similarity map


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
    reading = Reading.of(model)
    dim = reading.schema.dims[0] if dim is None else dim
    labels, loadings, draws, title = _loadings(reading, dim)
    gram = reading.gram()
    warn_of_faults(gram)
    shares = shares_of(gram)

    if component is not None:
        _check_components([component], len(shares))
        ax = canvas.axes(ax, 5.0 + canvas.margin_for(labels), canvas.height_for(len(labels)))
        order = np.argsort(-loadings[:, component], kind="stable")
        ax.axvline(0, color=canvas.GREY, linewidth=0.8)
        reach = None if draws is None else half_width(draws[:, order, component], _LEVEL)
        canvas.dot_plot(ax, loadings[order, component], labels[order], dim, reach)
        canvas.titles(ax, x=f"component {component} ({shares[component]:.0%}): {title}")
        return ax

    ax = canvas.axes(ax, min(3.2 + 0.5 * len(shares), 11) + canvas.margin_for(labels), canvas.height_for(len(labels)))
    order = np.arange(len(labels))
    if len(labels) > canvas.MOST_NAMED:  # gather the labels under the component that they lean on most
        leading = np.abs(loadings * np.sqrt(shares)).argmax(axis=1)
        order = np.lexsort((-loadings[order, leading], leading))
    limit = np.percentile(np.abs(loadings), 100 if loadings.size < 1000 else 99.5) or 1.0
    canvas.heat_map(ax, np.where(shares < _FADED, np.nan, loadings[order]), title, limit)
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
    reading = Reading.of(model)
    schema, chosen = reading.schema, reading.positions(select)
    modes = list(range(len(schema.dims))) if dim is None else [reading.mode(dim)]
    unit = directions(reading, modes, chosen, X)
    order = _around_the_circle(unit)
    order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_PIXELS)).round().astype(int)]
    places = np.unravel_index(order, [len(chosen[mode]) for mode in modes])
    columns = (schema.labels[mode][chosen[mode][place]] for mode, place in zip(modes, places, strict=True))
    labels, title = list(zip(*columns, strict=True)), " / ".join(schema.dims[mode] for mode in modes)

    side = 1.0 + canvas.height_for(len(order)) + canvas.margin_for(labels)
    ax = canvas.axes(ax, side + 1.0, side)
    key = "similarity (grey: a flat function)" if np.isnan(unit[order]).any() else "similarity"
    canvas.heat_map(ax, unit[order] @ unit[order].T, key, 1.0)
    for axis in "xy":
        canvas.name_ticks(ax, axis, labels, title, total=len(unit))
    return ax


def plot_curves(
    model: Any, feature: Any = None, X: Any = None, *, components: Sequence[int] | None = None, ax: Axes | None = None
) -> Axes:
    """The `component_curves` along one feature, by default the most important.

    Unless `components` names them, up to four are drawn: those that vary most along it. A Bayesian model's
    have 90% credible bands.
    """
    reading = Reading.of(model)
    if feature is None:
        feature = feature_importance(model, X)[reading.schema.feature_dim].to_index().tolist()[0]
    effect, *band = component_curves(model, feature, X, level=_LEVEL).data_vars.values()
    points, values = effect[effect.dims[0]].to_index(), effect.to_numpy()
    if components is None:
        spread = values.std(axis=0)
        components = sorted(k for k in np.argsort(-spread, kind="stable")[:4] if spread[k] >= 0.01 * spread.max())
    components = np.atleast_1d(components).tolist()
    _check_components(components, values.shape[1])

    encoder, title = reading.schema.encoder, str(effect.dims[0])
    is_categorical = any(
        encoder.columns[one.position] == feature for one in encoder.encodings if one.kind == "category"
    )
    if isinstance(points, pd.TimedeltaIndex) and not is_categorical:
        points, title = points / pd.Timedelta(days=1), f"{title} (days)"
    ax = canvas.axes(ax, 6.0, 3.8 + (canvas.margin_for(points) if is_categorical else 0))
    ax.axhline(0, color=canvas.PALE, linewidth=0.8)
    for index, k in enumerate(components):
        style = canvas.style(k if max(components) < len(canvas.COLOURS) else index)
        x = points.to_numpy()
        if is_categorical:
            x, style["linestyle"] = np.arange(len(points)) + 0.5 * ((index + 0.5) / len(components) - 0.5), "none"
        elif len(points) > 12:
            style["marker"] = "none"
        size = 5 if len(points) <= canvas.MOST_NAMED else 2
        ax.plot(x, values[:, k], markersize=size, label=str(k), **style)
        if band and (is_categorical or len(points) <= 3):
            ax.vlines(x, band[0][:, k], band[1][:, k], style["color"], alpha=0.35, linewidth=size / 2)
        elif band:
            ax.fill_between(x, band[0][:, k], band[1][:, k], color=style["color"], alpha=0.15, linewidth=0)
    canvas.titles(ax, title, f"effect on {_target(reading)}")
    if is_categorical:
        canvas.name_ticks(ax, "x", points, title)
    elif isinstance(points, pd.DatetimeIndex):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif len(points) <= 3:
        ax.set_xticks(points)
    else:
        ax.locator_params(axis="x", nbins=6)
    ax.legend(title="component", ncols=min(len(components), 4), fontsize=8.5, title_fontsize=8.5, edgecolor="none")
    return ax


def plot_importance(model: Any, X: Any = None, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """Bars of the `top` features' overall `feature_importance`."""
    check_count("top", top)
    overall = next(iter(feature_importance(model, X).data_vars.values()))
    shown = overall[:top]
    names = shown[shown.dims[0]].to_index()
    ax = canvas.axes(ax, 5.0 + canvas.margin_for(names), canvas.height_for(len(shown)))
    ax.barh(np.arange(len(shown)), shown, height=0.7, color=canvas.COLOURS[0])
    ax.set(ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    title = "feature" if len(shown) == len(overall) else f"feature (top {len(shown)} of {len(overall):,})"
    canvas.name_ticks(ax, "y", names, title)
    canvas.titles(ax, x=f"importance, in units of {_target(Reading.of(model))}")
    return ax


def _loadings(reading: Reading, dim: str) -> tuple[pd.Index, np.ndarray, np.ndarray | None, str]:
    """The labels of a dimension, its factor, any draws of that, and what the entries are."""
    schema, function, draws = reading.schema, reading.function, reading.draws()
    if dim in schema.dims or dim != schema.feature_dim:
        mode = reading.mode(dim)
        unit = function.factors[mode] / np.sqrt(schema.shape[mode])
        return schema.labels[mode], unit, None if draws is None else size_and_direction(draws[1 + mode])[1], "loading"
    if not reading.is_linear:
        raise ValueError("A kernel model has no weights on its features. See plot_importance and plot_curves.")
    spread = function.scaling.apply(function.reference).std(axis=0)[:, None]
    return schema.features, spread * function.shared, None if draws is None else spread * draws[0], "effect of one s.d."


def _target(reading: Reading) -> str:
    name, scale = reading.schema.form.target_name or "y", reading.model.link_scale_
    return canvas.text(name if scale == "target" else f"the {scale} of {name}")


def _check_components(components: Sequence[Any], rank: int) -> None:
    for k in components or [None]:
        if not isinstance(k, int | np.integer) or not 0 <= k < rank:
            raise refuse("A component", k, f"a whole number from 0 to {rank - 1}")


def _around_the_circle(unit: np.ndarray) -> np.ndarray:
    """Order unit vectors by their angle in the plane that they spread over most, from the widest gap. NaN last."""
    known = ~np.isnan(unit[:, 0])
    if not known.any():
        return np.arange(len(unit))
    points = np.pad(unit[known], ((0, 0), (0, 1)))
    plane = points @ np.linalg.eigh(points.T @ points)[1][:, -2:]
    angle = np.arctan2(plane[:, 0], plane[:, 1])
    order = np.argsort(angle, kind="stable")
    gaps = np.diff(angle[order], prepend=angle.max() - 2 * np.pi)
    return np.concatenate([np.flatnonzero(known)[np.roll(order, -gaps.argmax())], np.flatnonzero(~known)])
