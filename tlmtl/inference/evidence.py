"""The marginal likelihood of the kernel on a block of rows, and its gradient.

Given the mean loadings, the rows are jointly normal with every other term integrated out:

    Cov(y_i, y_j) = k(x_i, x_j) (a₀ s₀ + a₁ u_iᵀ diag(s) u_j + Σ_S a_S σ² [same S]) + Σ_terms a_term Cov_term + a noise

Each a multiplies the variance that the fit now gives that part. The a_S stand for functions of a label's or a task's
own, so that a feature counts even if no component has found it yet.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tlmtl.core.partition import Partition
from tlmtl.inference import tuning
from tlmtl.inference.state import State
from tlmtl.model.kernel import LONG, AdditiveKernel, Parameters

OWN_START = 0.1  # a_S, at a multiplier of 1
NOISE_FLOOR = 0.3  # of the median noise variance, or a noiseless task would decide the kernel
_MAX_VARIANCE = 1e3  # over the noise's. Single precision has digits for no more, so any excess is taken as fitted
_JITTER = 2e-5  # of the diagonal
_WORTH_MERGING = 0.9  # distinct inputs over rows


class KernelBlock(NamedTuple):
    """b rows over n distinct inputs, scaled so that their noise has variance 1."""

    response: np.ndarray  # (b,)
    points: np.ndarray  # (n, e)
    explicit: np.ndarray  # (n, ·) the columns and the ramps, centred
    with_kernel: np.ndarray  # (·, b, b) the covariances that the kernel multiplies
    plain: np.ndarray  # (·, b, b) those of the other terms
    records: Partition | None  # of the rows, unless the inputs are given for each


def blocks_of(
    state: State, kernel: AdditiveKernel, chosen: list[np.ndarray], dtype: type = np.float32
) -> Callable[[int], KernelBlock]:
    """The block at each position of those rows. Only a few are kept, since they are large."""
    design, plan, components, precision = state.design, state.plan, state.components, state.precision
    square = state.noise.unit[design.tasks.index] ** 2
    usual = square / np.median(precision * square)
    root, u = (1 / precision + NOISE_FLOOR * usual) ** -0.5, components.loadings.mean()[design.tasks.index]
    response = state.response - components.values(u=u)
    fitted, walks = state.gaussian().coefficients(response[:, None])
    response = state.response - sum(
        plan.pool[:, one.regressors] @ fitted[one][0, :, 0] for one in plan.terms if one.kind in ("level", "unit")
    )
    own = [term for term in plan.terms if term.kind not in ("level", "unit", "function", "slopes")]
    own_keys, n_plain = plan.keys * (not state.series), len(own) + len(components.effects) + bool(state.series)

    @lru_cache(tuning.MAX_BLOCKS)
    def block(position: int) -> KernelBlock:
        rows = chosen[position]

        def keyed(key: np.ndarray, values: np.ndarray) -> np.ndarray:
            values, key, covariance = (values * root[rows, None]).astype(dtype), key.astype(np.int32), next(room)
            np.dot(values, values.T.copy(), out=covariance)
            if key.any():
                covariance *= key[:, None] == key
            return covariance

        def plain(key: np.ndarray, values: np.ndarray, part: np.ndarray) -> np.ndarray:
            variance = np.sum(values**2, axis=1) * root[rows] ** 2
            kept = np.sqrt(_MAX_VARIANCE / np.maximum(variance, _MAX_VARIANCE))
            left[:] -= (1 - kept) * part
            return keyed(key, values * kept[:, None])

        left, loadings = response[rows], u[rows] * np.sqrt(state.function.values)
        covariances: np.ndarray = np.empty((n_plain + 2 + len(own_keys), len(rows), len(rows)), dtype)
        room = iter(covariances)
        for term in own:
            key, values = design.by(term.columns).index[rows], plan.pool[rows][:, term.regressors]
            scales = np.sqrt(np.broadcast_to(term.variances.values, fitted[term].shape[:2])[key])
            plain(key, values * scales, np.sum(values * fitted[term][key, :, 0], axis=1))
        for effect in components.effects:
            key, values = design.by(effect.columns).index[rows], u[rows, effect.part]
            values = values if effect.unit is None else values * effect.unit[rows, None]
            scales = np.sqrt(np.broadcast_to(effect.variances.values, effect.mean.shape)[key])
            plain(key, values * scales, np.sum(values * effect.mean[key], axis=1))
        if state.series and state.walk:
            points, series = state.series.points, state.series
            point, variance = points.rows.index[rows], np.bincount(points.series, state.walk.values[:, 0])
            steady = (variance / np.maximum(np.bincount(points.series), 1))[points.series[point]] * state.timescale / 2
            walk = plain(points.series[point], (np.sqrt(steady) * series.unit[rows])[:, None], walks[point, 0])
            walk *= np.exp(-np.abs(points.times[point, None] - points.times[point]) / state.timescale)
        for one in np.split(loadings, [1], axis=1):
            keyed(0 * rows, one)
        for columns in own_keys:
            keyed(design.by(columns).index[rows], np.sqrt(OWN_START * usual[rows, None]))
        distinct, record = np.unique(design.records.index[rows], return_inverse=True)
        records = Partition(record) if len(distinct) < _WORTH_MERGING * len(rows) else None
        warped = kernel.warp.apply(design.rows.inputs[distinct if records else distinct[record]])
        explicit = [warped, kernel.ramps.evaluate(warped) - ramp_mean]
        arrays = (
            left * root[rows],
            warped - warped.mean(axis=0),
            np.hstack(explicit),
            covariances[n_plain:],
            covariances[:n_plain],
        )
        return KernelBlock._make([*(np.asarray(one, dtype) for one in arrays), records])

    ramp_mean = kernel.ramps.evaluate(kernel.points[:2000]).mean(axis=0)
    return block


def gradient(
    kernel: AdditiveKernel, block: KernelBlock, multipliers: np.ndarray
) -> tuple[float, Parameters, np.ndarray]:
    """The log marginal likelihood, and its derivatives by the logarithms of the parameters and of the multipliers."""
    dtype, split, (by_column, variances, *_) = block.response.dtype, len(block.with_kernel), kernel.parameters
    multipliers = multipliers.astype(dtype)
    explicit = block.explicit * np.sqrt(kernel.explicit_variances()).astype(dtype)
    # At a short range, distances are small differences of large numbers, which need double precision.
    scaled = [block.points * np.sqrt(3 * one) for one in by_column[LONG:] if kernel.is_curved]
    materns = [_matern(points, variance, dtype) for points, variance in zip(scaled, variances, strict=False)]
    gram = explicit @ explicit.T
    for values, _ in materns:
        gram += values
    gram = block.records.spread(gram.take(block.records.index, axis=1)) if block.records else gram
    tasks = np.tensordot(multipliers[:split], block.with_kernel, 1)
    covariance = tasks * gram + np.tensordot(multipliers[split:-1], block.plain, 1)
    value, slope = _log_density(covariance, multipliers[-1], block.response)

    by_multipliers = np.r_[
        np.tensordot(block.with_kernel, slope * gram), np.tensordot(block.plain, slope), slope.trace()
    ]
    slope *= tasks
    if block.records:
        members = block.records.members.astype(dtype)
        slope = members @ (members @ slope).T
    lines, steps = np.split(np.einsum("ij,ij->j", slope @ explicit, explicit).astype(float), [kernel.warp.size])
    found = Parameters(0 * by_column, np.zeros(2), steps)
    found.by_column[:LONG] = lines, np.bincount(kernel.ramps.column, steps, kernel.warp.size)
    for index, (points, (values, decay)) in enumerate(zip(scaled, materns, strict=True)):
        decay = (decay * slope).astype(float)
        found.matern[index] = np.vdot(slope, values)
        sums = decay @ np.c_[points, np.ones(len(points))]
        found.by_column[LONG + index] = np.sum((sums[:, :-1] - sums[:, -1:] * points) * points, axis=0)
    return value, found, multipliers * by_multipliers


def _log_density(covariance: np.ndarray, noise: float, response: np.ndarray) -> tuple[float, np.ndarray]:
    """log N(y | 0, C + noise · I) up to a constant, and its derivative by C."""
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "potri"), (covariance,))
    added = noise + _JITTER * covariance.diagonal() * (covariance.dtype == np.float32)
    for _ in range(10):  # the kernel's variance may grow until its rounding outweighs the noise
        covariance.flat[:: len(covariance) + 1] += added
        factor, failed = factorise(covariance.T, lower=True)
        if not failed:
            break
        added = 10 * added
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    inverse = invert(factor, lower=True, overwrite_c=True)[0]
    inverse = inverse + inverse.T
    inverse.flat[:: len(inverse) + 1] /= 2
    weights = inverse @ response
    inverse -= np.outer(weights, weights)
    inverse *= -0.5
    return float(-weights @ response - log_determinant) / 2, inverse


def _matern(points: np.ndarray, variance: float, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """variance · (1 + d) exp(−d) at the points' distances d, and variance · exp(−d), which its derivatives need."""
    norms, ones = np.sum(points**2, axis=1), np.ones(len(points))
    distance = (np.c_[points, norms, ones] @ np.c_[-2 * points, ones, norms].T).astype(dtype)
    np.sqrt(np.clip(distance, 0, 900, out=distance), out=distance)  # further off, the numbers would be subnormal
    decay = np.exp(float(np.log(variance)) - distance)
    distance += 1
    distance *= decay
    return distance, decay
