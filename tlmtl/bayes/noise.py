"""The conditional of the noise, and the guard against wild targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from tlmtl.bayes.design import Design
from tlmtl.bayes.variates import positive_walk

_LEAST_VARIANCE = 1e-6
_WILD = 2.5  # times the residuals' 96th percentile: five standard deviations if they are normal
_SAMPLE = 20_000


@dataclass
class Multiplier:
    """A factor ~ Gamma(shape, shape) of the precision, for each of J keys. `index` gives each task's key."""

    columns: tuple[int, ...]
    keys: np.ndarray
    index: np.ndarray
    values: np.ndarray
    shape: float = 10.0

    def draw(self, rng: np.random.Generator, counts: np.ndarray, squares: np.ndarray) -> None:
        """Draw the shape with the factors integrated out, then those. `squares` is Σ w τ e² for each task."""
        half_count = np.bincount(self.index, counts, len(self.keys)) / 2
        half_squares = np.bincount(self.index, squares, len(self.keys)) / 2 / self.values

        def log_density(shape: float) -> float:
            after = shape + half_count
            evidence = shape * np.log(shape) - gammaln(shape) + gammaln(after) - after * np.log(shape + half_squares)
            return float(evidence.sum() - np.log(shape) / 2 - 0.3 / shape) if shape < 1e6 else -np.inf

        self.shape = positive_walk(rng, self.shape, log_density)
        self.values = np.maximum(rng.gamma(self.shape + half_count), 1e-12) / (self.shape + half_squares)


class Noise:
    """A row's precision is w τ_t, where τ_t is a level times one factor for each label and one for the task."""

    def __init__(self, design: Design, variance: float, resolution: np.ndarray) -> None:
        self.design, self.level, codes = design, 1 / variance, design.task_codes
        # A task whose ratings never vary would drive its precision to infinity. Rounding alone is noise.
        self._least = np.maximum(resolution**2 / 12, _LEAST_VARIANCE * variance) * design.task_rows
        # Nor does a run of zeros show that a task is spared the rare events of the others.
        usual = np.bincount(design.task, _is_usual(design.y, 0.6), design.n_tasks)
        self._least = np.maximum(self._least, 2 * variance * usual * (usual / np.maximum(design.task_rows, 1)) ** 4)
        self.multipliers = [
            Multiplier((mode,), np.arange(size)[:, None], codes[:, mode], np.ones(size))
            for mode, size in enumerate(design.shape)
            if size > 1
        ]
        if len(self.multipliers) > 1 and design.few_tasks:
            modes = tuple(range(len(design.shape)))
            self.multipliers.append(Multiplier(modes, codes, np.arange(len(codes)), np.ones(len(codes))))
        self.precision = np.full(design.n_tasks, self.level)
        self.pooled = False  # while True, only the level is drawn

    def draw(self, rng: np.random.Generator, residual: np.ndarray) -> None:
        design = self.design
        squares = np.maximum(np.bincount(design.task, design.weight * residual**2, design.n_tasks), self._least)
        # A prior that leans to no noise ends there once the kernel can fit every row, so it is flat in the variance.
        # But a handful of rows would not keep that from infinity.
        shape = len(residual) / 2 + 0.5 - 1.5 * min(len(residual) / 30, 1)
        change = rng.gamma(shape) / (self.precision @ squares / 2 + 1e-7 * self.level)
        self.level, precision = self.level * change, self.precision * change
        for multiplier in () if self.pooled else self.multipliers:
            before = multiplier.values
            multiplier.draw(rng, design.task_rows, precision * squares)
            precision = precision * (multiplier.values / before)[multiplier.index]
        self.precision = precision


class Tamer:
    """Pulls a target that lies far outside the others' residuals in to their edge, as Huber's loss does.

    The row still pulls the fit its way on every sweep, so a rare but real effect is learned, only later. Beyond
    `patience` times that edge, the wilder a value is, the less it pulls.
    """

    def __init__(self, y: np.ndarray) -> None:
        self.y, self.patience = y, 50.0
        rows = np.arange(0, len(y), 1 + len(y) // _SAMPLE)
        others = rows[~_is_usual(y, 1 / 3)[rows]]  # among many zeros, every other value would look wild
        self._rows = others if len(others) else rows

    def tamed(self, fitted: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """y, with its distance from `fitted` limited. `spread` is each row's scale, up to a common factor."""
        residual = self.y - fitted
        y, limit = self.y.copy(), _WILD * np.quantile(np.abs(residual[self._rows]) / spread[self._rows], 0.96) * spread
        wild = np.flatnonzero((np.abs(residual) > limit) & (limit > 0))
        inside = limit[wild] / np.abs(residual[wild])
        y[wild] = fitted[wild] + residual[wild] * inside * np.minimum(np.sqrt(self.patience * inside), 1)
        return y


def _is_usual(y: np.ndarray, share: float) -> np.ndarray:
    """A mask of the rows that have the commonest value, if more than this share of them do."""
    values, counts = np.unique(y[:: 1 + len(y) // _SAMPLE], return_counts=True)
    return np.asarray((y == values[counts.argmax()]) & (counts.max() > share * counts.sum()))
