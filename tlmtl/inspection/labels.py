"""Labels' means and their differences: what the literature on mixed models calls estimated marginal means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from tlmtl.core.uncertainty import Means
from tlmtl.data import labelled
from tlmtl.inspection.reading import Reading, check_level, dataset


def label_effects(
    model: Any, dim: str, X: Any = None, *, select: Mapping[str, Any] | None = None, level: float = 0.9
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

    Returns
    -------
    Dataset (dim)
        ``mean``, on the scale that ``attrs["scale"]`` names. A Bayesian model adds ``lower``, ``upper``, and
        ``p_best``, the probability that the label's mean is the highest. Unordered classes are one more dimension.
    """
    check_level(level)
    reading = Reading.of(model)
    modes, chosen = reading.with_classes([reading.mode(dim)]), reading.positions(select)
    if len(np.unique(chosen[modes[0]])) < len(chosen[modes[0]]):
        raise ValueError(f"select names a label of {dim!r} twice. Name each once.")
    return effects_of(reading, reading.response.means(reading.average(X), modes, chosen), modes, chosen, level)


def effects_of(reading: Reading, means: Means, modes: list[int], chosen: list[np.ndarray], level: float) -> xr.Dataset:
    axes = reading.axes(modes, chosen)
    found = {name: values[0] for name, values in means.described(level).items()}
    if len(means.draws) > 1:
        found["p_best"] = means.chance_of_highest(len(chosen[modes[0]]))
    shape = tuple(map(len, axes.values()))
    return dataset([(name, labelled(values.reshape(shape), axes)) for name, values in found.items()], reading.model)


def contrast(
    model: Any, first: Mapping[str, Any], second: Mapping[str, Any], X: Any = None, *, level: float = 0.9
) -> xr.Dataset:
    """The mean of one label or task less that of another, each averaged as in `label_effects`.

    Parameters
    ----------
    model : a fitted tensor model
    first, second : mapping
        Labels by dimension, as in ``{"store": "A"}`` or ``{"store": "A", "product": "tea"}``. A list of labels
        stands for their average, and so does a dimension that is left out.
    X, level
        As in `label_effects`.

    Returns
    -------
    Dataset
        ``mean``, on the scale that ``attrs["scale"]`` names. A Bayesian model adds ``lower``, ``upper``, and
        ``p_greater``, the probability that the first is the greater. Unordered classes are a dimension, unless named.
    """
    check_level(level)
    reading = Reading.of(model)
    for name, side in {"first": first, "second": second}.items():
        if not isinstance(side, Mapping):
            raise TypeError(f"{name} must map task dimensions to labels, as in {{'store': 'A'}}; got {side!r}.")
    for dim in (reading.schema.dims[mode] for mode in reading.with_classes([])):
        if (dim in first) != (dim in second):
            raise ValueError(f"Name {dim!r} on both sides or on neither: an average over classes means nothing.")
    modes = [mode for mode in reading.with_classes([]) if reading.schema.dims[mode] not in first]
    sides = [reading.positions(side) for side in (first, second)]
    difference = reading.response.difference(reading.average(X), modes, *sides)
    if np.isnan(difference.draws).any():
        raise ValueError("These labels name no task: their dimensions are nested, and they never occur together.")
    found = {name: values[0] for name, values in difference.described(level).items()}
    if len(difference.draws) > 1:
        score = np.divide(
            found["mean"], difference.std[0], out=np.zeros(found["mean"].shape), where=difference.std[0] > 0
        )
        found["p_greater"] = stdtr(len(difference.draws) - 1, score)
    axes = reading.axes(modes, sides[0])
    shape = tuple(map(len, axes.values()))
    return dataset([(name, labelled(values.reshape(shape), axes)) for name, values in found.items()], model)
