"""The terms that some rows call for, each with its prior."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tlmtl.model import priors
from tlmtl.model.design import Columns, Design
from tlmtl.model.series import Series, jump_variances
from tlmtl.model.variances import Variances
from tlmtl.posterior.tables import GROUP, RECORD, TIME

_SHARED_KEYS = 0.9  # with more keys than this share of the rows, a term could hardly be told from the noise
_COHORT_AXES, _COHORT_STEPS = 6, 30
_START, _SLOPE_START = 0.1, 1e-3  # variances, over the global scale


@dataclass(eq=False)
class OwnTerm:
    """Coefficients (J, W) for each key, of some columns of the pool of regressors."""

    kind: str
    columns: Columns
    regressors: np.ndarray  # (W,)
    variances: Variances

    @property
    def name(self) -> tuple[str, Columns]:
        return self.kind, self.columns


class SharedKeys(NamedTuple):
    shocks: list[Columns]  # the times and the positions in cycles, each also by label
    latent: list[Columns]  # the records and the groups, which have an effect on each component
    plain: list[Columns]  # the labels within a record


def own_keys(design: Design, has_time: bool) -> tuple[list[Columns], list[Columns]]:
    """The dimensions and the task, which have all own terms; and the pairs of dimensions, which have intercepts."""
    dims: list[Columns] = [(mode,) for mode in design.by_size(design.modes) if design.rows.shape[mode] > 1]
    whole = dims + _distinct(design, [design.modes], [(), *dims], np.inf if has_time else 1.0)
    pairs = [tuple(sorted(first + second)) for first, second in combinations(dims, 2)]
    return whole, _distinct(design, pairs, [(), *whole])


def shared_keys(design: Design, own: list[Columns], share: float, has_time: bool) -> SharedKeys:
    """They count only if they are clearly fewer than this share of the rows."""
    modes = design.by_size(design.modes)
    times = [(time, *label) for time in (TIME, *design.cycles) for label in ((), *((mode,) for mode in modes))]
    shocks = _distinct(design, times * has_time, [()], share)
    records = (RECORD,) if design.groups is None or design.records.lies_within(design.groups) else (RECORD, GROUP)
    latent = _distinct(design, [(GROUP,)] * (design.groups is not None) + [records], [(), *shocks], share)
    record_labels = [(RECORD,), *((RECORD, mode) for mode in modes)]
    record_labels = [one for one in record_labels if not any(_is_nearly(design, one, finer) for finer in latent)]
    return SharedKeys(shocks, latent, _distinct(design, record_labels, [(), *own, *shocks, *latent], share))


def by_labels(design: Design, columns: Columns) -> dict[Hashable, np.ndarray]:
    """Multipliers for each key of some labels, and for each of those labels, as (J, 1)."""
    labels = [(mode,) for mode in design.by_size(column for column in columns if column >= 0)]
    return {
        one: design.parents(columns, one)[:, None]
        for one in [*labels, *[columns] * (len(columns) > len(labels) or len(labels) > 1)]
    }


def fixed(kind: str, regressor: int) -> OwnTerm:
    return OwnTerm(kind, (), np.array([regressor]), Variances(priors.LEVEL_VARIANCE, prior_df=0))


def intercept_variances(design: Design, columns: Columns) -> Variances:
    return Variances(_START, priors.WEAK_PRIOR_DF, multipliers=by_labels(design, columns))


def shared_variances(design: Design, columns: Columns, width: int, start: float) -> Variances:
    """Of what a record's or a group's rows share. If each has one label, such as a rater, that label has a say."""
    modes = [mode for mode in design.by_size(design.modes) if design.by(columns).lies_within(design.by((mode,)))]
    multipliers: dict[Hashable, np.ndarray] = {(mode,): design.parents(columns, (mode,))[:, None] for mode in modes}
    return Variances(np.full(width, start), priors.WEAK_PRIOR_DF, multipliers=multipliers if columns else None)


def slopes(design: Design, columns: Columns, regressors: np.ndarray, features: np.ndarray) -> OwnTerm:
    """A feature may matter more than others, and more to one key than to the rest."""
    feature, key = np.unique(features, return_inverse=True)[1][None], np.arange(len(design.by(columns)))[:, None]
    multipliers = by_labels(design, columns) | {"feature": feature}
    if feature.any():
        multipliers["feature of a key"] = key * (feature.max() + 1) + feature
    variances = Variances(_SLOPE_START, priors.PRIOR_DF, base=0 * feature[0], multipliers=multipliers)
    return OwnTerm("slopes", columns, regressors, variances)


def of_labels(kind: str, columns: Columns, regressors: np.ndarray, prior_df: float) -> OwnTerm:
    """All rows share its coefficients, and its regressors describe the keys of `columns`, as their mean features do."""
    return OwnTerm(f"{kind} {columns[0]}", (), regressors, Variances(_START, prior_df, base=0 * regressors))


def cohorts(design: Design, mode: int) -> np.ndarray:
    """Scores (J, ·) that tell apart sets of labels which meet different labels of the other dimensions.

    Varieties that enter a trial together meet the same years. Were they taken to be alike on average, the years would
    get their gain. The scores are the axes of a correspondence analysis, as far as those keep most of their variance.
    """
    labels = design.by((mode,))
    others = [design.by((other,)) for other in design.modes if other != mode]
    others = [one for one in others if not (one.lies_within(labels) or labels.lies_within(one))]
    found, root = [np.zeros((len(labels), 0))], np.sqrt(np.maximum(labels.counts, 1) / len(design))[:, None]
    for other in others:
        table = labels.members @ other.members.T / len(design)
        scale = len(design) / np.maximum(other.counts, 1)[:, None]
        axes = np.cos(np.outer(labels.first + 1, 1 + np.arange(min(2 * _COHORT_AXES, len(labels)))))
        for _ in range(_COHORT_STEPS):
            axes = np.linalg.qr(axes)[0]
            before, axes = axes, table @ (scale * (table.T @ (axes / root))) / root - root * (root.T @ axes)
        kept, rotation = np.linalg.eigh(before.T @ axes)
        weights = np.maximum(2 * kept - 1, 0)[-_COHORT_AXES:]
        found.append((before @ rotation[:, -_COHORT_AXES:] / root * weights)[:, weights > 0])
    return np.hstack(found)


def of_time(design: Design, series: Series, columns: Columns, regressors: np.ndarray, parts: np.ndarray) -> OwnTerm:
    """Each function has a multiplier, so that a level may jump, a trend may turn, and one harmonic may stand out."""
    kinds, base = np.unique(parts, return_inverse=True)
    prior_df = np.array([priors.TIME_PRIOR_DF[series.basis.parts[one].name] for one in kinds])
    start = np.full(len(kinds), _START * series.variation)
    multipliers = by_labels(design, columns) | {"function": np.arange(len(base))[None]}
    variances = Variances(start, prior_df, series.variation, base, multipliers)
    return OwnTerm("time", columns, regressors, variances)


def shock_variances(design: Design, series: Series, columns: Columns) -> Variances:
    """Those of all series start large, or the smooth terms would bend to an event first, and stay bent."""
    start = series.variation if len(columns) == 1 else _START
    return Variances(start, priors.WEAK_PRIOR_DF, series.variation, multipliers=by_labels(design, columns))


def walk_variances(design: Design, series: Series) -> Variances:
    """Of a step from each point, in squared units, (P, 1). At first the walks may take every jump."""
    task = series.points.series
    multipliers = {name: index[task] for name, index in by_labels(design, design.modes).items()}
    variances = Variances(1.0, priors.PRIOR_DF, multipliers=multipliers | {"step": np.arange(len(task))[:, None]})
    if "step" in variances.multipliers:
        steps = variances.multipliers["step"]
        steps.shape, steps.logs = (
            priors.STEP_SHAPE,
            np.log1p(jump_variances(series.points, series.medians, series.unit)),
        )
    return variances


def _is_nearly(design: Design, columns: Columns, finer: Columns) -> bool:
    """Whether a partition merges so few keys of a finer one that their terms could hardly be told apart."""
    keys = design.by(columns)
    return design.by(finer).lies_within(keys) and len(keys) > _SHARED_KEYS * len(design.by(finer))


def _distinct(design: Design, wanted: list[Columns], taken: list[Columns], share: float = 1.0) -> list[Columns]:
    """Those partitions whose keys rows share, and that are not ones taken already under another name."""
    kept: list[Columns] = []
    for columns in wanted:
        is_shared = np.count_nonzero(design.by(columns).counts) < share * _SHARED_KEYS * design.count.sum()
        if is_shared and not any(design.are_alike(columns, other) for other in [*taken, *kept]):
            kept.append(columns)
    return kept
