"""The marginal likelihood of the kernel on a block of rows, and its gradient.

Given the loadings, the rows are jointly normal with every other term integrated out:

    Cov(y_i, y_j) = k(x_i, x_j) (a u_iᵀ diag(s²) u_j + Σ_S a_S σ_i σ_j [same S]) + a₀ noise + Σ_terms a_term Cov_term

Each a multiplies the variance that the chain now gives that part. The a_S stand for functions of a label's or a task's
own, so that a feature counts even if no component has found it yet.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmtl.bayes.covariances import KeyedCovariance, distances, summed_by_input, times_kernel
from tlmtl.bayes.kernel import LONG, AdditiveKernel, Parameters
from tlmtl.bayes.state import State, Term, Times, Walk
from tlmtl.core.partition import Partition
from tlmtl.likelihoods import Normal

OWN_START = 0.3  # √a_S, at a multiplier of 1
NOISE_FLOOR = 0.5  # of the median noise variance, in each task's units: or a noiseless task would decide the kernel
_LARGEST_VARIANCE = 1e8  # over the noise's. A Cholesky factor would lose its digits, so any excess is taken as drawn
_LARGEST_SINGLE = 1e3  # the same, up to which single precision has digits enough
_MOST_JITTER = 1e-3  # of the diagonal


class Block(NamedTuple):
    """b rows over n distinct inputs, scaled so that their noise has variance 1."""

    response: np.ndarray  # (b,)
    record: np.ndarray  # (b,)
    points: np.ndarray  # (n, e)
    explicit: np.ndarray  # (n, ·) the columns and ramps, centred
    with_kernel: list[KeyedCovariance]  # those that the kernel multiplies
    plain: list[KeyedCovariance]  # those of the other terms


class Evidence:
    """Its `size` multipliers are a, the a_S, a₀, and those of `terms`. It computes in `dtype` where that will do."""

    def __init__(self, state: State, kernel: AdditiveKernel, dtype: type = np.float32) -> None:
        self._state, self._kernel = state, kernel
        self._own = [] if state.series else [term.partition for term in state.intercepts]
        of_time = [term for term in state.own if term.times is Times.TIME]
        self.terms = [state.constant, *state.effects, *state.intercepts, *state.visits, *of_time, *state.walks]
        self.size = 2 + len(self._own) + len(self.terms)
        square = (state.series.unit if state.series else state.task_units)[state.design.tasks.index] ** 2
        floor = (
            NOISE_FLOOR * square / np.median(state.precision * square) if isinstance(state.likelihood, Normal) else 0.0
        )
        self._root = (1 / state.precision + floor) ** -0.5
        self._points = kernel.warp.apply(state.design.rows.inputs)
        self._ramp_mean = kernel.ramps.evaluate(kernel.points[:: 1 + len(kernel.points) // 2000]).mean(axis=0)
        self._unit = state.noise.at_keys(len(state.design.tasks)) * state.noise_std / state.noise.values
        self._scales = [term.scale.at_keys(len(self._keys(term))) for term in self.terms]
        sample = np.arange(0, len(state.design), 1 + len(state.design) // 2000)
        largest = max(np.max(np.sum(values**2, axis=1)) for values in self._roots(sample))
        self._dtype = np.float64 if state.series or largest > _LARGEST_SINGLE else dtype  # trends dwarf the noise
        self._jitter = max(1e-12, 100 * np.finfo(self._dtype).eps)

    def _keys(self, term: Term) -> Partition:
        return self._state.design.tasks if isinstance(term, Walk) else term.partition

    def _roots(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """For each term, values (b, W) whose inner products are its covariance between rows of one key."""
        for term, scale in zip(self.terms, self._scales, strict=True):
            key = self._keys(term).index[rows]
            values = scale[key] * self._state.regressors(term, rows)[:] * self._root[rows, None]
            if isinstance(term, Walk):
                values *= self._state.timed.unit[key, None] * np.sqrt(term.timescale / 2)
            yield values

    def block(self, rows: np.ndarray) -> Block:
        state, design, dtype = self._state, self._state.design, self._dtype
        root, (distinct, record) = self._root[rows, None], np.unique(design.records.index[rows], return_inverse=True)
        inputs, own = design.rows.inputs[distinct], OWN_START * self._unit[design.tasks.index[rows]] * root
        shared = state.loadings[rows] * root * state.functions[0].scale.values
        with_kernel = [KeyedCovariance.of(shared, 0 * rows, dtype)]
        with_kernel += [KeyedCovariance.of(own, partition.index[rows], dtype) for partition in self._own]
        response, plain = state.response[rows] - state.level, []
        for term, values in zip(self.terms, self._roots(rows), strict=True):
            if (variance := np.einsum("iw,iw->i", values, values)).max() > _LARGEST_VARIANCE:
                kept = np.sqrt(_LARGEST_VARIANCE / np.maximum(variance, _LARGEST_VARIANCE))
                values, response = values * kept[:, None], response - (1 - kept) * state.part(term, rows)
            times = state.timed.basis.steps(inputs)[record] / term.timescale if isinstance(term, Walk) else None
            plain.append(KeyedCovariance.of(values, self._keys(term).index[rows], dtype, times))
        points = self._points[distinct]
        explicit = [points, self._kernel.ramps.evaluate(points) - self._ramp_mean]
        explicit += [state.series.features[distinct]] if state.series else []
        response, points = (response * root[:, 0]).astype(dtype), points - points.mean(axis=0)
        return Block(response, record, points, np.hstack(explicit, dtype=dtype), with_kernel, plain)

    def gradient(
        self, block: Block, multipliers: np.ndarray, probes: np.ndarray | None = None
    ) -> tuple[float, Parameters, np.ndarray]:
        """The log marginal likelihood, and its derivatives by the logarithms of the parameters and the multipliers.

        Random `probes` P (b, ·), with E[PPᵀ] = I, give Hutchinson's estimate of the traces. Without them it is exact.
        """
        kernel, dtype, split = self._kernel, self._dtype, len(block.with_kernel)
        (by_column, variances, *_), n_columns = kernel.parameters, kernel.warp.size
        explicit = block.explicit * np.sqrt(kernel.explicit_variances()).astype(dtype)
        scaled = [block.points * np.sqrt(3 * one) for one in by_column[LONG:] if kernel.is_curved]
        materns = [_matern(points, variance, dtype) for points, variance in zip(scaled, variances, strict=False)]
        gram = explicit @ explicit.T
        for values, _ in materns:
            gram += values
        tasks: np.ndarray = np.zeros((len(block.record),) * 2, dtype)
        for part, multiplier in zip(block.with_kernel, multipliers[:split], strict=True):
            part.add_to(tasks, multiplier)
        covariance = times_kernel(tasks, gram, block.record)
        for part, multiplier in zip(block.plain, multipliers[split + 1 :], strict=True):
            part.add_to(covariance, multiplier)
        covariance.flat[:: len(covariance) + 1] += multipliers[split] + self._jitter * covariance.diagonal()

        try:
            value, slope = _log_density(covariance, block.response, np.eye(len(tasks)) if probes is None else probes)
        except np.linalg.LinAlgError:  # the kernel's variance may grow until its rounding outweighs the noise
            if self._jitter > _MOST_JITTER:
                raise
            self._jitter *= 10
            return self.gradient(block, multipliers, probes)
        by_tasks = times_kernel(slope, gram, block.record)
        by_multipliers = [*(part.inner(by_tasks) for part in block.with_kernel), slope.trace()]
        by_multipliers += [part.inner(slope) for part in block.plain]
        slope = summed_by_input(slope, tasks, block.record) / 2  # by the kernel
        by_explicit = np.einsum("ij,ij->j", slope @ explicit, explicit)
        lines, steps, time = np.split(by_explicit, [n_columns, n_columns + len(kernel.ramps.column)])
        found = Parameters(
            0 * by_column, np.zeros(2), steps, np.bincount(kernel.time.part_of, time) if kernel.time else time
        )
        found.by_column[:LONG] = lines, np.bincount(kernel.ramps.column, steps, n_columns)
        for index, (points, (values, decay)) in enumerate(zip(scaled, materns, strict=True)):
            decay *= slope
            sums = decay @ np.column_stack([points, np.ones(len(points))]).astype(dtype)
            found.matern[index] = np.vdot(slope, values)
            found.by_column[LONG + index] = (sums[:, :-1] * points).sum(axis=0) - sums[:, -1] @ points**2
        return value, found, multipliers * by_multipliers


def _log_density(covariance: np.ndarray, response: np.ndarray, probes: np.ndarray) -> tuple[float, np.ndarray]:
    """log N(y | 0, C) up to a constant, and its derivative by C's lower triangle. That is overwritten.

    The derivative is ααᵀ − C⁻¹, halved on the diagonal.
    """
    factor = scipy.linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)
    solve = partial(scipy.linalg.solve_triangular, factor, check_finite=False)
    scores = solve(response, trans="T")
    value = -scores @ scores / 2 - np.log(factor.diagonal()).sum()
    columns = solve(np.column_stack([scores, probes]).astype(factor.dtype))
    signs = np.r_[1, np.full(probes.shape[1], -1)].astype(factor.dtype)
    slope = np.matmul(columns * signs, columns.T, out=covariance)
    slope.flat[:: len(slope) + 1] /= 2
    return float(value), slope


def _matern(points: np.ndarray, variance: float, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """variance · (1 + d) exp(−d) at the points' distances d, and variance · exp(−d), which its derivatives need."""
    distance = distances(points, dtype)
    decay = float(np.log(variance)) - distance
    np.exp(decay, out=decay)
    distance += 1
    distance *= decay
    return distance, decay
