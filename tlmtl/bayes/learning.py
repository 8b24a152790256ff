"""Learning the kernel: Adam maximises the marginal likelihood times the prior, on one block of rows a step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from tlmtl.bayes.conditionals.noise import draw_response
from tlmtl.bayes.design import Design
from tlmtl.bayes.evidence import Evidence
from tlmtl.bayes.kernel import LONG, AdditiveKernel
from tlmtl.bayes.priors import KERNEL_SCALE
from tlmtl.bayes.short_range import short_range
from tlmtl.bayes.state import State
from tlmtl.likelihoods import PolyaGamma

STEPS = (40, 0.35), (50, 0.2)  # their number and size, in each of the two updates
BLOCK_ROWS, ROWS_PER_AXIS = (400, 900), 4  # on small and on large data
LARGER = 1.52  # blocks of a logistic family, whose rows tell less
MANY_COLUMNS, SHARES = 24, (0.625, 1.5)  # the steps go by the columns, within these multiples of those for so many
MOST_BLOCKS = 4  # the prior counts as if there were no more than this: a few dozen noisy steps learn no more
PROBES = 24  # so many add about a twentieth to the variance that the rows themselves give a gradient
_SIGNS = np.array([-1, 1]) / np.sqrt(PROBES)  # of all probes, random signs give the least variance
_MOMENTUM, _MEMORY, _SMALL_GRADIENT = 0.7, 0.9, 0.03  # Adam's β₁, β₂ and ε


class Effort(NamedTuple):
    """Of one update of the kernel."""

    n_steps: int
    step_size: float
    n_rows: int  # in a step's block
    is_last: bool

    @classmethod
    def of(cls, state: State, kernel: AdditiveKernel, stage: int, n_rows: int) -> Effort:
        """Many columns take more steps to tell apart. More rows pay as long as the data see many axes of φ."""
        (n_steps, step_size), n_axes = STEPS[stage], len(state.functions[0].weights)
        share = np.clip(kernel.warp.size / MANY_COLUMNS, *SHARES)
        size = np.clip(ROWS_PER_AXIS * n_axes, min(share, 1) * BLOCK_ROWS[0], np.clip(stage * n_rows / 12, *BLOCK_ROWS))
        size *= LARGER if isinstance(state.likelihood, PolyaGamma) else 1
        return cls(int(share * n_steps), step_size / share**0.5, int(size), stage == len(STEPS) - 1)


def learn_kernel(state: State, kernel: AdditiveKernel, effort: Effort, rng: np.random.Generator) -> None:
    """Update the kernel, and the scales of the terms that compete with it, to the mean of the last steps."""
    n_steps, step_size, size, _ = effort
    if isinstance(state.likelihood, PolyaGamma):  # Pólya-Gamma variables would overstate what each row tells
        draw_response(state, rng, replace(state.likelihood, is_exact=False))
    if kernel.is_curved and (pair := _interacting_pair(state, kernel)):
        kernel.couple(pair)
    if kernel.is_curved and effort.is_last and (found := short_range(*_by_record(state, kernel), kernel.shares())):
        kernel.shorten(found.columns, found.distance)
    evidence, split, design = Evidence(state, kernel), len(kernel.unknowns), state.design
    is_whole = len(design) <= 1.5 * size
    blocks = (
        cycle([evidence.block(np.arange(len(design)))])
        if is_whole
        else map(evidence.block, _rows(design, kernel, size, rng))
    )
    n_blocks = 1 if is_whole else min(len(design) / size, MOST_BLOCKS)
    path = [np.r_[kernel.unknowns, np.zeros(evidence.size)]]
    mean, square = np.zeros((2, len(path[0])))
    for step in range(1, n_steps + 1):
        kernel.unknowns, logs = np.split(path[-1], [split])
        block = next(blocks)
        probes = rng.choice(_SIGNS, (len(block.response), PROBES))
        _, by_kernel, by_multipliers = evidence.gradient(block, np.exp(logs), probes)
        prior = np.r_[kernel.log_prior_gradient(), -logs / KERNEL_SCALE**2]
        gradient = np.r_[kernel.by_unknowns(by_kernel), by_multipliers] + prior / n_blocks
        mean, square = _MOMENTUM * mean + (1 - _MOMENTUM) * gradient, _MEMORY * square + (1 - _MEMORY) * gradient**2
        direction = mean / (1 - _MOMENTUM**step) / (np.sqrt(square / (1 - _MEMORY**step)) + _SMALL_GRADIENT)
        path.append(path[-1] + step_size * min(2.2 - 2 * step / n_steps, 1) * direction)
    kernel.unknowns, logs = np.split(np.mean(path[-max(n_steps // 4, 1) :], axis=0), [split])
    state.functions[0].scale.multiply(np.sqrt(np.exp(logs[0]) * kernel.normalise()))
    for term, log in zip(evidence.terms, logs[-len(evidence.terms) :], strict=True):
        term.scale.multiply(np.exp(log / 2))


def _interacting_pair(state: State, kernel: AdditiveKernel) -> tuple[int, int] | None:
    """The two columns whose product the residuals follow most, if that is beyond chance.

    Among many features, one interaction has so little prior variance that no gradient leads to it.
    """
    rows = slice(None, None, 1 + len(state.design) // 4000)
    root, points = (
        np.sqrt(state.precision[rows]),
        kernel.warp.apply(state.design.rows.inputs[state.design.records.index[rows]]),
    )
    points, scores = np.tanh(points / 2) - np.tanh(points / 2).mean(axis=0), np.zeros((kernel.warp.size,) * 2)
    loadings = state.loadings[rows] * state.functions[0].scale.values * root[:, None]
    for direction in np.linalg.svd(loadings, full_matrices=False)[0].T[:2]:
        weighted = points * (state.residual[rows] * root * direction)[:, None]
        scores = np.maximum(scores, (weighted.T @ points) ** 2 / ((weighted**2).T @ points**2 + 1e-30))
    first, second = np.unravel_index(np.argmax(np.triu(scores, 1)), scores.shape)
    is_clear = first < second and scores[first, second] > 2 * np.log(scores.size) + 6
    return (int(first), int(second)) if is_clear else None


def _by_record(state: State, kernel: AdditiveKernel) -> tuple[np.ndarray, np.ndarray]:
    """The distinct inputs as the kernel sees them, and what it leaves of their strongest component."""
    design, records = state.design, state.design.records
    residual = state.residual + sum(state.part(term) for term in state.effects if term.partition is not design.groups)
    loadings = state.loadings.table * state.functions[0].scale.values
    weighted = loadings * np.sqrt(design.tasks.sum(state.precision))[:, None]
    strongest = (loadings @ np.linalg.svd(weighted, full_matrices=False)[2][0])[design.tasks.index]
    information = records.sum(state.precision * strongest**2)
    return kernel.warp.apply(design.rows.inputs), records.sum(state.precision * strongest * residual) / (
        information + 1
    )


def _rows(design: Design, kernel: AdditiveKernel, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Rows that tell most about each other: in turn whole labels of each dimension, whole groups, and neighbours."""
    partitions = [design.by((mode,)) for mode in design.modes] + ([] if design.groups is None else [design.groups])
    partitions += [design.tasks] * (kernel.time is not None)
    points = kernel.warp.apply(design.rows.inputs)
    for partition in cycle([*partitions, None]):
        order = rng.random(len(points))
        if partition is None and kernel.time:  # a stretch of time in a few labels
            steps = kernel.time.steps(design.rows.inputs)
            order, partition = np.abs(steps / kernel.time.span + rng.random()) / 2, design.tasks
        elif partition is None:
            order = (points - points[order.argmin()]) ** 2 @ kernel.parameters.by_column[LONG:].sum(axis=0)
        order = order[design.records.index] + 1e-9 * rng.random(len(design))
        if partition is not None:
            order += rng.permutation(len(partition))[partition.index]
        yield np.sort(np.argpartition(order, size)[:size])
