"""Learning the kernel: Adam maximises the marginal likelihood times the prior, on fixed blocks of rows in turn."""

from __future__ import annotations

import numpy as np

from tlmtl import backend
from tlmtl.inference import tuning
from tlmtl.inference.evidence import blocks_of, gradient
from tlmtl.inference.short_range import short_range
from tlmtl.inference.state import State
from tlmtl.model.design import Design
from tlmtl.model.kernel import AdditiveKernel
from tlmtl.model.priors import KERNEL_SCALE

_MOMENTUM, _MEMORY, _SMALL_GRADIENT = 0.7, 0.9, 0.03  # Adam's β₁, β₂ and ε


@backend.threads_for(tuning.BLOCK_ROWS**2)
def learn_kernel(state: State, kernel: AdditiveKernel, stage: int) -> None:
    """Update the kernel, and the variances of the functions, to the mean of the last steps."""
    (n_steps, step_size, counted), design = tuning.KERNEL_STEPS[stage], state.design
    n_steps += min(kernel.warp.size, n_steps)  # many features take longer to tell apart
    if kernel.is_curved and (pair := _interacting_pair(state, kernel)):
        kernel.couple(pair)
    if kernel.is_curved and stage and (found := short_range(*_by_record(state, kernel), kernel.shares())):
        kernel.shorten(found.columns, found.distance)
    count = max(round(len(design) / tuning.BLOCK_ROWS), 1)
    chosen = _rows(design, kernel, count, stage)
    block, split = blocks_of(state, kernel, chosen), len(kernel.unknowns)
    path = [np.r_[kernel.unknowns, np.zeros(len(block(0).with_kernel) + len(block(0).plain) + 1)]]
    mean, square = np.zeros((2, len(path[0])))
    for step in range(1, n_steps + 1):
        kernel.unknowns, logs = np.split(path[-1], [split])
        _, by_kernel, by_multipliers = gradient(kernel, block(step % len(chosen)), np.exp(logs))
        prior = np.r_[kernel.log_prior_gradient(), -logs / KERNEL_SCALE**2]
        slope = np.r_[kernel.by_unknowns(by_kernel), by_multipliers] + prior / min(count, counted)
        mean, square = _MOMENTUM * mean + (1 - _MOMENTUM) * slope, _MEMORY * square + (1 - _MEMORY) * slope**2
        direction = mean / (1 - _MOMENTUM**step) / (np.sqrt(square / (1 - _MEMORY**step)) + _SMALL_GRADIENT)
        path.append(path[-1] + step_size * min(2.2 - 2 * step / n_steps, 1) * direction)
    kernel.unknowns, logs = np.split(np.mean(path[-n_steps // 4 :], axis=0), [split])
    base = state.function.base
    base.logs = base.logs + np.log(kernel.normalise()) + logs[np.minimum(np.arange(len(base.logs)), 1)]


def _rows(design: Design, kernel: AdditiveKernel, count: int, stage: int) -> list[np.ndarray]:
    """Rows that tell most about each other: in turn whole labels of each dimension, whole groups, and neighbours."""
    if count == 1:
        return [np.arange(len(design))]
    partitions = [design.by((mode,)) for mode in design.modes] + ([] if design.groups is None else [design.groups])
    partitions += [design.tasks] * (kernel.time is not None)
    keys = [one.first[one.index] for one in sorted(partitions, key=lambda one: (len(one), one.first.sum()))]
    orders = [np.argsort(key, kind="stable") for key in keys]
    points, blocks = kernel.warp.apply(design.rows.inputs) * np.sqrt(kernel.shares()), []
    for index in range(min(count * (len(orders) + 1), max(tuning.MAX_BLOCKS, tuning.KERNEL_STEPS[stage][2]))):
        turn, kind = divmod(index, len(orders) + 1)
        turn += stage * tuning.MAX_BLOCKS
        if kind < len(orders):
            blocks.append(np.array_split(orders[kind], count)[turn * 7919 % count])  # a prime, so they differ
        else:
            distance = np.sum((points - points[turn % len(points)]) ** 2, axis=1)[design.records.index]
            blocks.append(np.argsort(distance.astype(np.float32), kind="stable")[: len(design) // count])
    return blocks


def _strongest(state: State, count: int) -> np.ndarray:
    """Each row's loading (m, count) on the mixtures of components whose functions vary most."""
    design = state.design
    loadings = state.components.loadings.mean() * np.sqrt(state.function.values)
    axes = np.linalg.eigh(loadings.T * design.tasks.sum(state.precision) @ loadings)[1]
    return np.asarray((loadings @ axes[:, -count:])[design.tasks.index])


def _interacting_pair(state: State, kernel: AdditiveKernel) -> tuple[int, int] | None:
    """The two columns whose product the residuals follow most, if that is beyond chance.

    Among many features, one interaction has so little prior variance that no gradient leads to it.
    """
    rows = state.design.spaced(4000)
    points = np.tanh(kernel.warp.apply(state.design.rows.inputs[state.design.records.index[rows]]) / 2)
    points, scores = points - points.mean(axis=0), np.zeros((kernel.warp.size,) * 2)
    for loading in _strongest(state, 2)[rows].T:
        weighted = points * (state.measured.residuals[rows] * loading)[:, None]
        scores = np.maximum(scores, (weighted.T @ points) ** 2 / ((weighted**2).T @ points**2 + 1e-30))
    first, second = np.unravel_index(np.argmax(np.triu(scores, 1)), scores.shape)
    is_clear = first < second and scores[first, second] > 2 * np.log(scores.size) + 6
    return (int(first), int(second)) if is_clear else None


def _by_record(state: State, kernel: AdditiveKernel) -> tuple[np.ndarray, np.ndarray]:
    """The distinct inputs as the kernel sees them, and what it leaves of their strongest component."""
    design, scores, loading = state.design, state.measured.residuals, _strongest(state, 1)[:, 0]
    if effect := state.components.of_records:
        u = state.components.loadings.mean()[design.tasks.index]
        scores = scores + state.precision * np.sum(u * effect.mean[design.by(effect.columns).index], axis=1)
    information = design.records.sum(state.precision * loading**2)
    return kernel.warp.apply(design.rows.inputs), design.records.sum(loading * scores) / (information + 1)
