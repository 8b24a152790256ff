"""The marginal likelihood of the kernel on a block of rows, and its exact gradient.

Given the loadings, the rows are jointly normal with every other term integrated out:

    Cov(y_i, y_j) = k(x_i, x_j) (a u_iᵀ diag(s²) u_j + Σ_S a_S σ_i σ_j [same S]) + a₀ noise + Σ_terms a_term Cov_term

Each a multiplies the variance that the chain now gives that part. The a_S stand for functions of a label's or a task's
own, so that a feature counts even if no component has found it yet.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import tensorly as tl

from tlmtl import backend
from tlmtl.bayes.design import numbered
from tlmtl.bayes.kernel import LONG, AdditiveKernel, Parameters
from tlmtl.bayes.state import State, Times, Walk
from tlmtl.core.grid import membership
from tlmtl.core.marginal import Partition
from tlmtl.kernels.functions import negative_squared_distances
from tlmtl.likelihoods import Normal

OWN_START = 0.3  # √a_S, at a multiplier of 1
NOISE_FLOOR = 0.5  # of the median noise variance, in each task's units: or a noiseless task would decide the kernel
_LARGEST_VARIANCE = 1e8  # over the noise's. A Cholesky factor would lose its digits, so any excess is taken as drawn


class Block(NamedTuple):
    """b rows over n distinct inputs, scaled so that their noise has variance 1."""

    response: np.ndarray  # (b,)
    record: np.ndarray  # (b,)
    points: np.ndarray  # (n, e)
    explicit: np.ndarray  # (n, ·) the columns and ramps, centred
    with_kernel: np.ndarray  # (·, b, b) the covariances that the kernel multiplies
    plain: np.ndarray  # (·, b, b) those of the other terms


class Evidence:
    """Its `size` multipliers are a, the a_S, a₀, and those of `terms`. The kernel is computed in `dtype`."""

    def __init__(self, state: State, kernel: AdditiveKernel, dtype: type = np.float32) -> None:
        self._state, self._kernel = state, kernel
        self._dtype = np.float64 if state.series else dtype  # trends dwarf the noise
        intercepts = [term for term in state.own if term.times is Times.ONE]
        self._own = [] if state.series else [term.partition for term in intercepts]
        of_time = [term for term in state.own if term.times is Times.TIME]
        self.terms = [state.constant, *state.effects, *intercepts, *state.visits, *of_time, *state.walks]
        self.size = 2 + len(self._own) + len(self.terms)
        square = (state.series.unit if state.series else state.task_units)[state.design.tasks.index] ** 2
        floor = (
            NOISE_FLOOR * square / np.median(state.precision * square) if isinstance(state.likelihood, Normal) else 0.0
        )
        self._root = (1 / state.precision + floor) ** -0.5
        self._ramp_mean = kernel.ramps.evaluate(kernel.points[:: 1 + len(kernel.points) // 2000]).mean(axis=0)

    def block(self, rows: np.ndarray) -> Block:
        state, design, size = self._state, self._state.design, len(rows)
        root, record = self._root[rows, None], design.records.index[rows]
        loadings, unit = state.loadings[rows] * root, state.noise.at_keys(len(design.tasks))[design.tasks.index[rows]]
        unit *= state.noise_std / state.noise.values

        def fill(covariance: np.ndarray, values: np.ndarray, partition: Partition) -> None:
            np.dot(values := values.astype(covariance.dtype), values.T.copy(), out=covariance)
            if np.ptp(key := partition.index[rows].astype(np.int32)):
                covariance *= key[:, None] == key

        with_kernel: np.ndarray = np.empty((1 + len(self._own), size, size), self._dtype)
        fill(with_kernel[0], loadings * state.functions[0].scale.values, design.by(()))
        for covariance, partition in zip(with_kernel[1:], self._own, strict=True):
            fill(covariance, OWN_START * unit * root, partition)
        response, plain = state.response[rows] - state.level, np.empty((len(self.terms), size, size))
        for covariance, term in zip(plain, self.terms, strict=True):
            partition = design.tasks if isinstance(term, Walk) else term.partition
            values = term.scale.at_keys(len(partition))[partition.index[rows]] * state.regressors(term, rows) * root
            if isinstance(term, Walk):
                values *= state.timed.unit[partition.index[rows], None] * np.sqrt(term.timescale / 2)
            kept = np.minimum(_LARGEST_VARIANCE / ((values**2).sum(axis=1) + 1e-300), 1) ** 0.5
            fill(covariance, values * kept[:, None], partition)
            if isinstance(term, Walk):
                steps = state.timed.basis.steps(design.rows.inputs[record])
                covariance *= np.exp(-np.minimum(np.abs(steps[:, None] - steps) / term.timescale, 100))
            response -= (1 - kept) * state.part(term, rows)
        points = self._kernel.warp.apply(design.rows.inputs[np.unique(record)])
        explicit = np.hstack([points, self._kernel.ramps.evaluate(points) - self._ramp_mean])
        if state.series:
            explicit = np.hstack([explicit, state.series.features[np.unique(record)]])
        return Block(
            response * root[:, 0], numbered(record), points - points.mean(axis=0), explicit, with_kernel, plain
        )

    def gradient(self, block: Block, multipliers: np.ndarray) -> tuple[float, Parameters, np.ndarray]:
        """The log marginal likelihood, and its derivatives by the logarithms of the parameters and the multipliers."""
        kernel, dtype, split = self._kernel, self._dtype, len(block.with_kernel)
        (by_column, variances, *_), n_columns = kernel.parameters, kernel.warp.size
        explicit: np.ndarray = (block.explicit * np.sqrt(kernel.explicit_variances())).astype(dtype)
        scaled = [block.points * np.sqrt(3 * one) for one in by_column[LONG:] if kernel.is_curved]
        materns = [_matern(points, variance, dtype) for points, variance in zip(scaled, variances, strict=False)]
        gram = sum((values for values, _ in materns), explicit @ explicit.T)
        gram = gram.take(block.record, axis=0).take(block.record, axis=1)
        tasks = np.tensordot(multipliers[:split].astype(dtype), block.with_kernel, 1)
        covariance = np.tensordot(multipliers[split + 1 :], block.plain, 1)
        covariance += tasks * gram
        rounding = 1e-12 * covariance.diagonal() + 100 * np.finfo(dtype).eps * tasks.diagonal() * gram.diagonal()
        covariance.flat[:: len(covariance) + 1] += multipliers[split] + rounding

        value, upper = _log_density(covariance, block.response)
        slope: np.ndarray = upper.astype(dtype)
        by_multipliers = np.r_[
            np.tensordot(block.with_kernel, slope * gram), upper.trace(), np.tensordot(block.plain, upper)
        ]
        add = membership(block.record, len(block.points)).astype(dtype)
        slope = add @ (add @ (slope * tasks)).T
        slope = (slope + slope.T) / 2  # by the kernel
        by_explicit = np.einsum("ij,ij->j", slope @ explicit, explicit)
        lines, steps, time = np.split(by_explicit, [n_columns, n_columns + len(kernel.ramps.column)])
        found = Parameters(
            0 * by_column, np.zeros(2), steps, np.bincount(kernel.time.part_of, time) if kernel.time else time
        )
        found.by_column[:LONG] = lines, np.bincount(kernel.ramps.column, steps, n_columns)
        for index, (points, (values, decay)) in enumerate(zip(scaled, materns, strict=True)):
            found.matern[index], decay, points = np.vdot(slope, values), decay * slope, points.astype(dtype)
            found.by_column[LONG + index] = (decay @ points * points).sum(axis=0) - decay.sum(axis=0) @ points**2
        return value, found, by_multipliers * multipliers


def _log_density(covariance: np.ndarray, response: np.ndarray) -> tuple[float, np.ndarray]:
    """log N(y | 0, C) up to a constant, and its derivative by the upper triangle of C, which is overwritten."""
    factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    weights = scipy.linalg.cho_solve((factor, True), response, check_finite=False)
    value = -response @ weights / 2 - np.log(factor.diagonal()).sum()
    inverse = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    upper = -scipy.linalg.blas.dsyr(-1.0, weights, lower=True, a=inverse, overwrite_a=True).T  # of ααᵀ − C⁻¹
    upper.flat[:: len(upper) + 1] /= 2
    return float(value), upper


def _matern(points: np.ndarray, variance: float, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """variance · (1 + d) exp(−d) at the points' distances d, and variance · exp(−d), which its derivatives need."""
    tensor = backend.tensor(points)
    distance = tl.to_numpy(negative_squared_distances(tensor, tensor, -1.0)).astype(dtype)
    np.sqrt(np.clip(distance, 0, 400, out=distance), out=distance)  # subnormal numbers are slow
    decay = np.exp(float(np.log(variance)) - distance)
    distance += 1
    distance *= decay
    return distance, decay
