"""One Markov chain: a warm-up that learns the kernel and the rank, and then the draws."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl.bayes import priors
from tlmtl.bayes.conditionals.noise import learn_noise_trend
from tlmtl.bayes.control import InterceptScores
from tlmtl.bayes.design import Design
from tlmtl.bayes.diagnostics import Monitor
from tlmtl.bayes.kernel import AdditiveKernel
from tlmtl.bayes.learning import learn_kernel
from tlmtl.bayes.recorder import Draw, Inputs, shifted
from tlmtl.bayes.scales import Scale
from tlmtl.bayes.series import Timing, add_series_terms
from tlmtl.bayes.start import OWN_LOADING_START, AnyTerm, initial_state, likelihood_of, move, multipliers
from tlmtl.bayes.state import Term, Times
from tlmtl.bayes.sweep import held_sweep, sweep
from tlmtl.bayes.truncation import adapt_rank, drop_faded_series, drop_faded_terms, unshared_scale
from tlmtl.kernels.principal import Features, PrincipalMap, principal_axes
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import FAMILIES, Family, PolyaGamma

FIRST_RANK = 8
ROUNDS = 2, 3  # of adapting the rank, before each update of the kernel
KERNEL_STEPS = (40, 0.35), (50, 0.2)  # the number and the size of Adam's steps in those updates
BLOCK_ROWS = 400, 900  # the fewest and the most rows for one of those steps
LONGER, LARGER = 1.75, 1.5  # chains and blocks of a logistic family, which mixes more slowly and whose rows tell less
PILOT_CENTRES = 128, 256
PILOT_ROWS, PILOT_ROWS_PER_LABEL = 16_000, 50  # the warm-up of a larger fit runs on about this many
LARGE_PANEL = 100_000  # rows
FAINTEST = 0.2  # the signal-to-noise ratio under which an axis of φ is dropped
FIRST_SLOPES, MOST_SLOPES, SLOPE_ELEMENTS = 8, 40, 1_000_000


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


class Schedule(NamedTuple):
    """Numbers of sweeps."""

    rounds: list[int]  # of each round of the warm-up
    settle: int  # after the last update of the kernel
    sample: int

    @classmethod
    def of(cls, settings: Settings, design: Design) -> Schedule:
        if (n_sweeps := settings.n_sweeps) is None:
            n_sweeps = 120 if len(design) < 600 else 96 if len(design) < 6000 else 80
            if settings.timing and len(design) > LARGE_PANEL:  # these are dear, and little is in doubt
                n_sweeps = 48
            if len(design.records) == 1:  # these sweeps are cheap, and a high rank takes many to settle
                n_sweeps = int(np.clip(1_700_000 // len(design), n_sweeps, 500))
            n_sweeps = n_sweeps if settings.is_normal else int(LONGER * n_sweeps)
        edges = np.linspace(0, 0.36 * n_sweeps, sum(ROUNDS) + 1).astype(int)
        settle = int(0.12 * n_sweeps)
        return cls(np.diff(edges).tolist(), settle, n_sweeps - int(edges[-1]) - settle)

    @property
    def total(self) -> int:
        return sum(self.rounds) + self.settle + self.sample


class Chain:
    """`on_sweep` is called after each sweep."""

    inputs: Inputs

    def __init__(self, design: Design, settings: Settings, with_effects: bool, rng: np.random.Generator) -> None:
        self._effects, self.settings, self.rng = with_effects / settings.rows_per_observation, settings, rng
        made = FAMILIES.get(settings.likelihood)
        likelihood = likelihood_of(design, made.for_targets(design.rows.y, design.count) if made else Family())
        self.schedule = Schedule.of(settings, design)
        self._most = min(settings.max_rank, int(np.count_nonzero(design.tasks.counts)))
        first = self._most if len(design.records) == 1 else min(FIRST_RANK, self._most)
        self.state = initial_state(design, likelihood, first, settings.separate, self._effects, rng)
        time = TimeBasis.of(design.rows.inputs, *settings.timing) if settings.timing else None
        self.kernel = AdditiveKernel(design.rows.inputs, len(design), settings.linear, settings.scale, time)
        if time:
            add_series_terms(self.state, time)
        self._own_coefficients = np.zeros((0, 0))
        self.history: list[tuple[float, int]] = []  # the training error and the rank after each sweep
        self.on_sweep: Callable[[], object] = int

    def warm_up(self) -> None:
        """Learn the kernel and the rank on few centres and, for large data, on part of the records."""
        state, design, rounds = self.state, self.state.design, iter(self.schedule.rounds)
        if len(pilot := self._pilot_rows()) < len(design):
            move(state, part := design.take(pilot), likelihood_of(part, state.likelihood.family))
        n_centres = self.settings.n_landmarks or (500 if 1000 < len(design.records) < 8000 else 1000)
        for stage, n_slopes in enumerate([FIRST_SLOPES, MOST_SLOPES]):
            self._start_own_terms(min(n_slopes, max(SLOPE_ELEMENTS // len(design), 2)))
            self._use_kernel(min(n_centres, PILOT_CENTRES[stage]))
            for index in range(ROUNDS[stage]):
                n_sweeps = next(rounds)
                self._run(n_sweeps, n_held=int(n_sweeps * (0.3 if stage or index else 0.6)))
                self._adapt_likelihood(with_trend=stage > 0)
                adapt_rank(state, self._most, self.rng)
            if stage:
                drop_faded_terms(state)
            if state.functions:
                size = np.clip(stage * len(design) / 12, *BLOCK_ROWS) * (1 if self.settings.is_normal else LARGER)
                learn_kernel(state, self.kernel, *KERNEL_STEPS[stage], int(size), self.rng)
        if state.design is not design:
            move(state, design, likelihood_of(design, state.likelihood.family))
        self._use_kernel(n_centres)
        self._run(3 * self.schedule.settle // 4, n_held=min(2, self.schedule.settle // 4))
        self._adapt_likelihood(with_trend=True)
        adapt_rank(state, 0, self.rng)
        drop_faded_terms(state)
        if state.series and len(design) > LARGE_PANEL:
            drop_faded_series(state)
        self._run(self.schedule.settle - 3 * self.schedule.settle // 4)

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
        self._run(self.schedule.total - self.schedule.sample, n_held=self.schedule.rounds[0])

    def sample(self, n_draws: int) -> tuple[list[Draw], Monitor]:
        """Evenly thinned draws, and what was monitored at every sweep."""
        n_sweeps, draws, monitor = self.schedule.sample, [], Monitor(self.state)
        kept = set((np.arange(1, n_draws + 1) * n_sweeps - 1) // n_draws)
        # The other likelihoods' working responses are out of date by the end of a sweep.
        scores = InterceptScores(self.state) if self.settings.is_normal else None
        for index in range(n_sweeps):
            self._run(1)
            monitor.follow(self.state)
            if index in kept:
                draws.append(Draw.of(self.state))
                if scores:
                    scores.add(self.state)
        return shifted(draws, self.state, scores) if scores else draws, monitor

    def _run(self, n_sweeps: int, n_held: int = 0) -> None:
        state = self.state
        for index in range(n_sweeps):
            (held_sweep if index < n_held else sweep)(state, self.rng)
            self.history.append((float(np.sqrt(np.mean(state.weight * state.residual**2))), state.rank))
            self.on_sweep()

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
        if not (self.settings.separate and state.functions and any(term.times is Times.ONE for term in state.own)):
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
        for level in [term for term in state.own if term.times is Times.ONE]:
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
        signal = state.precision * (state.loadings**2 @ function.scale.values**2)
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
