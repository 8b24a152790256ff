"""Prior scales, and their conditionals given the values that they scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln

from tlmtl.bayes import priors
from tlmtl.core.partition import Partition


def draw_multipliers(
    rng: np.random.Generator, shapes: np.ndarray, half_counts: np.ndarray, half_squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the precision of sets of normal values (J, ·), given their prior's shape a.

    Metropolis' rule chooses one of `shapes`, the current a and a proposal, with the factors integrated out. The
    counts may be one row for all sets.
    """
    shape, rate = np.empty((2, 1 + len(shapes), 1, shapes[0].size))
    shape[0], rate[0] = priors.OTHER_UNITS_SHAPE, priors.OTHER_UNITS_RATE
    shape[1:] = rate[1:] = shapes.reshape(len(shapes), 1, -1)
    new_shape, new_rate = shape + half_counts, rate + half_squares
    evidence = shape * np.log(rate) - gammaln(shape) + gammaln(new_shape) - new_shape * np.log(new_rate)
    other, usual = evidence[0] + math.log(priors.OTHER_UNITS_ODDS), evidence[1:]
    larger = np.maximum(other, usual)
    total = 1 + np.exp(np.maximum(np.minimum(other, usual) - larger, -50))  # both kinds' evidence, over the larger
    either = (larger + np.log(total)).sum(axis=(1, 2))
    chosen = -int(either[0] - either[-1] < rng.exponential())
    is_larger = rng.random(half_squares.shape) * total[chosen] < 1
    is_other = (is_larger == (other > usual[chosen])) & (half_counts > 0)
    new_shape, new_rate = (np.where(is_other, part[0], part[1:][chosen]) for part in (new_shape, new_rate))
    return shapes[chosen], rng.standard_gamma(new_shape) / new_rate


@dataclass
class Multiplier:
    """A factor of the precision for each part of a term's keys, and each block of its columns."""

    columns: tuple[int, ...]  # of a row's key, that the parts go by
    parts: Partition  # of the term's J keys
    block: np.ndarray  # (W,) the block of each column
    values: np.ndarray  # (parts, blocks)
    limits: tuple[float, float]  # of the shape, whose logarithm is uniform between them
    shape: float = 10.0

    def at_keys(self) -> np.ndarray:
        """(J, W), or (J, 1) for one block."""
        values = self.values if self.parts.is_identity else self.values.take(self.parts.index, axis=0)
        return values if values.shape[1] == 1 else values.take(self.block, axis=1)

    def draw(self, rng: np.random.Generator, squares: np.ndarray, counts: np.ndarray) -> None:
        """Given sums of squared standard scores (J, W), each over so many values (J,)."""
        blocks = (self.block[:, None] == np.arange(self.values.shape[1])) / 2
        squares, counts = squares @ blocks, counts[:, None]
        if not self.parts.is_identity:
            counts, squares = (sums := self.parts.sum(np.concatenate([counts, squares], axis=1)))[:, :1], sums[:, 1:]
        counts = counts[:1] if (counts == counts[0]).all() else counts
        proposal = self.shape * math.exp((1.0 if rng.random() < 0.6 else 0.2) * rng.standard_normal())
        shapes = np.array([self.shape, proposal] if self.limits[0] <= proposal <= self.limits[1] else [self.shape])
        shape, self.values = draw_multipliers(rng, shapes, counts * blocks.sum(axis=0), squares / self.values)
        self.shape = float(shape)


@dataclass
class Scale:
    """The standard deviations of a term's values (J, W): s for each column, over the root of each multiplier.

    A priori s ~ half-N(0, width²). With a `top`, width² ~ common²/χ²₁ and common² ~ top² χ²_ν. Each s is then
    half-Cauchy, and a small ν lets all of them fade together.
    """

    values: np.ndarray  # s, (W,)
    width: np.ndarray  # (W,)
    top: np.ndarray | None = None  # (W,)
    multipliers: list[Multiplier] = field(default_factory=list)
    common: float = 1.0  # as a share of the top

    def at_keys(self, n_keys: int) -> np.ndarray:
        """(J, W)."""
        precision = np.ones((n_keys, 1))
        for multiplier in self.multipliers:
            precision = precision * multiplier.at_keys()
        return self.values / np.sqrt(precision)

    def draw(
        self,
        rng: np.random.Generator,
        squares: np.ndarray,
        counts: np.ndarray | None = None,
        with_multipliers: bool = True,
    ) -> None:
        """Draw all of it, given each key's sums of squares (J, W) over so many values (J,), by default one."""
        counts, squares = np.ones(len(squares)) if counts is None else counts, squares / self.at_keys(len(squares)) ** 2
        for multiplier in self.multipliers if with_multipliers else ():
            before = multiplier.at_keys()
            multiplier.draw(rng, squares, counts)
            squares *= multiplier.at_keys() / before
        # The proposal is the posterior under the prior 1/s, and Metropolis' rule corrects for the difference.
        total = squares.sum(axis=0)
        proposal = self.values * np.sqrt(total / rng.chisquare(counts.sum(), len(total)))
        proposal = np.maximum(proposal, priors.SMALLEST_SCALE)
        log_ratio = np.log(proposal / self.values) - (proposal**2 - self.values**2) / (2 * self.width**2)
        self.values = np.where(-rng.exponential(size=len(total)) < log_ratio, proposal, self.values)
        if self.top is not None:
            width = np.sqrt((self.common**2 + (self.values / self.top) ** 2) / rng.chisquare(2, len(total)))
            self.common = float(np.sqrt(rng.chisquare(len(total) + priors.SPARSITY) / (np.sum(width**-2) + 1)))
            self.width = width * self.top

    def multiply(self, factors: np.ndarray | float) -> None:
        self.values = np.maximum(self.values * np.abs(factors), priors.SMALLEST_SCALE)

    def append(self, values: np.ndarray) -> None:
        """Add columns, which share the first one's prior."""
        copies = np.r_[np.arange(len(self.values)), np.zeros(len(values), int)]
        self.keep(copies)
        self.values[-len(values) :] = values
        if self.top is not None:
            self.width[-len(values) :] = 2 * values

    def keep(self, columns: np.ndarray) -> None:
        self.values, self.width = self.values[columns], self.width[columns]
        self.top = None if self.top is None else self.top[columns]
        for multiplier in self.multipliers:
            used, multiplier.block = np.unique(multiplier.block[columns], return_inverse=True)
            multiplier.values = multiplier.values[:, used]
