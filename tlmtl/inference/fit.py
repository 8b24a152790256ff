"""A whole fit: the start, which learns the kernel and the rank, and then sweeps until nothing moves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.inference import tuning
from tlmtl.inference.ascent import ascent
from tlmtl.inference.convergence import Progress, converge, least_gain, probes_of
from tlmtl.inference.learning import learn_kernel
from tlmtl.inference.passes import Pass
from tlmtl.inference.pilot import sample
from tlmtl.inference.plan import PlanOptions
from tlmtl.inference.pseudo_rows import PseudoRows
from tlmtl.inference.record import posterior_of
from tlmtl.inference.sampling import Training
from tlmtl.inference.start import add_components
from tlmtl.inference.state import State
from tlmtl.kernels.cycles import cycles_of
from tlmtl.kernels.principal import most_axes
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import FAMILIES, Family, LinkFamily
from tlmtl.model.design import Design, in_order_of_values, with_labels_in_order
from tlmtl.model.kernel import AdditiveKernel
from tlmtl.model.repeats import discounted, repeats_targets, with_runs
from tlmtl.model.series import Series, Timing
from tlmtl.model.units import in_like_units, robust_scale
from tlmtl.model.variances import log_bayes_factors
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import TIME, Table

RunAll = Callable[[Any, list[Any]], Iterable[Any]]  # like `map`, and perhaps in other processes


class Settings(NamedTuple):
    linear: bool
    max_rank: int
    n_landmarks: int | None  # None chooses by the size of the data
    n_sweeps: int | None  # None is as many as it takes
    n_draws: int
    scale: bool
    separate: bool
    n_starts: int
    likelihood: str = "normal"
    rows_per_observation: int = 1  # one for each class, where classes are a dimension
    timing: Timing | None = None


class Fitter:
    """`on_sweep` is called for every sweep of the first start."""

    _at_noise_trend: Posterior | None = None  # when that was last learned, if the summed rows had a part in it

    def __init__(
        self,
        training: Training,
        settings: Settings,
        on_sweep: Callable[[], object] = tuple,
        family: LinkFamily | None = None,
    ) -> None:
        made = type(family) if family else FAMILIES.get(settings.likelihood)
        self.settings, self._on_sweep, timing = settings, on_sweep, settings.timing
        rows, count = in_order_of_values(*training.held.counted(made or Family))
        self._weight_unit = float(rows.weight.sum() / training.held.rows.weight.sum())
        self._pseudo = PseudoRows(training.rest, rows, self._pass_of) if training.rest else None
        self.sampling_weight = self._pseudo.sampling_weight if self._pseudo else np.ones(len(rows))
        self.rows = rows  # with the caller's codes, which the designs and the probes do not have
        rows, self.old_codes = with_labels_in_order(rows)
        largest = training.rest.largest_y if training.rest else rows.y.max()  # the held rows may lack that class
        self._family = family or (made.for_targets(np.r_[rows.y, largest], np.r_[rows.weight, 0]) if made else Family())
        self._time = TimeBasis.of(rows.inputs, timing.column, timing.step, timing.periods) if timing else None
        cycles = cycles_of(self._time, timing.has_calendar) if self._time and timing else ()
        design = Design(rows, count, self._time, cycles)
        self._units: tuple[Table, ...] = ()
        self._origin, self._scale = 0.0, 1.0
        if not made:
            design, self._units = in_like_units(design)
            self._origin = float(np.quantile(y := design.rows.y, 0.5, method="lower"))
            self._scale = robust_scale(y - self._origin) or abs(self._origin) or 1.0
            design = design.with_rows(replace(design.rows, y=(y - self._origin) / self._scale))
        self.whole, self._repeats = design, not (made or self._pseudo) and repeats_targets(design)
        self.design = discounted(design) if self._repeats else design
        self.kernel = AdditiveKernel(rows.inputs, len(design), settings.linear, settings.scale, self._time)
        n_records = int(len(design.records) * self.sampling_weight.mean())
        self._n_centres = settings.n_landmarks or _default_centres(n_records)
        self._options = PlanOptions(self._n_centres, (not self._repeats) / settings.rows_per_observation)
        self._options = self._few_centres(1) if self._pseudo else self._options  # until the sums come in
        self._most = min(settings.max_rank, len(design.tasks) * (len(design.tasks) > 1))
        self.probes = probes_of(self.design, self._time)
        self._require_room(min(tuning.NEW_COMPONENTS, self._most))

    def converged(self, run_all: RunAll = map) -> list[tuple[State, Progress]]:
        """Of each start."""
        for_sweeps = backend.Placement.current()
        with backend.for_changing_shapes().in_this_thread(), backend.threads_for(125 * len(self.design.records)):
            state, progress = self._started(), None
            if self._pseudo:
                state, progress = self._with_sums(state, self._pseudo)
            others = [(_copied(state), start) for start in range(1, self.settings.n_starts)]
            with for_sweeps.in_this_thread():
                first = state, progress or converge(state, self.probes, self.settings.n_sweeps, self._on_sweep)
                worker = copy.copy(self)
                worker._on_sweep, worker._pseudo = tuple, None  # another process cannot call back, or reach the rows
                return [first, *(run_all(worker._restarted, others) if others else [])]

    def run(self, rng: np.random.Generator, run_all: RunAll = map) -> tuple[Posterior, list[Progress]]:
        """The pooled posterior in the units of y, and how each start went."""
        states = self.converged(run_all)
        with backend.for_changing_shapes().in_this_thread(), backend.threads_for(125 * len(self.whole.records)):
            n_draws = max(-(-self.settings.n_draws // len(states)), 2)
            starts = [(one, self._pseudo.leftovers(one) if self._pseudo else None) for one, _ in states]
            posterior = Posterior.pooled([posterior_of(one, n_draws, rng, len(states) > 1, of) for one, of in starts])
            posterior = with_runs(posterior, self.whole) if self._repeats else posterior
            posterior = self._with_noise_of_gaps(posterior, states[0][0])
        posterior = posterior.in_units(self._origin, self._scale, self._units).recoded(self.old_codes)
        return posterior, [progress for _, progress in states]

    def _started(self) -> State:
        """Learn the kernel and the rank on few centres and, for large data, on a pilot sample of the rows."""
        state = State(pilot := self._pilot(), self._family, self._series(pilot))
        learns = len(state.design.records) > 1 and bool(self.kernel.shares().any())
        state.use(self.kernel, self._few_centres(0))
        self._round(state, tuning.CHECK_SWEEPS)
        if learns:
            learn_kernel(state, self.kernel, 0)
            state.use(self.kernel, self._few_centres(1), state)
            state.sweep()
        if self.settings.separate:
            state.add_slopes()
        all_survive = self._grow(state)
        if state.restart_effects():
            self._round(state)
        all_survive &= not self._prune(state)
        if learns:
            state.sweep()
            learn_kernel(state, self.kernel, 1)
            state.use(self.kernel, self._options if state.design is self.design else self._few_centres(1), state)
        self._round(state)
        all_survive &= not self._prune(state)
        state = self._at_best_rank(state) if all_survive else state
        self._round(state, tuning.CHECK_SWEEPS)
        while self._prune(state):
            self._round(state, tuning.CHECK_SWEEPS)
        faded = [name for name, one in state.named_variances().items() if self._has_faded(state, name, one)]
        state.drop(faded)
        self._options = self._options._replace(without=faded)
        while len(state.design) < len(self.design):
            state, learns = self._on_more_rows(state, learns), False
        return state

    def _with_sums(self, held: State, pseudo: PseudoRows) -> tuple[State, Progress]:
        state = pseudo.added_to(held, self.kernel, self._options._replace(n_centres=self._n_centres))
        held.release()
        self._round(state)

        def settle() -> Progress:
            self._round(state, 2)
            if self.settings.separate and state.add_slopes():
                self._round(state, tuning.CHECK_SWEEPS)
            if state.learns_noise:
                if not self.settings.separate:
                    self._grow_further(state)
                    self._round(state, 2)  # the noise's trend must be learned at the mean that the passes are given
                self._at_noise_trend = posterior_of(state)
            return converge(state, self.probes, self.settings.n_sweeps, self._on_sweep)

        return state, pseudo.converge(state, self.probes, settle, self.settings.n_sweeps or tuning.MAX_PASSES)

    def _pass_of(self, state: State) -> Pass:
        posterior = posterior_of(state).in_units(self._origin, self._scale, self._units)
        new_codes = list(map(np.argsort, self.old_codes))
        return Pass.of(posterior, self._at_noise_trend, state.likelihood, self._weight_unit, new_codes)

    def _few_centres(self, stage: int) -> PlanOptions:
        return self._options._replace(n_centres=min(self._options.n_centres, tuning.PILOT_CENTRES[stage]))

    def _at_best_rank(self, state: State) -> State:
        """Add components while all of them survive and the objective rises."""
        all_survive = True
        while all_survive and state.components.loadings.rank < self._most:
            objective, larger = next(ascent(state, self._on_sweep)), _copied(state)
            all_survive = self._grow(larger, adapt=False) & (not self._prune(larger))
            before, reached = larger.measured.objective, self._round(larger, adapt=False)
            while 0 <= objective - reached < reached - before:  # at this pace it catches up in one more round
                before, reached = reached, self._round(larger, adapt=False)
            if reached <= objective:
                break
            state = larger
        return state

    def _on_more_rows(self, pilot: State, learns_kernel: bool) -> State:
        """The next stage. The variances settle on ever more rows, so that most sweeps are over few."""
        self._require_room(pilot.components.loadings.rank)
        share = len(pilot.design) / len(self.design)
        design = self._part(np.sqrt(share) if share < tuning.PILOT_GROWTH**-2 else 1)
        state = pilot.on(design, self._series(design))
        state.use(self.kernel, self._few_centres(1) if learns_kernel else self._options, pilot)
        pilot.release()
        if learns_kernel:  # among more inputs, shorter ranges show
            self._round(state, 2, adapt=False)
            learn_kernel(state, self.kernel, 2)
            state.use(self.kernel, self._options, state)
        for n_sweeps in (2,) if state.design is self.design else (2, tuning.ROUND_SWEEPS, tuning.CHECK_SWEEPS):
            self._round(state, n_sweeps)
        if (
            self.settings.separate and state.add_slopes() | state.restart_slopes()
        ):  # the pilot may have lacked those tasks
            self._round(state, tuning.CHECK_SWEEPS)
        if not (self.settings.separate or self._pseudo) and state.design is self.design:
            self._grow_further(state)
        return state

    def _grow_further(self, state: State) -> None:
        """Own slopes take up what a sample was too small to show. Where none are allowed, components must."""
        is_open = True
        while is_open and state.components.loadings.rank < self._most:
            count = max(tuning.NEW_COMPONENTS, state.components.loadings.rank)
            what = f"A trial of {count} more components on {len(state.design):,} rows"
            backend.require_memory(tuning.BYTES_PER_COMPONENT * count * len(state.design), what, "Lower max_rank.")
            is_open = self._grow(state, adapt=False)
            while self._prune(state):
                is_open = False
                self._round(state, tuning.CHECK_SWEEPS, adapt=False)

    def _restarted(self, job: tuple[State, int]) -> tuple[State, Progress]:
        """The first start's kernel, terms and rank, with other components."""
        state, start = job
        with backend.threads_for(125 * len(state.design.records)):
            if rank := state.components.loadings.rank:
                state.components.choose(np.zeros(0, int), {}, 1.0)
                self._round(state, tuning.CHECK_SWEEPS, adapt=False)
                self._grow(state, rank, np.random.default_rng(start), adapt=False)
            return state, converge(state, self.probes, self.settings.n_sweeps, tuple)

    def _series(self, design: Design) -> Series | None:
        return Series(design, self._time, self._family) if self._time else None

    def _round(self, state: State, n_sweeps: int = 0, adapt: bool = True) -> float:
        objective = -np.inf
        for found in islice(ascent(state, self._on_sweep), n_sweeps or tuning.ROUND_SWEEPS):
            gain, objective = found - objective, found
            if gain < least_gain(state):
                break
        if adapt:
            state.adapt()
        return objective

    def _grow(self, state: State, count: int = 0, rng: np.random.Generator | None = None, adapt: bool = True) -> bool:
        """Add components and let them settle. Returns whether the rank has risen."""
        rank = state.components.loadings.rank
        if count := count or min(max(tuning.NEW_COMPONENTS, rank), self._most - rank):
            add_components(state, count, rng)
            for index in range(tuning.ANNEALING_SWEEPS):
                self._on_sweep()
                anneals = state.noise.is_normal and not state.series
                state.sweep(tuning.START_TEMPERATURE ** (1 - index / tuning.ANNEALING_SWEEPS) if anneals else 1.0)
                if state.noise.is_normal:
                    state.update_likelihood()
                if index and not (state.components.log_bayes_factors()[rank:] > 0).any():
                    self._prune(state)
                    break
        self._round(state, adapt=adapt)
        return state.components.loadings.rank > rank

    def _prune(self, state: State) -> bool:
        """Drop the components that have died. Returns whether there were any."""
        is_alive = state.components.log_bayes_factors() > 0 if state.components.loadings.rank else np.ones(0, bool)
        if not is_alive.all():
            state.components.choose(np.flatnonzero(is_alive), {}, 1.0)
        return not is_alive.all()

    def _has_faded(self, state: State, name: tuple[str, tuple[int, ...]], variances: Any) -> bool:
        is_optional = name[0].split()[0] in ("slopes", "effect", "cohorts") or (
            min(name[1], default=0) < 0 and name != ("shock", (TIME,))
        )
        evidence = state.measured.evidence.get(variances)
        return is_optional and evidence is not None and log_bayes_factors(*evidence).sum() < 0

    def _with_noise_of_gaps(self, posterior: Posterior, state: State) -> Posterior:
        """A feature that was never missing in training takes its share of the signal with it."""
        noise, rows = posterior.noise, self.design.rows.take(some := self.design.spaced(1000))
        batch = posterior.centre.batch(rows.inputs, rows.record, rows.codes, None)
        part = np.sum(batch.project(posterior.centre.cp.coefficients) * posterior.centre.loading(batch.keys), axis=2)
        signal = np.mean(state.precision[some, None] * part**2) * bool(len(noise.missing))
        missing = np.where(noise.missing > 0, noise.missing, signal * self.kernel.shares()[: len(noise.missing)])
        return replace(posterior, noise=replace(noise, missing=missing))

    def _pilot(self) -> Design:
        """With enough observations for each label's factors."""
        design, of_series = self.design, tuning.PILOT_SERIES * bool(self._time) / len(self.design.tasks)
        n_rows = max(tuning.PILOT_ROWS, tuning.PILOT_ROWS_PER_LABEL * sum(design.rows.shape))
        return self._part(max(n_rows / len(design), of_series) * self.settings.rows_per_observation)

    def _part(self, share: float) -> Design:
        return sample(self.design, share, bool(self._time), self.settings.rows_per_observation > 1)

    def _require_room(self, rank: int) -> None:
        design, kernel = self.design, self.kernel
        n_axes = len(kernel.explicit_variances()) + self._options.n_centres * kernel.is_curved
        of_rows = len(design) * (tuning.BYTES_PER_ROW + tuning.BYTES_PER_TIME * bool(self._time))
        of_rows += len(design) * tuning.BYTES_PER_COMPONENT * rank
        of_tasks = 32 * len(design.tasks) * rank**2
        backend.require_memory(
            4 * len(design.records) * min(n_axes, most_axes(len(design.records))) + of_rows + of_tasks,
            f"A fit of {len(design):,} rows at rank {rank}",
            "Fit on a sample of the rows, lower max_rank or n_landmarks, or name fewer or coarser tasks.",
        )


def _default_centres(n_records: int) -> int:
    """Few inputs can all be centres. Very many resolve a finer function, and then the basis limits the accuracy."""
    return 500 if 1000 < n_records < 8000 else int(np.clip(n_records // 100, 1000, 2000))


def _copied(state: State) -> State:
    """It shares what no sweep changes."""
    design, plan = state.design, state.plan
    shared = design, design.observed, state.series, plan.pool, plan.resident_pool, plan.features, plan.map
    return copy.deepcopy(state, {id(one): one for one in shared})
