"""Whether the components would come out the same from other data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter
from tqdm.auto import trange

from tlmtl.core.grid import task_keys
from tlmtl.core.observations import Observations
from tlmtl.core.table import congruence
from tlmtl.data.labels import warn
from tlmtl.inspection.reading import ModelView
from tlmtl.parameters import check_count, generator
from tlmtl.text import unused_name

_CELLS_PER_PARAMETER = 4  # about what it takes to recover a tensor from some of its cells


def component_stability(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    n_resamples: int = 5,
    random_state: Any = None,
    verbose: bool = False,
) -> xr.DataArray:
    """How well two halves of the data agree on each component.

    Each resample deals the records or groups, or without features the cells, into two halves, and refits on both.
    Every component is matched with one of each refit, and its score is the congruence of those two: the correlation
    of their functions of x, times the cosine of their loadings in each task dimension. The halves share no row, so
    fitted noise does not repeat as it would in a bootstrap. Read a component that averages above 0.8, and doubt one
    below 0.5.

    Parameters
    ----------
    model : TensorLSSVR, TensorLSSVRCV or BayesianTensorLSSVR
        It is left as it is. A search is not repeated: the refits use its best settings.
    X, y, sample_weight, groups
        The training data, as for `fit`.
    n_resamples : int
        The number of splits. Each costs two fits on half of the data.
    random_state : int, Generator, RandomState or None
        Seeds the splits and the refits.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    DataArray (resample, component)
        From 0 to 1. A component that a refit lacks scores 0.
    """
    check_count("n_resamples", n_resamples)
    view, rng = ModelView.of(model), generator(random_state)
    rows = view.model._read_more(X, y, sample_weight, groups, extend=False)[1]
    unit = rows.record if view.schema.has_features else task_keys(rows.codes, rows.shape)
    units, unit = np.unique(unit if rows.groups is None else rows.groups, return_inverse=True)
    if len(units) < 4:
        raise ValueError(f"Two halves need at least 4 distinct records or groups, and the data has {len(units)}.")
    n_free = view.function.rank * (1 + sum(rows.shape) - len(rows.shape))
    if not view.schema.has_features and rows.groups is None and len(units) // 2 < _CELLS_PER_PARAMETER * n_free:
        warn(
            f"Each half has only {len(units) // 2} cells for the {n_free} parameters of these components, so it may "
            "miss a true one. A high score holds, but a low one says little. Read the bands of canonical_factors."
        )

    whole = _comparable_factors(view, view, view.positions(None))
    scores = np.zeros((n_resamples, view.function.rank))
    for resample in trange(n_resamples, unit="resample", disable=not verbose):
        side = rng.permutation(len(units))[unit] % 2
        refits = (_refit(model, rows.take(np.flatnonzero(side == half)), rng) for half in (0, 1))
        halves = [ModelView(refit, refit._response().at_rank(view.function.rank)) for refit in refits]
        one, two = (_comparable_factors(half, view, half.schema.labels) for half in halves)
        agreement = np.pad(_congruence(one, two), (0, 1))  # no match is −1, which finds the padding
        scores[resample] = agreement[_match(whole, one), _match(whole, two)].clip(0, 1)
    axis = {unused_name("resample", view.component_axis): pd.RangeIndex(n_resamples)}
    return view.by_component(scores, axis).rename("stability").assign_attrs(view.share_of_components())


def _refit(model: Any, rows: Observations, rng: np.random.Generator) -> Any:
    """The model's settings on coded rows, so that the features keep their encoding even if a category is absent."""
    refit = clone(getattr(model, "best_estimator_", model))
    settings = refit.get_params()
    refit.set_params(tasks=list(range(len(rows.shape))), random_state=int(rng.integers(2**31)), verbose=False)
    if "C" in settings:  # half of the errors stand against the same penalty
        refit.set_params(C=2 * settings["C"])
    if isinstance(settings.get("init"), list | tuple):  # a shared start would flatter the agreement
        refit.set_params(init="auto")
    if clock := model._schema.clock:
        refit.set_params(time=len(rows.shape) + model._schema.time_column, period=clock.periods(model.period) or None)
    extra = {"groups": rows.groups} if has_fit_parameter(refit, "groups") else {}
    extra |= {} if rows.exposure is None else {"exposure": rows.exposure}
    y = pd.Categorical(rows.y, ordered=True) if getattr(model, "is_ordered_", False) else rows.y
    return refit.fit(np.column_stack([rows.codes, rows.inputs[rows.record]]), y, rows.weight, **extra)


def _comparable_factors(fit: ModelView, full: ModelView, codes: Sequence[Any]) -> list[np.ndarray]:
    """A fit's centred z on the full model's rows, then each Uⁿ over that model's labels, NaN where the fit had none."""
    factors = [np.full((size, fit.function.rank), np.nan) for size in full.schema.shape]
    for factor, rows, own in zip(factors, codes, fit.function.factors, strict=True):
        factor[np.asarray(rows, int)] = own
    return [fit.variation(full.function.reference), *factors]


def _congruence(lefts: list[np.ndarray], rights: list[np.ndarray]) -> np.ndarray:
    """Of each pair of components, (K₁, K₂), over the labels that both fits had. Groups may leave a dimension none."""
    in_both = [~np.isnan(left[:, 0] + right[:, 0]) for left, right in zip(lefts, rights, strict=True)]
    kept = [(mode, rows) for mode, rows in enumerate(in_both) if rows.any()]
    found = congruence(*([sides[mode][rows] for mode, rows in kept] for sides in (lefts, rights)))
    return found if len(kept) == len(lefts) else np.abs(found)  # the dimension that is left out may hold the sign


def _match(whole: list[np.ndarray], half: list[np.ndarray]) -> np.ndarray:
    """The component of `half` that stands for each of `whole`, or −1."""
    partner = np.full(whole[0].shape[1], -1)
    own, theirs = linear_sum_assignment(_congruence(whole, half), maximize=True)
    partner[own] = theirs
    return np.where(whole[0].any(axis=0), partner, -1)
