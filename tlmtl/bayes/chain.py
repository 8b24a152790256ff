"""One Markov chain: a warm-up that learns the kernel and the rank, and then the draws."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl.bayes import priors
from tlmtl.bayes.conditionals.noise import learn_noise_trend
from tlmtl.bayes.control import Score
from tlmtl.bayes.design import Design
from tlmtl.bayes.diagnostics import Monitor
from tlmtl.bayes.kernel import AdditiveKernel
from tlmtl.bayes.learning import Effort, learn_kernel
from tlmtl.bayes.memory import require_room
from tlmtl.bayes.recorder import Draw, Inputs, shifted
from tlmtl.bayes.scales import Scale
from tlmtl.bayes.schedule import EXTRA_ROUND, LARGE, ROUNDS, Schedule, is_improving
from tlmtl.bayes.series import Timing, add_series_terms
from tlmtl.bayes.start import OWN_LOADING_START, AnyTerm, initial_state, likelihood_of, move, multipliers
from tlmtl.bayes.state import Term, Times
from tlmtl.bayes.sweep import Sweep, held_sweep, light_sweep, pooled_sweep, sweep
from tlmtl.bayes.thinning import Thinned
from tlmtl.bayes.truncation import adapt_rank, drop_faded_series, drop_faded_terms, unshared_scale
from tlmtl.kernels.principal import Features, PrincipalMap, principal_axes
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import FAMILIES, Family, PolyaGamma

FIRST_RANK = 8
CORRELATION = -0.5  # of successive draws. Nearer −1 their squares are too alike to tell a variance
PILOT_CENTRES = 128, 255
PILOT_ROWS, PILOT_ROWS_PER_LABEL = 16_000, 50  # the warm-up of a larger fit runs on about this many
FAINTEST = 0.2  # the signal-to-noise ratio under which an axis of φ is dropped
FIRST_SLOPES, MOST_SLOPES, SLOPE_ELEMENTS = 8, 36, 1_000_000


class Settings(NamedTuple):
    linear: bool
    max_rank: int
    n_landmarks: int | None  # None chooses by the size of the data, as for n_sweeps
    n_sweeps: int | None
    n_draws: int
    scale: bool
    separate: bool
    n_chains: int
    likelihood: str = "normal"
    rows_per_observation: int = 1  # one for each class, where classes are a dimension
    timing: Timing | None = None

    @property
    def is_normal(self) -> bool:
        return self.likelihood == "normal"


def default_centres(n_records: int) -> int:
    """Few inputs can all be centres. Very many resolve a finer function, and then the basis limits the accuracy."""
    return 500 if 1000 < n_records < 8000 else int(np.clip(n_records // 100, 1000, 2000))


def ignore_work(done: float, needless: float) -> None:
    """For a chain that nobody watches."""


class Chain:
    """`on_work` is told of the work that was just done, and of any that proved needless, in sweeps over all rows."""

    inputs: Inputs

    def __init__(self, design: Design, settings: Settings, with_effects: bool, rng: np.random.Generator) -> None:
        self._effects, self.settings, self.rng = with_effects / settings.rows_per_observation, settings, rng
        made = FAMILIES.get(settings.likelihood)
        likelihood = likelihood_of(design, made.for_targets(design.rows.y, design.rows.weight) if made else Family())
        self.schedule = Schedule.of(settings.n_sweeps, design, settings.is_normal, settings.timing is not None)
        self._most = min(settings.max_rank, int(np.count_nonzero(design.tasks.counts)))
        first = self._most if len(design.records) == 1 else min(FIRST_RANK, self._most)
        self.state = initial_state(design, likelihood, first, settings.separate, self._effects, rng)
        time = TimeBasis.of(design.rows.inputs, *settings.timing) if settings.timing else None
        self.kernel = AdditiveKernel(design.rows.inputs, len(design), settings.linear, settings.scale, time)
        if time:
            add_series_terms(self.state, time)
        self._own_coefficients = np.zeros((0, 0))
        self.history: list[tuple[float, int]] = []  # the training error and the rank after each sweep
        self.on_work: Callable[[float, float], object] = ignore_work
        self.n_extra = 0  # sweeps that the warm-up took beyond its schedule. Further chains need them too
        self._n_rows = len(design)
        self._n_centres = settings.n_landmarks or default_centres(len(design.records))
        require_room(design, self.kernel, self._n_centres, first)
        self._pilot = self._pilot_rows()

    @property
    def work(self) -> float:
        """The most that it can take, in sweeps over all rows."""
        share = len(self._pilot) / self._n_rows
        if share == 1:
            return self.schedule.total
        return self.schedule.total - sum(self.schedule.rounds) * (1 - share) + self.schedule.on_pilot * share

    def warm_up(self) -> None:
        """Learn the kernel and the rank on few centres and, for large data, on part of the records."""
        state, design, rounds = self.state, self.state.design, enumerate(self.schedule.rounds)
        if len(self._pilot) < len(design):
            move(state, part := design.take(self._pilot), likelihood_of(part, state.likelihood.family))
        for stage, n_slopes in enumerate([FIRST_SLOPES, MOST_SLOPES]):
            self._start_own_terms(min(n_slopes, max(SLOPE_ELEMENTS // len(design), 2)))
            self._use_kernel(min(self._n_centres, PILOT_CENTRES[stage]))
            for _ in range(ROUNDS[stage]):
                index, most = next(rounds)
                self._round(most, held=0.3 if index else 0.6, then=pooled_sweep if index < self._n_pooled else sweep)
                self._adapt_likelihood(with_trend=stage > 0)
                adapt_rank(state, self._most, self.rng)
            if stage:
                drop_faded_terms(state)
            if state.functions:
                learn_kernel(state, self.kernel, Effort.of(state, self.kernel, stage, len(design)), self.rng)
        if state.design is not design:
            if self.schedule.on_pilot:
                self._round(self.schedule.on_pilot, held=0.25)
                adapt_rank(state, 0, self.rng)
            require_room(design, self.kernel, self._n_centres, state.rank)
            move(state, design, likelihood_of(design, state.likelihood.family))
        self._use_kernel(self._n_centres)
        self._round(self.schedule.settle[0], held=0.25)
        self._adapt_likelihood(with_trend=True)
        adapt_rank(state, 0, self.rng)
        drop_faded_terms(state)
        if state.series and len(design) > LARGE:
            drop_faded_series(state)
        self._round(self.schedule.settle[1], held=0)
        for _ in range(self.schedule.most_extra):
            if self._is_simple or not is_improving([error for error, _ in self.history]):
                break
            self.on_work(0, -EXTRA_ROUND)
            self._round(EXTRA_ROUND, held=0)
            self.n_extra += EXTRA_ROUND
        drop_faded_terms(state)

    def restarted(self, rng: np.random.Generator) -> Chain:
        """A chain with this one's kernel, rank and terms, and a new random start. It needs a `burn_in`."""
        known, other = self.state, copy.copy(self)
        state = initial_state(
            known.design, copy.copy(known.likelihood), known.rank, bool(known.own_loadings), self._effects, rng
        )
        for function, settled in zip(state.functions, known.functions, strict=True):
            function.use(settled.basis)
        state.effects = [term for term in state.effects if term.columns in [one.columns for one in known.effects]]
        state.visits = [term for term in state.visits if term.columns in [one.columns for one in known.visits]]
        state.own += map(_emptied, known.own[len(state.own) :])
        state.walks = list(map(_emptied, known.walks))
        state.own_features, state.series = known.own_features, known.series
        state.noise_trend, state.noise_factor = known.noise_trend, known.noise_factor
        other.state, other.rng, other.history = state, rng, []
        return other

    def burn_in(self) -> None:
        first, pooled = self.schedule.rounds[0], sum(self.schedule.rounds[: self._n_pooled])
        for index in range(self.schedule.total - self.schedule.sample + self.n_extra):
            self._run(held_sweep if index < first else pooled_sweep if index < pooled else sweep)

    def sample(self, n_draws: int) -> tuple[list[Draw], Monitor]:
        """Evenly thinned draws, and what was monitored at every sweep. A lone chain stops once it has enough."""
        state, monitor, thinned = self.state, Monitor(self.state), Thinned[tuple[Draw, Score | None]](n_draws)
        fewest = self.schedule.shortest_sample if self.settings.n_chains == 1 else self.schedule.sample
        state.correlation = 0.0 if state.series else CORRELATION  # over-relaxed trends gave a few far worse forecasts
        has_scores = self.settings.is_normal  # other working responses are out of date
        for count in range(1, self.schedule.sample + 1):
            self._run(sweep if count % 2 else light_sweep)
            monitor.follow(state)
            thinned.offer(lambda: (Draw.of(state), Score.of(state) if has_scores else None))
            if fewest <= count < self.schedule.sample and count % 4 == 0 and monitor.has_enough():
                break
        self.on_work(0, self.schedule.sample - count)
        draws, scores = zip(*thinned.kept(), strict=True)
        return shifted(draws, state, scores) if has_scores else list(draws), monitor

    @property
    def _is_simple(self) -> bool:
        """Whether the first rank has proved more than ample."""
        return self.state.rank < min(FIRST_RANK, self._most)

    @property
    def _n_pooled(self) -> int:
        """The rounds that pool the noise. A task's own functions soon find its signal; components are slower."""
        return ROUNDS[0] if self.settings.separate and self.state.functions else sum(ROUNDS) - 1

    def _round(self, most: int, held: float, then: Sweep = sweep) -> None:
        """Sweeps of the warm-up, of which a share is held."""
        n_sweeps = min(most, self.schedule.short_round or most) if self._is_simple else most
        self.on_work(0, (most - n_sweeps) * len(self.state.design) / self._n_rows)
        for index in range(n_sweeps):
            self._run(held_sweep if index < int(n_sweeps * held) else then)

    def _run(self, one_sweep: Sweep) -> None:
        one_sweep(state := self.state, self.rng)
        self.history.append((float(np.sqrt(np.mean(state.weight * state.residual**2))), state.rank))
        self.on_work(len(state.design) / self._n_rows, 0)

    def _adapt_likelihood(self, with_trend: bool) -> None:
        """Laplace's approximation finds the first state fast, but would leave the scales too small."""
        if isinstance(self.state.likelihood, PolyaGamma):
            self.state.likelihood.is_exact = True
        elif with_trend:
            learn_noise_trend(self.state)

    def _pilot_rows(self) -> np.ndarray:
        """Whole records, if there are enough of them, and enough rows for each label's factors."""
        design = self.state.design
        share = max(PILOT_ROWS, PILOT_ROWS_PER_LABEL * sum(design.rows.shape), 0.01 * len(design)) / len(design)
        if share > 2 / 3:
            return np.arange(len(design))
        unit = design.records.index if share * len(design.records) > 1000 else np.arange(len(design))
        return np.flatnonzero((self.rng.random(unit.max() + 1) < share)[unit])

    def _start_own_terms(self, most: int) -> None:
        """Start the own terms afresh, with slopes on the leading features of the kernel as it stands."""
        state, design = self.state, self.state.design
        state.own = [term for term in state.own if term.times is not Times.OWN_FEATURES]
        if not (self.settings.separate and state.functions and state.intercepts):
            return
        finest = max(state.own, key=lambda term: len(term.partition))
        most = min(most, -(-len(design) // int(np.count_nonzero(finest.partition.counts))))
        self._own_coefficients, columns, decay = self.kernel.own_features(most)
        units = {one.columns: one.values[:, 0] ** -0.5 for one in state.noise.multipliers}
        for term in state.own_loadings:  # they may have faded before there were components to load on
            term.scale.values = np.maximum(term.scale.values, OWN_LOADING_START)
            term.scale.width = np.maximum(term.scale.width, OWN_LOADING_START)
            term.scale.multipliers = multipliers(design, term.columns, units, np.zeros(state.rank, int))
        if not len(decay):  # time is the only feature
            return
        blocks, top = np.unique(columns, return_inverse=True)[1], priors.OWN_SLOPE_TOP * state.noise_std * decay
        start = top * np.clip(3 * unshared_scale(state), 1, 3)  # scales move slowly, so they start near their end
        for level in state.intercepts:
            kept = slice(None if level.columns == finest.columns else FIRST_SLOPES)
            scale = Scale(start[kept], start[kept], top[kept], multipliers(design, level.columns, units, blocks[kept]))
            features = np.arange(len(decay))[kept]
            values = np.zeros((len(level.partition), len(features)))
            state.own.append(
                Term("slopes", level.columns, level.partition, Times.OWN_FEATURES, values, scale, features)
            )

    def _use_kernel(self, n_centres: int) -> None:
        """Give the chain φ, φ̄ and ψ for the kernel as it stands."""
        state, design, kernel, own = self.state, self.state.design, self.kernel, self._own_coefficients
        basis, inputs = kernel.basis(n_centres, self.rng), design.rows.inputs
        if not state.functions:
            self.inputs = Inputs(PrincipalMap.empty(basis), own, None, 0 * kernel.shares())
            return
        function, *between = state.functions
        signal = state.precision * (state.loadings.table**2 @ function.scale.values**2)[design.tasks.index]
        weight = design.records.sum(np.maximum(signal, 0.1 * state.weight))
        features = PrincipalMap.of(basis, kernel.explicit_variances(), inputs, weight, FAINTEST)
        matrix, state.own_features = features.matrices(inputs, own)
        function.use(Features(matrix, weight))
        to_group_means = None
        if (groups := design.groups) is not None:
            means = (groups.members * design.count) @ design.records.members.T
            means = (means / means.sum(axis=1)[:, None]).astype(matrix.dtype) @ matrix
            weight = groups.sum((function.basis.weight / design.records.counts)[design.records.index])
            function.basis.between = np.minimum(weight @ means**2, function.basis.squares)
            for term in between:
                axes = principal_axes(means * np.sqrt(weight)[:, None], 1e-3 * function.basis.between.max())
                term.use(Features(means @ axes, weight))
                # A new group's mean is predicted from one record, by regression along each axis.
                to_group_means = axes * (function.basis.between / (function.basis.squares + 1e-300))[:, None]
        state.refresh()
        strength = np.mean(state.precision * state.part(function) ** 2)
        self.inputs = Inputs(features, own, to_group_means, strength * kernel.shares())


def _emptied(term: AnyTerm) -> AnyTerm:
    """A copy with the same scales, and values of zero."""
    other = copy.copy(term)
    other.values = 0 * term.values
    other.scale = replace(term.scale, multipliers=list(map(copy.copy, term.scale.multipliers)))
    return other
