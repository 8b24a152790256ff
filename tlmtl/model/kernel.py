"""The kernel's parameters, their prior, and the basis that they give.

    k(x, x′) = Σⱼ lineⱼ xⱼ x′ⱼ + Σⱼ walkⱼ Brownian(Fⱼ(xⱼ), Fⱼ(x′ⱼ)) + long · Matérn(x, x′) + short · Matérn(x, x′)

Fⱼ is feature j's distribution function. Each Matérn kernel has its own inverse squared length scale for each feature.
A column that is time has no part in it: the own terms have functions of time, in each series' unit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl.kernels import choose_landmarks
from tlmtl.kernels.additive import AdditiveBasis, Matern, Ramps
from tlmtl.kernels.samples import spanning_sample
from tlmtl.kernels.time import TimeBasis
from tlmtl.kernels.warp import Warp
from tlmtl.model import priors

LINES, WALKS, LONG, SHORT, _LONG_VARIANCE, _SHORT_VARIANCE = range(6)
_IS_MATERN = np.array([0, 0, 1, 1])
_RAMPS, _MAX_RAMPS = 512, 512  # in all, and for one column
_ROWS_PER_RAMP = 4  # with fewer, a walk passes through every point and the noise seems to vanish
_SAMPLE = 20_000
_HARMONICS = 7
_START_VARIANCE, _SHORTEST, _MUTING = 0.15, 0.01, 0.05


class Parameters(NamedTuple):
    """The kernel's parameters, or the derivatives of something by their logarithms."""

    by_column: np.ndarray  # (4, e) the variances of lines and walks, and the two inverse squared length scales
    matern: np.ndarray  # (2,) variances
    steps: np.ndarray  # (q,) a factor of each ramp's variance, so that a walk may jump in a few places


class OwnFeatures(NamedTuple):
    """ψ: functions of single features, each scaled by its prior standard deviation."""

    coefficients: np.ndarray  # (·, q) on the columns and the ramps
    columns: np.ndarray  # (q,) the feature of each


class AdditiveKernel:
    """Its unknowns are logarithms: a common one for each part, and deviations from those by feature and by ramp.

    A feature has one deviation for each part, and one more that the two Matérn kernels share.
    """

    def __init__(
        self, inputs: np.ndarray, n_rows: int, linear: bool, standardise: bool, time: TimeBasis | None = None
    ) -> None:
        inputs, self.time = inputs[spanning_sample(inputs, 1 + len(inputs) // _SAMPLE)], time
        if time:  # it has functions of its own, and a stationary kernel would bend its forecasts back
            inputs = np.where(np.arange(inputs.shape[1]) == time.column, 0.0, inputs)
        self.warp = Warp.of(inputs, standardise=standardise, compress=not linear)
        self.points = self.warp.apply(inputs)
        levels = np.array([len(np.unique(column)) for column in self.points.T], int)
        curved = (np.arange(self.warp.size) < inputs.shape[1]) & (levels > 2) & (not linear)
        wanted = np.minimum(levels - 1, min(_MAX_RAMPS, max(n_rows // _ROWS_PER_RAMP, 4))) * curved
        most = max(cap for cap in range(_MAX_RAMPS + 1) if np.minimum(wanted, cap).sum() <= _RAMPS)
        self.ramps = Ramps.of(self.points, np.minimum(wanted, most) * (most > 1))
        has_walk = np.bincount(self.ramps.column, minlength=self.warp.size) > 0
        self._used = np.stack([levels > 1, has_walk, *[(levels > 1) & (not linear)] * 2])
        self.is_curved = bool(self._used[LONG].any())
        self._medians = np.array(priors.KERNEL_MEDIANS)
        # Among few features the inputs lie closer together, and shorter ranges can be seen.
        crowding = (min(len(inputs), 500) / 10) ** (2 / max(int(curved.sum()), 1)) / 4
        self._medians[SHORT] = max(self._medians[SHORT], crowding * curved.any())
        self.unknowns = np.zeros(6 + 5 * self.warp.size + len(self.ramps.column))

    @property
    def _deviations(self) -> np.ndarray:
        """A view (5, e) of the unknowns."""
        return self.unknowns[6 : 6 + 5 * self.warp.size].reshape(5, -1)

    @property
    def parameters(self) -> Parameters:
        common, (shared, *own) = self.unknowns[:6], self._deviations
        common = self._medians * np.exp(common)
        counts = np.maximum(self._used.sum(axis=1, keepdims=True), 1)
        by_column = common[:4, None] * np.exp(np.outer(_IS_MATERN, shared) + np.array(own)) * self._used / counts
        return Parameters(by_column, common[4:] * self.is_curved, np.exp(self.unknowns[6 + self._deviations.size :]))

    def by_unknowns(self, gradient: Parameters) -> np.ndarray:
        """The chain rule."""
        own = gradient.by_column * self._used
        return np.r_[own.sum(axis=1), gradient.matern, _IS_MATERN @ own, own.ravel(), gradient.steps]

    def log_prior_gradient(self) -> np.ndarray:
        common, deviations, steps = np.split(self.unknowns, [6, 6 + self._deviations.size])
        by_deviations = -2 * deviations / (priors.FEATURE_SCALE**2 + deviations**2)
        return np.r_[-common / priors.KERNEL_SCALE**2, by_deviations, -steps / priors.STEP_SCALE**2]

    def normalise(self) -> float:
        """Make the parts' variances sum to 1. Returns their sum before."""
        by_column, matern, _ = self.parameters
        total = float(by_column[:LONG].sum() + matern.sum())
        self.unknowns[[LINES, WALKS, _LONG_VARIANCE, _SHORT_VARIANCE]] -= np.log(total)
        return total

    def couple(self, columns: tuple[int, int]) -> None:
        """Give two columns' interaction a fair prior variance, if it has less."""
        (by_column, matern, *_), own = self.parameters, self._deviations[1:]
        own[LONG, list(columns)] += np.log(np.maximum(_START_VARIANCE / by_column[LONG, list(columns)], 1))
        self.unknowns[_LONG_VARIANCE] += np.log(max(_START_VARIANCE / matern[0], 1))

    def shorten(self, columns: list[int], distance: float) -> None:
        """Give the short kernel a range of this distance along some columns alone, and a fair variance."""
        (by_column, matern, *_), used = self.parameters, self._used[SHORT]
        wanted = _MUTING * np.minimum(by_column[LONG], by_column[SHORT])
        wanted[columns] = np.maximum(max(distance, _SHORTEST) ** -2, by_column[SHORT, columns])
        self._deviations[1 + SHORT, used] += np.log(wanted[used] / by_column[SHORT, used])
        self.unknowns[_SHORT_VARIANCE] += np.log(max(_START_VARIANCE / matern[1], 1))

    def shares(self) -> np.ndarray:
        """The rough share of the kernel's variance that is due to each column, (e,)."""
        by_column, matern, *_ = self.parameters
        relevance = by_column[LONG:] / (1 + by_column[LONG:].sum(axis=1, keepdims=True))
        shares = by_column[:LONG].sum(axis=0) + matern @ relevance
        return np.asarray(shares / (shares.sum() or 1))

    def explicit_variances(self) -> np.ndarray:
        """Of the coefficient of each column and each ramp."""
        by_column, _, steps = self.parameters
        return np.asarray(np.r_[by_column[LINES], by_column[WALKS, self.ramps.column] * self.ramps.share * steps])

    def basis(self, n_centres: int) -> AdditiveBasis:
        """The two Matérn kernels share the centres, which are spread evenly in each one's metric.

        The seed is fixed, and the inputs' values fix their order. With no features, the basis is one constant.
        """
        by_column, variances, *_ = self.parameters
        kernels = [] if self.warp.size else [Matern(np.zeros(0), np.zeros((1, 0)), np.array([1.0, 0.0]), 1.0)]
        need = np.sqrt(variances * np.minimum(by_column[LONG:].sum(axis=1), 1) ** 1.5)  # as Nyström's error grows
        counts = np.maximum(n_centres * np.clip(need / (need.sum() or 1), 0.1, 0.9), 1).astype(int)
        for inverse_lengths, variance, count in zip(np.sqrt(by_column[LONG:]), variances, counts, strict=True):
            if variance:
                centres = choose_landmarks(self.points * inverse_lengths, count, np.random.default_rng(0))
                kernels.append(Matern(inverse_lengths, centres, np.array([variance, 0.0]), 1.0))
        # The data say nothing of what happens past their range, so every feature may drift there.
        walks = by_column[WALKS] + priors.DRIFT * self._used[WALKS] / max(self._used[WALKS].sum(), 1)
        return AdditiveBasis(
            self.warp, self.ramps, 6 * walks / np.maximum(np.ptp(self.points, axis=0), 1e-12), tuple(kernels), self.time
        )

    def own_features(self, count: int) -> OwnFeatures:
        """The leading features' lines, and sines over their range, in order of prior variance."""
        size, ramps = self.warp.size, self.ramps
        n_ramps, decay = np.bincount(ramps.column, minlength=size), 1 / np.arange(1, _HARMONICS + 2)
        variance = np.outer(self.shares(), decay**2) * (np.arange(len(decay)) < np.maximum(n_ramps, 1)[:, None])
        order = np.argsort(-variance, axis=None, kind="stable")[: min(count, np.count_nonzero(variance))]
        columns, harmonics = np.unravel_index(order, variance.shape)
        coefficients = np.zeros((size + len(ramps.column), len(order)))
        for index, (column, harmonic) in enumerate(zip(columns, harmonics, strict=True)):
            if harmonic:
                knots = np.r_[0, np.cumsum(ramps.width[ramps.column == column])]
                heights = np.sqrt(2) * np.sin(np.pi * harmonic * knots / knots[-1])
                coefficients[size:][ramps.column == column, index] = np.diff(heights)
            else:
                coefficients[column, index] = 1
        return OwnFeatures(coefficients * decay[harmonics], columns)
