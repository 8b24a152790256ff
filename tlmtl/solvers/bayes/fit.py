"""A whole fit: a warm-up that learns the kernel and the rank, and then the draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from tlmtl import backend
from tlmtl.solvers.bayes.basis import Axes
from tlmtl.solvers.bayes.blend import Blend
from tlmtl.solvers.bayes.chain import Chain
from tlmtl.solvers.bayes.design import Design, canonical
from tlmtl.solvers.bayes.evidence import StandIn
from tlmtl.solvers.bayes.latent import Features
from tlmtl.solvers.bayes.posterior import Posterior
from tlmtl.solvers.bayes.recorder import Draw, posterior_of
from tlmtl.solvers.bayes.repeats import Repeats
from tlmtl.solvers.bayes.summary import Alignment, summarise
from tlmtl.solvers.bayes.units import Units
from tlmtl.solvers.bayes.warp import Warp
from tlmtl.solvers.function import CPFunction
from tlmtl.solvers.observations import Observations

_FIRST_RANK = 8
_STAGES = 3
_KERNEL_STEPS, _KERNEL_RECORDS, _PILOT_CENTRES = 8, 2500, 256
_PILOT_RECORDS = 15_000  # the warm-up of a larger fit runs on this many
_IN_USE = 0.01  # of the noise variance: a component that explains less has faded
_FIRST_LOOK = 10  # sweeps before the rank is judged
_NEGLIGIBLE = 0.02  # of the targets' spread within tasks: noise too small to care about
_WORTH_GROWING = 0.03  # the fall in the log of the noise that earns more components


@dataclass(frozen=True)
class Settings:
    linear: bool
    max_rank: int
    n_landmarks: int | None  # None chooses by the size of the data, as for n_sweeps
    n_sweeps: int | None
    n_draws: int
    scale: bool


class Schedule(NamedTuple):
    """Numbers of sweeps."""

    stage: int  # before each update of the kernel
    settle: int  # after the last
    sample: int

    @classmethod
    def of(cls, n_sweeps: int | None, n_rows: int, n_records: int) -> Schedule:
        if n_sweeps is not None:
            stage = max(n_sweeps // 9, 1)
            return cls(stage, stage, max(n_sweeps - (_STAGES + 1) * stage, 1))
        size = n_rows + 3 * n_records
        if size < 8000:
            return cls(15, 15, 80)
        return cls(15, 10, 40) if size < 20_000 else cls(10, 10, 40) if size < 500_000 else cls(10, 4, 16)

    @property
    def total(self) -> int:
        return _STAGES * self.stage + self.settle + self.sample


class Fit(NamedTuple):
    posterior: Posterior
    function: CPFunction
    alignment: Alignment
    rmse: list[float]  # of each sweep's draw on the training rows, in a typical label's units
    ranks: list[int]
    settled: bool


class Fitter:
    """Runs the sampler on some rows. `on_sweep` is called `schedule.total` times."""

    def __init__(self, rows: Observations, settings: Settings, rng: np.random.Generator) -> None:
        self.settings, self.rng = settings, rng
        self.rows = rows = canonical(rows)
        self.units = Units.of(rows.y, rows.codes, rows.shape, by_label=settings.scale)
        self.scaled = replace(rows, y=self.units.apply(rows.y, rows.codes))
        self.schedule = Schedule.of(settings.n_sweeps, len(rows), len(rows.inputs))
        inputs = rows.inputs[np.argsort(np.unique(rows.record, return_index=True)[1])]  # in the rows' order
        warp = Warp.of(inputs[:: 1 + len(inputs) // 100_000], standardise=settings.scale, compress=not settings.linear)
        self.blend = Blend(warp, inputs, settings.linear, rng)
        self.hole_noise = np.zeros(inputs.shape[1])
        self.rmse: list[float] = []
        self.ranks: list[int] = []
        self._leftovers: list[float] = []
        self._noise_before_growth = np.inf

    def run(self, on_sweep: Callable[[], object] = lambda: None) -> Fit:
        self._on_sweep, schedule = on_sweep, self.schedule
        with backend.threads_for(len(self.rows.inputs) * 125):
            chain, axes = self._warm_up()
            self._sweep(chain, schedule.settle // 2)
            chain.tamer.patience = 1.0  # what is still wild was no real effect
            self._sweep(chain, schedule.settle - schedule.settle // 2)
            posterior, design = self._sample(chain, axes), chain.design
            function, alignment = summarise(
                posterior, self.rows, design.task_codes, design.task_rows, self.settings.linear
            )
        # Either error alone may drift while the kernel and the records' effects trade what they explain.
        traces = (np.array(trace[-schedule.sample :]) for trace in (self.rmse, self._leftovers))
        settled = any(has_settled(trace, chain.unit) for trace in traces)
        rmse = [value * function.target_spread for value in self.rmse]
        return Fit(posterior, function, alignment, rmse, self.ranks, settled)

    def _warm_up(self) -> tuple[Chain, Axes]:
        """Alternate sweeps with updates of the kernel, on few centres and, for large data, on part of the records."""
        rows, n_inputs = self.scaled, len(self.rows.inputs)
        if is_large := n_inputs > 1.5 * _PILOT_RECORDS:
            rows = rows.take(np.flatnonzero((self.rng.permutation(n_inputs) < _PILOT_RECORDS)[rows.record]))
        chain = self._chain(rows, None)
        pilot_centres = min(self.settings.n_landmarks or _PILOT_CENTRES, _PILOT_CENTRES)
        weight = np.bincount(chain.design.record) / chain.unit**2
        for _ in range(_STAGES):
            self._rebuild(chain, weight, pilot_centres)
            for done in range(0, self.schedule.stage, 5):
                self._sweep(chain, min(5, self.schedule.stage - done))
                if len(self.rmse) >= _FIRST_LOOK:
                    self._adapt_rank(chain)
            data = self._stand_in(chain)
            size = 2 if is_large else 1
            self.blend.learn(data, chain.design.inputs, size * _KERNEL_RECORDS, size * pilot_centres, _KERNEL_STEPS)
            weight = data.weight
        n_centres = self.settings.n_landmarks or (500 if 1000 < n_inputs < 8000 else 1000)
        n_fine = n_centres if n_inputs > 4 * n_centres else 0
        self.blend.sharpen(data, chain.design.inputs, 2 * size * _KERNEL_RECORDS, pilot_centres, n_fine)
        if is_large or np.isnan(rows.inputs).any():
            chain = self._chain(self._with_hole_weights(chain), chain)
            totals = np.bincount(chain.design.record, chain.design.weight)
            weight = totals * (data.weight.mean() / totals.mean())
        return chain, self._rebuild(chain, weight, n_centres)

    def _sample(self, chain: Chain, axes: Axes) -> Posterior:
        count, draws = min(self.settings.n_draws, self.schedule.sample), []
        repeats = Repeats(chain.design) if chain.design.repeats else None
        for gap in np.diff(np.arange(count + 1) * self.schedule.sample // count):
            self._sweep(chain, gap)
            draws.append(Draw.of(chain))
            if repeats:
                repeats.follow(chain)
        posterior = posterior_of(draws, chain, axes, self.units, self._all_hole_noise(chain))
        return repeats.added_to(posterior) if repeats else posterior

    def _chain(self, rows: Observations, pilot: Chain | None) -> Chain:
        design = Design(rows)
        rank = pilot.rank if pilot else min(_FIRST_RANK, self._most_components(design))
        gaps = np.diff(np.unique(self.rows.y[:100_000]))
        resolution = (gaps.min() if len(gaps) else 0.0) / self.units.at(design.task_codes)[1]
        chain = Chain(design, rank, resolution, self.rng)
        if pilot:
            chain.continue_from(pilot)
        return chain

    def _most_components(self, design: Design) -> int:
        return min(self.settings.max_rank, int(np.count_nonzero(design.task_rows)))

    def _rebuild(self, chain: Chain, weight: np.ndarray, n_centres: int) -> Axes:
        design = chain.design
        axes = self.blend.axes(design.inputs, weight, n_centres)
        n_elements = design.n_records * len(axes.constant)
        backend.require_memory(4 * n_elements, f"The features of {design.n_records:,} records", "Lower n_landmarks.")
        chain.use(Features(axes.matrix(design.inputs, Features.dtype_for(n_elements)), weight, design.groups))
        return axes

    def _sweep(self, chain: Chain, count: int) -> None:
        for _ in range(count):
            chain.sweep()
            self.rmse.append(chain.rmse)
            self._leftovers.append(chain.leftover)
            self.ranks.append(chain.rank)
            self._on_sweep()

    def _stand_in(self, chain: Chain) -> StandIn:
        return StandIn.of(*chain.likelihood(), chain.values, chain.shared_spread)

    def _adapt_rank(self, chain: Chain) -> None:
        """Add components while all are in use and the last ones paid; drop the faded, but for two spares."""
        n_used, room = np.count_nonzero(chain.activity > _IN_USE), self._most_components(chain.design) - chain.rank
        noise = float(np.log(np.mean(self._leftovers[-2:]) + 1e-300))
        matters = chain.leftover > _NEGLIGIBLE * chain.unit
        if room and matters and len(self.rmse) <= _FIRST_LOOK and _is_crowded(chain.activity):
            # Too few components serve some tasks and call the rest noise, and later ones do not undo that.
            chain.restart(chain.rank + room)
            for _ in range(_FIRST_LOOK):
                chain.sweep()
            return
        if n_used == chain.rank and room and matters and noise < self._noise_before_growth - _WORTH_GROWING:
            self._noise_before_growth = noise
            chain.resize(np.arange(chain.rank), min(room, max(chain.rank // 2, 2)))
            return
        if np.isfinite(self._noise_before_growth):
            self._noise_before_growth = -np.inf
        if n_used + 2 < chain.rank and len(self.rmse) > 2 * self.schedule.stage:
            chain.resize(np.sort(np.argsort(-chain.activity)[: n_used + 2]), 0)

    def _with_hole_weights(self, pilot: Chain) -> Observations:
        """Regress the squared errors on which features are missing, and weigh each row down by its extra noise."""
        design, rows = pilot.design, self.scaled
        holes = np.isnan(design.inputs)
        if not len(flagged := np.flatnonzero(holes.any(axis=0))):
            return rows
        errors = pilot.y - design.fitted(pilot.values, pilot.table) - pilot.offsets.task_values()[design.task]
        squares = np.bincount(design.record, errors**2 * pilot.noise.precision[design.task] * design.weight)
        terms = np.column_stack([holes[:, flagged], np.ones(len(holes))])
        parts = scipy.optimize.nnls(terms, squares / np.bincount(design.record))[0]
        self.hole_noise[flagged] = parts[:-1] / max(parts[-1], 0.02 * parts.sum(), 1e-300)
        return replace(rows, weight=rows.weight / (1 + np.isnan(rows.inputs) @ self.hole_noise)[rows.record])

    def _all_hole_noise(self, chain: Chain) -> np.ndarray:
        """A feature that was never missing in training takes its share of the signal with it."""
        design = chain.design
        strength = chain.noise.precision * (chain.table**2 @ chain.values.var(axis=0))
        guess = self.blend.shares()[: len(self.hole_noise)] * np.average(strength, weights=design.task_rows)
        return np.where(np.isnan(design.inputs).any(axis=0), self.hole_noise, guess)


def _is_crowded(activity: np.ndarray) -> bool:
    """Whether even the weakest component is strong, or about as strong as the rest: a sign of many more to come."""
    return bool(activity.min() > np.clip(0.4 * np.median(activity), 0.05, 0.24))


def has_settled(rmse: np.ndarray, unit: float) -> bool:
    """Whether the training error of the sampling sweeps has no trend, or is too small for one to matter."""
    if len(rmse) < 10:
        return False
    first, _, last = np.array_split(rmse, 3)
    change = abs(first.mean() - last.mean())
    return bool(change <= max(0.1 * last.mean(), 3 * last.std(), _NEGLIGIBLE * unit))
