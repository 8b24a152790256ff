"""The terms that some rows call for, and the state that a chain starts from."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from tlmtl.bayes import priors
from tlmtl.bayes.design import Columns, Design, Labels
from tlmtl.bayes.scales import Multiplier, Scale
from tlmtl.bayes.state import Factor, Function, State, Term, Times
from tlmtl.core.partition import Partition
from tlmtl.likelihoods import Family, Likelihood, LogisticFamily, Normal, PolyaGamma
from tlmtl.posterior.noise import NoiseTrend
from tlmtl.posterior.tables import GROUP, RECORD

_SHARED_KEYS = 0.9  # with more keys than this share of the rows, a term could hardly be told from the noise
_OTHER_UNITS = 30.0  # times the usual size
# A smaller difference is a tie, or it would pass for a task in tiny units: of its operands, and of the steps of y.
_ROUNDING, _TIED = 1e-12, 1e-3
FACTOR_START = 0.7, 0.5  # the mean and the scale of a new component's rows
OWN_LOADING_START = 0.3
_BARE_START = 0.3, 0.9  # without features, components can differ in their factors alone

Units = dict[Columns, np.ndarray]  # a factor for each label of a dimension, and for each task
AnyTerm = TypeVar("AnyTerm", bound=Term)


def likelihood_of(design: Design, family: Family) -> Likelihood:
    rows = design.rows
    if isinstance(family, LogisticFamily):
        return PolyaGamma(family, rows.y, rows.weight, rows.offset, is_exact=False, n_observed=design.count)
    return Normal(rows.y, design.count)


def initial_state(
    design: Design, likelihood: Likelihood, rank: int, separate: bool, effects: float, rng: np.random.Generator
) -> State:
    """Levels by median polish, units by the same on the sizes of what that leaves, and random factors.

    `separate` allows the tasks' own loadings. Records and groups have effects if they are clearly fewer than the
    share `effects` of the rows.
    """
    response, modes = likelihood.start(), design.modes
    own: list[Columns] = [(mode,) for mode in modes if design.rows.shape[mode] > 1]
    own += _distinct(design, [modes], [(), *own])
    levels, residual = _median_polish(design, own, response)
    units, typical = _units(design, own, residual)
    # Labels' levels may lie any distance apart, so the other terms are measured against what those leave.
    unit = max(typical, 1.5 * float(np.median(np.abs(levels[modes]))) if len(modes) > 1 and modes in own else 0.0)
    each = np.full(rank, typical / np.sqrt(rank))

    def term(made: type[AnyTerm], name: str, columns: Columns, times: Times, size: np.ndarray, top: float) -> AnyTerm:
        partition, tops = design.by(columns), np.full(len(size), top * (1 if times is Times.COMPONENTS else unit))
        return made(name, columns, partition, times, np.zeros((len(partition), len(size))), Scale(size, tops, tops))

    def intercepts(columns: Columns) -> Term:
        size = np.maximum([1.5 * np.median(np.abs(levels[columns]))], 0.3 * typical)
        one = term(Term, "intercept", columns, Times.ONE, size, max(size[0] / unit, 1))
        one.values, one.scale.multipliers = levels[columns][:, None], multipliers(design, columns, units)
        one.scale.multipliers[-1].values /= np.maximum((one.values / one.scale.at_keys(len(one.values))) ** 2 / 9, 1)
        return one

    groups, has_features = [(GROUP,)] * (design.groups is not None), len(design.records) > 1
    records = (RECORD,) if design.groups is None or design.records.lies_within(design.groups) else (RECORD, GROUP)
    shared = _distinct(design, [*groups, records], [()], effects)[::-1]
    visits = _distinct(design, [(RECORD,), *((RECORD, mode) for mode in modes)], [(), *own, *shared], effects)
    functions = [term(Function, "function", (RECORD,), Times.LOADINGS, each, priors.SHARED_TOP)] * has_features
    if has_features and (GROUP,) in shared and not design.by((GROUP,)).lies_within(design.records):
        functions.append(term(Function, "group means", (GROUP,), Times.LOADINGS, 0.3 * each, priors.SHARED_TOP))
    own_loadings = []
    if separate and has_features and len(modes) > 1 and modes in own:
        own_loadings = [
            term(
                Term, "own loadings", modes, Times.COMPONENTS, np.full(rank, OWN_LOADING_START), priors.OWN_LOADING_TOP
            )
        ]
        own_loadings[0].scale.multipliers = multipliers(design, modes, units, np.zeros(rank, int))
    noise = Scale(np.array([(0.7 if has_features else 0.3) * typical]), np.array([priors.NOISE_SCALE]))
    lacking, noise_units = design.missing.any(axis=0), units
    if isinstance(family := likelihood.family, LogisticFamily):
        lacking, noise_units = 0 * lacking, {columns: np.ones(len(unit)) for columns, unit in units.items()}
        noise.values = noise.values if family.learns_dispersion else np.ones(1)
    noise.multipliers = multipliers(design, modes, noise_units, limits=priors.NOISE_SHAPE_LIMITS)
    state = State(
        design,
        likelihood,
        level=float(levels[()][0]),
        factors=[_factor(design, mode, rank, units, rng) for mode in modes],
        constant=term(
            Term, "constant", (), Times.LOADINGS, np.full(rank, 0.6 * unit / np.sqrt(rank)), priors.SHARED_TOP
        ),
        functions=functions,
        effects=[term(Term, "effect", one, Times.LOADINGS, 0.3 * each, priors.RECORD_TOP) for one in shared],
        own=[intercepts(columns) for columns in own],
        own_loadings=own_loadings,
        visits=[
            term(Term, "intercept", one, Times.ONE, np.array([0.3 * typical]), priors.RECORD_TOP) for one in visits
        ],
        noise=noise,
        missing_noise=priors.MISSING_NOISE[0] * lacking,
        task_units=typical * task_units(design, units),
        noise_trend=NoiseTrend.flat(len(lacking)),
    )
    move(state, design, likelihood)
    return state


def move(state: State, design: Design, likelihood: Likelihood) -> None:
    """Put a state on other rows of the same tasks. What belongs to records and groups starts again from zero."""
    state.design, state.likelihood, state.response = design, likelihood, likelihood.start()
    for term in [*state.terms, *state.own_loadings, *(factor.deviations for factor in state.factors)]:
        term.partition = design.by(term.columns)
        if min(term.columns, default=0) < 0:
            term.values = np.zeros((len(term.partition), term.values.shape[1]))
    state.own_features = np.zeros(
        (len(design.records), max((1 + max(t.features) for t in state.own if t.times is Times.OWN_FEATURES), default=0))
    )
    if state.series:
        state.series = replace(state.series)
        state.series.use(design)
    state.resolution = resolution(state)
    state.refresh()
    state.use_noise_trend(state.noise_trend)
    state.weight, state.precision = np.ones(len(design)), likelihood.information(state.mean, state.dispersion())


def multipliers(
    design: Design,
    columns: Columns,
    units: Units,
    block: np.ndarray = np.zeros(1, int),  # noqa: B008
    limits: tuple[float, float] = priors.SHAPE_LIMITS,
) -> list[Multiplier]:
    """For a term that goes by one dimension or by task: one for each of its labels, and one for the task."""
    found = []
    for outer, unit in units.items():
        if set(outer) <= set(columns):
            parts = Partition(np.arange(len(unit))) if outer == columns else Labels(design, outer[0])
            blocks = block * (outer == columns)
            found.append(Multiplier(outer, parts, blocks, np.outer(unit**-2, np.ones(blocks.max() + 1)), limits))
    return found


def task_units(design: Design, units: Units) -> np.ndarray:
    def at_tasks(columns: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        return values[design.task_codes[:, columns[0]]] if columns and columns != design.modes else values

    return np.ones(len(design.tasks)) * math.prod(at_tasks(*item) for item in units.items())


def robust_scale(deviations: np.ndarray) -> float:
    """The root mean square, with the largest twentieth of the deviations that are not zero pulled in."""
    sizes = np.abs(deviations)
    return float(np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.95)) ** 2))) if sizes.any() else 0.0


def _distinct(design: Design, wanted: list[Columns], taken: list[Columns], share: float = 1.0) -> list[Columns]:
    """Those partitions whose keys rows share, and that are not ones taken already under another name."""
    kept: list[Columns] = []
    for columns in wanted:
        one, others = design.by(columns), map(design.by, [*taken, *kept])
        is_new = not any(one.lies_within(other) and other.lies_within(one) for other in others)
        if is_new and np.count_nonzero(one.counts) < share * _SHARED_KEYS * design.count.sum():
            kept.append(columns)
    return kept


def quantiles(partition: Partition, values: np.ndarray, level: float = 0.5) -> np.ndarray:
    found = pd.Series(values).groupby(partition.index).quantile(level)
    return found.reindex(range(len(partition)), fill_value=0.0).to_numpy()


def _median_polish(design: Design, own: list[Columns], values: np.ndarray) -> tuple[Units, np.ndarray]:
    """Tukey's additive fit, and its residuals. A key with one or two rows, which may be outliers, gets nothing."""
    levels, operands, gaps = {}, np.abs(values), _gaps(design, values)
    for columns in [(), *sorted(own, key=lambda columns: len(design.by(columns)))]:
        partition = design.by(columns)
        levels[columns] = quantiles(partition, values) * (partition.counts > 2)
        level = levels[columns][partition.index]
        values, operands = values - level, operands + np.abs(level)
    return levels, np.where(np.abs(values) > np.maximum(_ROUNDING * operands, _TIED * gaps), values, 0)


def _units(design: Design, own: list[Columns], residual: np.ndarray) -> tuple[Units, float]:
    """A factor for each label and task, as far as its residuals' size is beyond chance, and the typical size."""
    units, sizes = {}, np.abs(residual)

    def turn(columns: Columns) -> tuple[bool, float, int]:
        """A dimension with a label in other units goes first, or its rows would set the others' quantiles."""
        found = quantiles(design.by(columns), sizes, 0.7)
        return len(columns) > 1, -max(found.max() / (np.median(found) or np.inf), _OTHER_UNITS), len(found)

    for columns in sorted(own, key=turn):
        partition = design.by(columns)
        found, median = (quantiles(partition, sizes, level) for level in (0.7, 0.5))
        found = np.where(
            (found > _OTHER_UNITS * median) & (median > 0), 1.5 * median, found
        )  # some of its tasks' units
        usable = (found > 0) & (partition.counts > 4)
        logs = np.log(np.where(usable, found, 1))
        logs = (logs - np.median(logs[usable]) if usable.any() else logs) * usable
        units[columns] = np.exp(np.sign(logs) * np.maximum(np.abs(logs) - 2 / np.sqrt(partition.counts + 1), 0))
        sizes = sizes / units[columns][partition.index]
    return units, robust_scale(sizes) or 1e-3


def _factor(design: Design, mode: int, rank: int, units: Units, rng: np.random.Generator) -> Factor:
    """The first component starts as what all labels have in common."""
    partition = design.by((mode,))
    others = FACTOR_START if len(design.records) > 1 else _BARE_START
    mean, size = (np.r_[first, np.full(rank - 1, rest)] for first, rest in zip((1.0, 0.2), others, strict=True))
    unit = units.get((mode,), np.ones(len(partition)))
    rows = unit[:, None] * (mean + size * rng.standard_normal((len(partition), rank)))
    local = multipliers(design, (mode,), {(mode,): np.maximum(unit, 1)}, np.zeros(rank, int))
    scale = Scale(size, np.full(rank, priors.FACTOR_SCALE), None, local)
    return Factor(mean, Term("factor", (mode,), partition, Times.COMPONENTS, rows - mean, scale))


def resolution(state: State) -> np.ndarray:
    """The least sum of squares of each task. None is ever quite exact, nor a series rounded by more than its steps."""
    design, gaps = state.design, _gaps(state.design, state.response)
    if state.series:
        unit = state.series.unit[design.tasks.index]
        variance = np.clip(gaps, 12**0.5 * priors.LEAST_SERIES_NOISE * unit, 2 * unit) ** 2 / 12
    else:
        variance = gaps**2 / 12 + (priors.LEAST_NOISE * state.task_units[design.tasks.index]) ** 2
    return design.tasks.sum(design.count * (variance + 1e-20))


def _gaps(design: Design, y: np.ndarray) -> np.ndarray:
    """A value that many rows share was rounded, to about its distance from the nearest other one. Others get 0."""
    values, value = np.unique(y, return_inverse=True)
    gaps = np.r_[np.inf, np.diff(values), np.inf if len(values) > 1 else 0]
    return np.where(np.bincount(value, design.count) > 2, np.minimum(gaps[1:], gaps[:-1]), 0)[value]
