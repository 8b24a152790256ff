"""Prior scales, and their conditionals given the values that they scale."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from tlmtl.bayes import priors
from tlmtl.core.partition import Partition
from tlmtl.native import native


def draw_multipliers(
    rng: np.random.Generator, shapes: np.ndarray, half_counts: np.ndarray, half_squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the precision of sets of normal values (J, ·), given their prior's shape a.

    Metropolis' rule chooses one of `shapes`, the current a and a proposal, with the factors integrated out. The
    counts may be one row for all sets.
    """
    counts, by_column = np.empty(half_squares.shape), np.empty((len(shapes), half_squares.shape[1]))
    counts[:], by_column[:] = half_counts, shapes.reshape(len(shapes), -1)
    other = priors.OTHER_UNITS_SHAPE, priors.OTHER_UNITS_RATE, priors.OTHER_UNITS_ODDS
    evidence, chances = np.zeros(len(shapes)), np.empty((len(shapes), *counts.shape))
    _weigh(by_column, *other, counts, np.ascontiguousarray(half_squares), evidence, chances)
    chosen = -int(evidence[0] - evidence[-1] < rng.exponential())
    is_other = rng.random(counts.shape) < chances[chosen]
    shape, rate = np.where(is_other, other[0], by_column[chosen]), np.where(is_other, other[1], by_column[chosen])
    return shapes[chosen], rng.standard_gamma(shape + counts) / (rate + half_squares)


@native
def _weigh(
    shapes: np.ndarray,
    other_shape: float,
    other_rate: float,
    odds: float,
    half_counts: np.ndarray,
    half_squares: np.ndarray,
    evidence: np.ndarray,
    chances: np.ndarray,
) -> None:
    """For each shape, the log evidence of all sets, and each set's chance of being in other units."""
    for index in range(len(shapes)):
        for column in range(shapes.shape[1]):
            shape, count, usual_base, other_base = shapes[index, column], -1.0, 0.0, 0.0
            for key in range(len(half_counts)):
                if half_counts[key, column] != count:  # most sets have one size, and log-gamma is dear
                    count = half_counts[key, column]
                    usual_base = shape * math.log(shape) - math.lgamma(shape) + math.lgamma(shape + count)
                    other_base = math.log(odds) + other_shape * math.log(other_rate) - math.lgamma(other_shape)
                    other_base += math.lgamma(other_shape + count)
                usual = usual_base - (shape + count) * math.log(shape + half_squares[key, column])
                other = other_base - (other_shape + count) * math.log(other_rate + half_squares[key, column])
                ratio = math.exp(-abs(usual - other))
                evidence[index] += max(usual, other) + math.log(1 + ratio)
                chances[index, key, column] = (count > 0) * (1 if other > usual else ratio) / (1 + ratio)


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
        squares = squares @ blocks
        if not self.parts.is_identity:
            counts, squares = np.bincount(self.parts.index, counts, len(self.parts)), self.parts.sum(squares)
        proposal = self.shape * math.exp((1.0 if rng.random() < 0.6 else 0.2) * rng.standard_normal())
        shapes = np.array([self.shape, proposal] if self.limits[0] <= proposal <= self.limits[1] else [self.shape])
        shape, self.values = draw_multipliers(rng, shapes, counts[:, None] * blocks.sum(axis=0), squares / self.values)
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
        if not self.multipliers:
            return self.values[None].repeat(n_keys, axis=0)
        return np.asarray(self.values / np.sqrt(reduce(operator.mul, [one.at_keys() for one in self.multipliers])))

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
        size, self.values = len(self.values), self.values.copy()
        chi_squares, slack = rng.chisquare(counts.sum(), size), rng.standard_exponential(size)
        _step(self.values, self.width, priors.SMALLEST_SCALE, squares, chi_squares, slack)
        if self.top is not None:
            width = np.sqrt((self.common**2 + (self.values / self.top) ** 2) / rng.chisquare(2, size))
            self.common = math.sqrt(rng.chisquare(size + priors.SPARSITY) / ((width**-2).sum() + 1))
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


@native
def _step(
    scales: np.ndarray, width: np.ndarray, least: float, squares: np.ndarray, chi_squares: np.ndarray, slack: np.ndarray
) -> None:
    """The proposal is the posterior under the prior 1/s, and Metropolis' rule corrects for the difference."""
    for column in range(len(scales)):
        now, total = scales[column], 0.0
        for key in range(len(squares)):
            total += squares[key, column]
        proposal = max(now * math.sqrt(total / chi_squares[column]), least)
        if math.log(proposal / now) - (proposal**2 - now**2) / (2 * width[column] ** 2) > -slack[column]:
            scales[column] = proposal
