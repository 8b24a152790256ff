"""A whole fit: a warm-up that learns the kernel and the rank, and then the draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.bayes.basis import Axes
from tlmtl.bayes.blend import Blend
from tlmtl.bayes.chain import Chain
from tlmtl.bayes.design import Design, canonical
from tlmtl.bayes.evidence import StandIn
from tlmtl.bayes.holes import all_hole_noise, measured_hole_noise
from tlmtl.bayes.latent import Features
from tlmtl.bayes.legacy import LegacyPosterior
from tlmtl.bayes.missed import missed_features
from tlmtl.bayes.rank import FIRST_LOOK, FIRST_RANK, NEGLIGIBLE, RankSearch
from tlmtl.bayes.recorder import Draw, posterior_of
from tlmtl.bayes.repeats import Repeats
from tlmtl.bayes.summary import Alignment, summarise
from tlmtl.bayes.units import Units
from tlmtl.bayes.warp import Warp
from tlmtl.core.function import CPFunction
from tlmtl.core.observations import Observations

_STAGES, _MOST_STAGES = 3, 5
_KERNEL_RECORDS, _PILOT_CENTRES = 2500, 256
_PILOT_RECORDS = 15_000  # the warm-up of a larger fit runs on this many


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
        if size < 8000:  # with few rows the noise moves slowly, but a sweep costs next to nothing
            return cls(15, 15, 80 if size > 600 else 200)
        return cls(15, 10, 40) if size < 20_000 else cls(10, 10, 40) if size < 500_000 else cls(10, 4, 16)

    @property
    def total(self) -> int:
        return _STAGES * self.stage + self.settle + self.sample


class Fit(NamedTuple):
    posterior: LegacyPosterior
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
        self.blend = Blend(warp, inputs, len(rows), settings.linear, rng)
        self.hole_noise = np.zeros(inputs.shape[1])
        self.rmse: list[float] = []
        self.ranks: list[int] = []
        self._leftovers: list[float] = []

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
        """Learn the kernel and the rank on few centres and, for large data, on part of the records."""
        rows, pilot_rows, n_inputs = self.scaled, self.scaled, len(self.rows.inputs)
        if is_large := n_inputs > 1.5 * _PILOT_RECORDS:
            pilot_rows = rows.take(np.flatnonzero((self.rng.permutation(n_inputs) < _PILOT_RECORDS)[rows.record]))
        chain, size = self._chain(pilot_rows, None), 2 if is_large else 1
        pilot_centres = min(self.settings.n_landmarks or _PILOT_CENTRES, _PILOT_CENTRES)
        data = self._run_stages(chain, pilot_centres, size)
        n_centres = self.settings.n_landmarks or (500 if 1000 < n_inputs < 8000 else 1000)
        n_fine = n_centres if n_inputs > 4 * n_centres else 0
        self.blend.sharpen(data, chain.design.inputs, 2 * size * _KERNEL_RECORDS, pilot_centres, n_fine)
        weight = data.weight
        if is_large or np.isnan(rows.inputs).any():
            self.hole_noise = measured_hole_noise(chain)
            noisier = 1 + np.isnan(rows.inputs) @ self.hole_noise
            chain = self._chain(replace(rows, weight=rows.weight / noisier[rows.record]), chain)
            totals = np.bincount(chain.design.record, chain.design.weight)
            weight = totals * (data.weight.mean() / totals.mean())
        return chain, self._rebuild(chain, weight, n_centres)

    def _run_stages(self, chain: Chain, n_centres: int, size: int) -> StandIn:
        """Alternate sweeps with updates of the kernel, which take `size` times the usual records and centres."""
        search, n_sweeps = RankSearch(self._most_components(chain.design)), self.schedule.stage
        weight = np.bincount(chain.design.record) / chain.unit**2
        for stage in range(_MOST_STAGES):
            if self.blend.has_focused:
                self.blend.revive(missed_features(chain))
            elif stage >= _STAGES:  # the others are for useless features, which fade slowly
                break
            self._rebuild(chain, weight, n_centres)
            if stage < _STAGES:
                for done in range(0, n_sweeps, 5):
                    self._sweep(chain, min(5, n_sweeps - done))
                    if len(self.rmse) >= FIRST_LOOK:
                        search.adapt(chain, float(np.mean(self._leftovers[-2:])), may_drop=stage == _STAGES - 1)
            else:
                for _ in range(min(n_sweeps, FIRST_LOOK)):
                    chain.sweep()
            data = StandIn.of(*chain.likelihood(), chain.values, chain.shared_spread)
            self.blend.learn(data, chain.design.inputs, size * _KERNEL_RECORDS, size * n_centres)
            weight = data.weight
        return data

    def _sample(self, chain: Chain, axes: Axes) -> LegacyPosterior:
        count, draws = min(self.settings.n_draws, self.schedule.sample), []
        repeats = Repeats(chain.design) if chain.design.repeats else None
        for gap in np.diff(np.arange(count + 1) * self.schedule.sample // count):
            self._sweep(chain, gap)
            draws.append(Draw.of(chain))
            if repeats:
                repeats.follow(chain)
        hole_noise = all_hole_noise(chain, self.hole_noise, self.blend.shares())
        posterior = posterior_of(draws, chain, axes, self.units, hole_noise)
        return repeats.added_to(posterior) if repeats else posterior

    def _chain(self, rows: Observations, pilot: Chain | None) -> Chain:
        design = Design(rows)
        rank = pilot.rank if pilot else min(FIRST_RANK, self._most_components(design))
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


def has_settled(rmse: np.ndarray, unit: float) -> bool:
    """Whether the training error of the sampling sweeps has no trend, or is too small for one to matter."""
    if len(rmse) < 10:
        return False
    first, _, last = np.array_split(rmse, 3)
    change = abs(first.mean() - last.mean())
    return bool(change <= max(0.1 * last.mean(), 3 * last.std(), NEGLIGIBLE * unit))
