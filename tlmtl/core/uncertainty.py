"""Intervals and probabilities from a few dozen draws. They are too few for quantiles, so effects count as normal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, fdtri, logit, stdtrit

from tlmtl.core.surface import Surface
from tlmtl.kernels import row_blocks

_CONTESTS = 4000  # that a chance of being the highest is counted over


def standard_errors(n_draws: float, level: float) -> float:
    """The half width of an interval in which a further draw would fall."""
    return float(stdtrit(n_draws - 1, (1 + level) / 2) * np.sqrt(1 + 1 / n_draws))


def interval(draws: np.ndarray, level: float, least: float = -np.inf, most: float = np.inf) -> np.ndarray:
    """The bounds (2, …) from draws (D, …) of a quantity that has this range."""
    reach = standard_errors(len(draws), level) * draws.std(axis=0, ddof=1)
    return np.clip([draws.mean(axis=0) - reach, draws.mean(axis=0) + reach], least, most)


class Link(NamedTuple):
    of: Callable[[np.ndarray], np.ndarray]  # η of a mean
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]  # of the inverse, at a mean


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like),
    "log": Link(np.log, np.exp, np.asarray),
    "logit": Link(lambda mean: logit(np.clip(mean, 1e-15, 1 - 1e-15)), expit, lambda mean: mean * (1 - mean) + 1e-15),
}


class Means(NamedTuple):
    """S weighted sums over tasks, for each of r rows."""

    draws: np.ndarray  # (D, r, S)
    open_variance: np.ndarray  # (r, S) that the draws lack

    @classmethod
    def of(cls, surface: Surface, tasks: np.ndarray, weights: scipy.sparse.csr_array) -> Means:
        """With weights (S, T)."""
        by_task, shape = scipy.sparse.csr_array(weights.T), (surface.n_draws, surface.n_rows, weights.shape[0])
        draws, variance = np.zeros((shape[0] * shape[1], shape[2])), np.zeros(shape[1:])
        for block in row_blocks(len(tasks), len(draws)):
            draws += surface.draws(tasks[block]).reshape(len(draws), -1) @ by_task[block]
            variance += surface.open_variance(tasks[block]) @ by_task[block].power(2)
        return cls(draws.reshape(shape), variance)

    @property
    def std(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.draws.var(axis=0, ddof=1) + self.open_variance))

    def described(self, level: float) -> dict[str, np.ndarray]:
        """The mean (r, S) and, if there are several draws, the bounds."""
        mean = self.draws.mean(axis=0)
        if len(self.draws) == 1:
            return {"mean": mean}
        reach = standard_errors(len(self.draws), level) * self.std
        return {"mean": mean, "lower": mean - reach, "upper": mean + reach}

    def linked(self, link: Link) -> Means:
        """On a link's scale, where they are nearer to normal, by the delta method."""
        slope = link.slope(mean := self.draws.mean(axis=0))
        return Means(link.of(mean) + (self.draws - mean) / slope, self.open_variance / slope**2)

    def relative_to(self, reference: int, n_rivals: int) -> Means:
        """For sums of distinct tasks, laid out as (rivals, contests): each less one rival's in its contest."""
        draws, variance = (values.reshape(*values.shape[:-1], n_rivals, -1) for values in self)
        draws, variance = draws - draws[..., [reference], :], variance + variance[:, [reference]]
        variance[:, reference] = 0
        return Means(draws.reshape(self.draws.shape), variance.reshape(self.open_variance.shape))

    def chance_of_highest(self, n_rivals: int) -> np.ndarray:
        """For one row of sums laid out as (rivals, contests): each one's probability of winning its contest."""
        rng, mean = np.random.default_rng(0), self.draws.mean(axis=0)[0]
        deviations = np.nan_to_num(self.draws[:, 0] - mean) / np.sqrt(len(self.draws) - 1)
        wins = np.zeros((n_rivals, len(mean) // n_rivals))
        for block in row_blocks(_CONTESTS, len(mean)):
            size = len(range(_CONTESTS)[block])
            values = np.nan_to_num(mean, nan=-np.inf) + rng.standard_normal((size, len(deviations))) @ deviations
            values += rng.standard_normal(values.shape) * np.sqrt(self.open_variance[0])
            np.add.at(wins, (values.reshape(size, *wins.shape).argmax(axis=1), np.arange(wins.shape[1])), 1)
        return wins.ravel() / _CONTESTS


class Length(NamedTuple):
    """The draws of a vector's length, as multiples of the length of their mean.

    No draw has a length of zero. So the lower bound is on the projection onto the mean, which cannot exceed the length.
    """

    lengths: np.ndarray  # (D,)
    projections: np.ndarray  # (D,)

    @classmethod
    def of(cls, draws: np.ndarray) -> Length:
        """Each half of the draws (D, …) is projected onto the other's mean, whose Monte Carlo error is not theirs."""
        draws = draws.reshape(len(draws), -1)
        draws = draws / (np.linalg.norm(draws.mean(axis=0)) or 1.0)
        halves = np.array_split(draws, 2)
        directions = [mean / (np.linalg.norm(mean) or 1.0) for mean in (half.mean(axis=0) for half in halves)]
        return cls(np.linalg.norm(draws, axis=1), np.r_[halves[0] @ directions[1], halves[1] @ directions[0]])

    @property
    def beats_noise(self) -> bool:
        """Mallows' Cp: a fit of noise has a sum of squares near the posterior variance, so this asks for twice that."""
        return bool(2 * (np.mean(self.lengths**2) - 1) < 1)

    def passes_scheffe(self, level: float, n_contrasts: int) -> bool:
        """Whether the length is beyond chance, even though the data chose its direction among so many."""
        critical = np.sqrt(n_contrasts * fdtri(n_contrasts, len(self.lengths) - 1, level))
        return bool(self.projections.mean() > critical * self.projections.std(ddof=1))

    def bounds(self, level: float) -> tuple[float, float]:
        reach = standard_errors(len(self.lengths), level)
        lower = self.projections.mean() - reach * self.projections.std(ddof=1)
        return float(np.clip(lower, 0, 1)), float(self.lengths.mean() + reach * self.lengths.std(ddof=1))


class Sizes(NamedTuple):
    """The root mean squares of some effects' posterior means and, where there are draws, their lengths."""

    value: np.ndarray
    lengths: Sequence[Length] = ()

    @classmethod
    def of_covariances(cls, covariances: np.ndarray) -> Sizes:
        """Of sums of K parts, from the parts' covariances (·, K, K)."""
        return cls(np.sqrt(covariances.sum(axis=(1, 2)).clip(0)))

    def bounds(self, level: float) -> np.ndarray:
        """(2, ·)."""
        return np.asarray(np.transpose([length.bounds(level) for length in self.lengths]) * self.value)
