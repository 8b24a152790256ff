"""Learning the kernel: how much each of its parts weighs, and a length scale for each feature."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.basis import Axes, BlendBasis, Matern, Ramps
from tlmtl.bayes.detail import detail_kernel
from tlmtl.bayes.evidence import Evidence, Rprop, StandIn
from tlmtl.bayes.warp import Warp
from tlmtl.kernels import choose_landmarks

RELEVANCE, LINES, WALKS, CONSTANT, LONG, SHORT, RATIO = range(7)
_VARIANCES = slice(LINES, RATIO)
_OWN_SPREAD = 0.4  # of the Cauchy prior on how far one feature's log parameter lies from the others'
_EVENNESS = 0.3  # of the Dirichlet prior on the parts' shares
_FAINTEST = 0.02  # the signal-to-noise ratio under which an axis of φ is dropped
_RAMPS_PER_HARMONIC = 2
_PILOT_RAMPS, _MOST_RAMPS = 256, 48  # in all and for one column, while the kernel is being learned
_JUMP_STEPS, _JUMP_FREEDOM = 5, 0.5
_RAMPS = 512
_ROWS_PER_RAMP = 4  # with fewer, a walk passes through every point and the noise seems to vanish
_FOCUS = 5.0  # the log relevance that picked features gain; with more, a weak useful one left out never recovers
_SPARED = 0.2  # the least variance that the lines, and the walks, keep after features are picked
_SIGNIFICANT, _SIGNIFICANT_PAIR = 3.2, 4.2  # standard scores
_CLEAR_GAIN = 15.0  # in log posterior: features or jumps picked by looking at the data always gain a little
_STEPS, _MOST_STEPS = 8, 20
_LEVEL = 1.0  # a climb ends when three steps gain less log posterior than this
_FIRST_RAMPS, _SAMPLE = 8, 20_000


class Blend:
    """The kernel's log parameters. A feature's is `common` to its family plus its `own` deviation.

    The deviations have a narrow prior with heavy tails: features are treated alike until the data insist, and then
    a useless one can fall as far as it likes.
    """

    def __init__(self, warp: Warp, inputs: np.ndarray, n_rows: int, linear: bool, rng: np.random.Generator) -> None:
        self.warp, self.linear, self.rng = warp, linear, rng
        self._warped = warp.apply(inputs if len(inputs) <= _SAMPLE else rng.choice(inputs, _SAMPLE, replace=False))
        levels = np.array([len(np.unique(column)) for column in self._warped.T])
        curved = (levels > 2) & (np.arange(warp.size) < inputs.shape[1]) & (not linear)
        self._used = np.stack([(levels > 1) & (not linear), levels > 1, curved])  # (3, e)
        self._parts = np.r_[self._used.any(axis=1), True, [self._used[RELEVANCE].any()] * 3]
        self.common = np.log([0.3, 0.3, 0.1, 0.1, 0.3, 0.03, 16.0])
        self.own = np.zeros(self._used.shape)
        self._wanted_ramps = np.full(warp.size, float(_FIRST_RAMPS))
        self._most_ramps = max(n_rows // _ROWS_PER_RAMP, 4)
        self._strength = 1.0
        self.has_focused = False
        self._detail: Matern | None = None
        self._sharpened: tuple[Ramps, np.ndarray] | None = None

    def _by_column(self) -> np.ndarray:
        """Each column's relevance, line variance and walk variance, (3, e)."""
        counts = np.maximum(self._used.sum(axis=1, keepdims=True), 1)
        return np.asarray(np.exp(self.common[:CONSTANT, None] + self.own) * self._used / counts)

    def _totals(self) -> np.ndarray:
        return np.asarray(np.r_[self._by_column().sum(axis=1), np.exp(self.common[CONSTANT:])] * self._parts)

    def _explicit_variances(self, ramps: Ramps, jumps: np.ndarray | float = 0.0) -> np.ndarray:
        _, lines, walks = self._by_column()
        return np.asarray(
            np.r_[lines, walks[ramps.column] * ramps.share * np.exp(jumps), np.exp(self.common[CONSTANT])]
        )

    def _ramps(self, budget: int, most: int) -> Ramps:
        wanted = np.minimum(self._wanted_ramps, min(most, self._most_ramps)) * self._used[WALKS]
        counts = (wanted * min(budget / max(wanted.sum(), 1), 1)).astype(int)
        return Ramps.of(self._warped, np.where(counts > 1, counts, 0))

    def _centres(self, count: int) -> np.ndarray:
        """Warped points, spread evenly in the current metric."""
        if not self._parts[LONG]:
            return self._warped[:0]
        stretch = np.sqrt(self._by_column()[RELEVANCE]) + 1e-12
        return np.asarray(choose_landmarks(self._warped * stretch, count, self.rng) / stretch)

    def shares(self) -> np.ndarray:
        """The rough share of the signal's prior variance that is due to each column, (e,)."""
        (relevance, lines, walks), totals = self._by_column(), self._totals()
        return np.asarray(lines + walks + (totals[LONG] + totals[SHORT]) * relevance / (totals[RELEVANCE] or 1))

    def learn(self, data: StandIn, inputs: np.ndarray, n_records: int, n_centres: int) -> None:
        """Climb the posterior of the parameters, on at most `n_records` of the records."""
        ramps = self._ramps(_PILOT_RAMPS, _MOST_RAMPS)
        records = self.rng.permutation(len(inputs))[:n_records]
        evidence = self._evidence(data, inputs, records, ramps, n_centres)
        height, start = self._climb(evidence, ramps), (self.common, self.own, evidence.snr)
        if self._focus(evidence):
            evidence = self._evidence(data, inputs, records, ramps, n_centres)
            if self._climb(evidence, ramps, goal := height + _CLEAR_GAIN) > goal:
                self.has_focused = True
                # With the interaction explained, a feature's own effect may show for the first time.
                self.common[LINES:CONSTANT] += np.log(np.maximum(_SPARED / (self._totals()[LINES:CONSTANT] + 1e-30), 1))
            else:
                self.common, self.own, evidence.snr = start
        self._strength = max(data.strength, evidence.snr.max())
        # A random walk's k-th harmonic has variance ∝ 1/k², so this many stand above the noise.
        self._wanted_ramps = np.maximum(
            _RAMPS_PER_HARMONIC * np.sqrt(self._by_column()[WALKS] * evidence.snr.max() * data.weight.sum()), 3
        )

    def _climb(self, evidence: Evidence, ramps: Ramps, goal: float | None = None) -> float:
        """Returns the best log posterior on the way, counting the prior on the deviations alone.

        With a goal to pass, it goes on for as long as its pace would take it there.
        """
        climb, best, split = Rprop(self.common.size + self.own.size, 0.4), [-np.inf] * 3, self.common.size
        for left in reversed(range(_STEPS if goal is None else _MOST_STEPS)):
            value, gradient = self._gradient(evidence, ramps)
            best.append(max(best[-1], value - np.log1p((self.own / _OWN_SPREAD) ** 2).sum()))
            gain = best[-1] - best[-4]
            if gain < _LEVEL or (goal is not None and best[-1] + gain * left / 3 < goal):
                break
            move = climb.move(gradient)
            # A longer step than the prior's curvature allows would only make the undecided deviations swing.
            reach = np.abs(gradient[split:]) * (_OWN_SPREAD**2 + self.own.ravel() ** 2) / 2
            self.common = self.common + move[:split]
            self.own = np.clip(self.own + np.clip(move[split:], -reach, reach).reshape(self.own.shape), -14, 14)
            self.common[_VARIANCES] -= np.log(self._totals()[_VARIANCES].sum())
            self.common[RATIO] = np.clip(self.common[RATIO], 1, 6)
        return best[-1]

    def _focus(self, evidence: Evidence) -> bool:
        """Jump to Matérn kernels of only the few features that show signs of life, unless they are that already.

        Among many features an interaction of two has so little prior variance that no gradient leads to it. But its
        features often have an effect of their own, and the errors grow along them or follow their product.
        """
        relevance, lines, walks = self._by_column()
        used, alone = self._used[RELEVANCE], lines + walks
        alive = (evidence.spread_scores() > _SIGNIFICANT) | (evidence.pair_scores() > _SIGNIFICANT_PAIR)
        alive = used & (alive | (alone > 10 * np.median(alone)))
        if not 2 <= alive.sum() <= used.sum() / 3 or relevance[alive].sum() > 0.9 * relevance.sum():
            return False
        self.own = np.vstack([np.where(alive, _FOCUS, 0.0), self.own[LINES:]])
        self.common = self.common.copy()
        self.common[RELEVANCE] -= np.log(self._totals()[RELEVANCE] / 0.5)
        self.common[LONG:] = np.log([1.0, 0.01, 16.0])
        return True

    def revive(self, columns: np.ndarray) -> None:
        """Give these columns' lines and walks a fair variance again. Near zero, its logarithm has no gradient."""
        now, fair = self._by_column()[LINES:, columns], _SPARED / max(len(columns), 1)
        self.own[LINES:, columns] += np.log(np.maximum(fair / (now + 1e-300), 1)) * self._used[LINES:, columns]
        self._wanted_ramps[columns] = np.maximum(self._wanted_ramps[columns], _FIRST_RAMPS)

    def _gradient(self, evidence: Evidence, ramps: Ramps) -> tuple[float, np.ndarray]:
        by_column, totals, size = self._by_column(), self._totals(), self.warp.size
        found = evidence.gradient(self._explicit_variances(ramps), by_column[RELEVANCE], totals[LONG:])
        walks = np.bincount(ramps.column, found.explicit[size:-1], size)

        prior = np.zeros(len(totals))  # the derivatives of the log prior by the log totals
        prior[_VARIANCES] = _EVENNESS * (1 - totals[_VARIANCES] * self._parts[_VARIANCES].sum())
        prior[RELEVANCE] = -np.log(2 * totals[RELEVANCE] + 1e-30) / 2
        prior[RATIO] = np.log(16) - self.common[RATIO]
        own = np.stack([found.relevance, found.explicit[:size], walks]) * self._used
        own += prior[:CONSTANT, None] * by_column / np.maximum(totals[:CONSTANT, None], 1e-300)
        common = np.r_[own.sum(axis=1), np.r_[found.explicit[-1], found.matern] + prior[CONSTANT:]] * self._parts
        own -= 2 * self.own / (_OWN_SPREAD**2 + self.own**2)
        return found.value, np.r_[common, own.ravel()]

    def sharpen(self, data: StandIn, inputs: np.ndarray, n_records: int, n_centres: int, n_fine: int) -> None:
        """Fix the ramps, and give each its own variance, so that a walk may jump in a few places and be calm elsewhere.

        The prior is inverse gamma, which makes the steps Student's t. Then try a kernel for the finest detail.
        """
        ramps = self._ramps(_RAMPS, _RAMPS // 2)
        jumps, size = np.zeros(len(ramps.column)), self.warp.size
        if len(jumps):
            records = self.rng.permutation(len(inputs))[:n_records]
            evidence, climb = self._evidence(data, inputs, records, ramps, n_centres), Rprop(len(jumps), 0.8)
            values = []
            for _ in range(_JUMP_STEPS):
                variances = self._explicit_variances(ramps, jumps)
                found = evidence.gradient(variances, self._by_column()[RELEVANCE], self._totals()[LONG:])
                values.append(found.value)
                jumps += climb.move(found.explicit[size:-1] + _JUMP_FREEDOM / 2 * (np.exp(-jumps) - 1))
            if values[-1] - values[0] < _CLEAR_GAIN:
                jumps[:] = 0
            if n_fine:
                self._detail = detail_kernel(evidence, self._warped, self._by_column()[WALKS], n_fine, self.rng)
        self._sharpened = ramps, jumps

    def _evidence(
        self, data: StandIn, inputs: np.ndarray, records: np.ndarray, ramps: Ramps, n_centres: int
    ) -> Evidence:
        warped = self.warp.apply(inputs[records])
        explicit = np.hstack([warped, ramps.evaluate(warped), np.ones((len(warped), 1))])
        return Evidence(data.take(records), warped, explicit, self._centres(n_centres))

    def axes(self, inputs: np.ndarray, weight: np.ndarray, n_centres: int) -> Axes:
        """The feature map for the kernel as it stands, and records (n, d) of these weights."""
        (relevance, _, walks), totals = self._by_column(), self._totals()
        ramps, jumps = self._sharpened or (self._ramps(_PILOT_RAMPS, _MOST_RAMPS), 0.0)
        stretch = np.sqrt(relevance)
        walk_variance = 6 * walks / np.maximum(np.ptp(self._warped, axis=0), 1e-12)
        centres, ratio = self._centres(n_centres) * stretch, float(np.exp(self.common[RATIO]))
        kernels = Matern(stretch, centres, totals[LONG:RATIO], ratio) if len(centres) else None, self._detail
        basis = BlendBasis(self.warp, ramps, walk_variance, tuple(filter(None, kernels)))
        return Axes.of(
            basis, np.sqrt(self._explicit_variances(ramps, jumps)), inputs, weight, _FAINTEST / self._strength
        )
