"""What a mixed model would report: labels' estimated marginal means, their contrasts, and variance components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from tlmtl.core.uncertainty import LINKS, Means
from tlmtl.inspection.reading import ModelView, divide, require_draws
from tlmtl.parameters import check_level
from tlmtl.summary.findings import response_units
from tlmtl.summary.variance import variance_table
from tlmtl.text import label_text


def label_effects(
    model: Any,
    dim: str,
    X: Any = None,
    *,
    select: Mapping[str, Any] | None = None,
    level: float = 0.9,
    scale: str = "link",
    relative_to: Any = None,
    by: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Each label's mean prediction over the other dimensions' labels and over the features.

    Every label is averaged over the same feature rows, and the other labels all count equally, however many rows
    they had. So a variety that was grown only at good sites gains nothing by it. Where one dimension is nested in
    another, as stores are in regions, only the combinations that exist count.

    Parameters
    ----------
    model : a fitted tensor model
    dim : str
        The task dimension.
    X : DataArray, Dataset, DataFrame or array, optional
        Rows to average over. By default its training rows.
    select : mapping, optional
        Keep only these labels, by dimension: of `dim`, to compare; of another, to average over.
    level : float
        The probability in the interval.
    scale : {"link", "response"}
        For counts, amounts and classes, "link" averages log means or log odds. "response" averages the predictions
        themselves: rates for one unit of exposure, or probabilities. For other targets the two are the same.
    relative_to : label, optional
        Compare each label of `dim` with this one: rates and probabilities by their ratio, all else by the difference.
    by : str or list of str, optional
        Other dimensions to keep apart, as in varieties by site. Labels then compete within each of their labels.

    Returns
    -------
    Dataset (by…, dim)
        ``mean``, in what ``attrs["units"]`` names. A Bayesian model adds ``lower``, ``upper``, and ``p_best``, the
        probability that the label's mean is the highest. Unordered classes are one more dimension.
    """
    check_level(level)
    view, kept = ModelView.of(model), list(by) if isinstance(by, list | tuple) else [by] * (by is not None)
    if len({dim, *kept}) <= len(kept):
        raise ValueError(f"by must name dimensions other than {dim!r}, each once; got {by!r}.")
    modes, chosen = view.with_classes([*map(view.mode, (dim, *kept))]), view.positions(select)
    if len(np.unique(rivals := chosen[modes[0]])) < len(rivals):
        raise ValueError(f"select names a label of {dim!r} twice. Name each once.")
    reference, link = None if relative_to is None else _position(view, dim, relative_to, rivals), view.link(scale)
    means = view.response.means(view.average(X, link), modes, chosen)
    return effects_dataset(view, means, view.axes(modes, chosen), level, link, reference).transpose(*kept, ...)


def _position(view: ModelView, dim: str, label: Any, rivals: np.ndarray) -> int:
    found = view.positions({dim: label})[view.mode(dim)]
    if len(found) > 1 or found[0] not in rivals:
        raise ValueError(f"relative_to must be one label of {dim!r}, and among those that select keeps; got {label!r}.")
    return rivals.tolist().index(found[0])


def effects_dataset(
    view: ModelView, means: Means, axes: dict[str, Any], level: float, link: str, reference: int | None = None
) -> xr.Dataset:
    """The labels of the first axis compete. Intervals are symmetric on the link's scale, so they stay in range."""
    rivals, attrs = next(iter(axes.values())), _described_scale(view, link)
    chances = means.linked(LINKS[link]).chance_of_highest(len(rivals)) if view.has_draws else None
    if reference is not None:
        is_ratio, name = link != "identity", label_text(rivals[reference])
        attrs["units"] += f", {'as a ratio to' if is_ratio else 'less that of'} {name}"
        link, attrs["scale"] = ("log", "ratio") if is_ratio else (link, attrs["scale"])
    means = means.linked(LINKS[link])
    means = means if reference is None else means.relative_to(reference, len(rivals))
    found = {name: LINKS[link].inverse(values[0]) for name, values in means.described(level).items()}
    return view.on_axes(found | ({} if chances is None else {"p_best": chances}), axes).assign_attrs(attrs)


def _described_scale(view: ModelView, link: str) -> dict[str, str]:
    if link == "identity":
        return {"scale": view.model.link_scale_, "units": view.target}
    return {"scale": "response", "units": response_units(view.model, "y")}


def contrast(
    model: Any,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    X: Any = None,
    *,
    level: float = 0.9,
    scale: str = "link",
) -> xr.Dataset:
    """The mean of one label or task less that of another, each averaged as in `label_effects`.

    Parameters
    ----------
    model : a fitted tensor model
    first, second : mapping
        Labels by dimension, as in ``{"store": "A"}`` or ``{"store": "A", "product": "tea"}``. A list of labels
        stands for their average, and so does a dimension that is left out.
    X, level, scale
        As in `label_effects`, whose `relative_to` gives a ratio.

    Returns
    -------
    Dataset
        ``mean``, in what ``attrs["units"]`` names. A Bayesian model adds ``lower``, ``upper``, and
        ``p_greater``, the probability that the first is the greater. Unordered classes are a dimension, unless named.
    """
    check_level(level)
    view = ModelView.of(model)
    for name, side in {"first": first, "second": second}.items():
        if not isinstance(side, Mapping):
            raise TypeError(f"{name} must map task dimensions to labels, as in {{'store': 'A'}}; got {side!r}.")
    for dim in (view.schema.dims[mode] for mode in view.with_classes([])):
        if (dim in first) != (dim in second):
            raise ValueError(f"Name {dim!r} on both sides or on neither: an average over classes means nothing.")
    modes = [mode for mode in view.with_classes([]) if view.schema.dims[mode] not in first]
    sides, link = [view.positions(side) for side in (first, second)], view.link(scale)
    difference = view.response.difference(view.average(X, link), modes, *sides)
    if np.isnan(difference.draws).any():
        raise ValueError("These labels name no task: their dimensions are nested, and they never occur together.")
    found = {name: values[0] for name, values in difference.described(level).items()}
    if len(difference.draws) > 1:
        found["p_greater"] = stdtr(len(difference.draws) - 1, divide(found["mean"], difference.std[0]))
    return view.on_axes(found, view.axes(modes, sides[0])).assign_attrs(_described_scale(view, link))


def variance_components(model: Any, *, level: float = 0.9) -> xr.Dataset:
    """A Bayesian model's `terms_` as an analysis of variance: variety, site, site × year and so on.

    Returns
    -------
    Dataset (source)
        ``share`` of the variance over the training rows, its bounds ``lower`` and ``upper``, and ``sd``, the
        source's standard deviation on the scale that ``attrs["scale"]`` names. The largest comes first.
    """
    check_level(level)
    return variance_table(require_draws(model), level).to_xarray().assign_attrs(scale=model.link_scale_)
