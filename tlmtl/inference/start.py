"""New components, from the leading singular vectors of the tasks' scores."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from tlmtl import device
from tlmtl.core.partition import Partition
from tlmtl.inference import tuning
from tlmtl.inference.loadings import Unfolding
from tlmtl.inference.state import State

_ITERATIONS = 10
_PRIOR_PRECISION = 10.0  # of a task's coefficient of one axis


def add_components(state: State, count: int, rng: np.random.Generator | None = None) -> None:
    """With a generator, the scores are disturbed, so that the start is another."""
    design, components, gaussian = state.design, state.components, state.gaussian()
    axes = np.c_[np.ones(len(design.records)), components.features.matrix[:, : tuning.START_AXES - 1]][
        design.records.index
    ]
    # A label whose signal is large and not yet fitted seems noisy. In units of its noise, it cannot drown the others.
    noise = state.noise.variances.multipliers
    units = {mode: np.ones(size) for mode, size in enumerate(design.rows.shape)}
    for mode in (mode for mode in units if (mode,) in noise):  # a pilot may lack the last labels
        units[mode][: len(noise[mode,].logs)] = np.exp(noise[mode,].logs / 2)
    unit = np.prod([units[mode][codes] for mode, codes in enumerate(design.task_codes.T)], axis=0)[:, None]
    squares = gaussian.extend(device.upload(axes)) ** 2
    information = device.download(gaussian.layout.by(design.modes).sum(squares)) * unit**2
    reliability = information / (information + _PRIOR_PRECISION)
    scores = design.tasks.sum(state.measured.residuals[:, None] * axes) * unit / (information + _PRIOR_PRECISION)
    if rng:
        scores = scores * (1 + rng.standard_normal(scores.shape))
    loadings, found = components.loadings, []
    labels = {mode: Partition(design.task_codes[:, mode], design.rows.shape[mode]) for mode in loadings.factors}
    for _ in range(count):
        rows = dict(zip(labels, _singular_rows(scores, loadings.unfoldings), strict=True))
        for mode in list(labels)[::-1] * _ITERATIONS:
            others = np.asarray(math.prod(rows[n][labels[n].index] for n in labels if n != mode))
            u = others * rows[mode][labels[mode].index]
            function = u @ scores / (u**2 @ reliability + 1)
            size = labels[mode].sum(others**2 * (reliability @ function**2))
            rows[mode] = _normalised(
                labels[mode].sum(others * (scores @ function)) / (size + 0.2 * size.mean() + 1e-300)
            )
        u = np.asarray(math.prod(rows[n][labels[n].index] for n in labels))
        scores = scores - reliability * np.outer(u, u @ scores / (u**2 @ reliability + 1e-300))
        found.append(rows)
    new = {mode: np.column_stack([_normalised(rows[mode] * units[mode]) for rows in found]) for mode in labels}
    components.choose(np.arange(components.loadings.rank), new, tuning.COMPONENT_START / count)


def _singular_rows(scores: np.ndarray, unfoldings: list[Unfolding]) -> list[np.ndarray]:
    """The leading left singular vector of one unfolding, by the power method; then that of what it leaves, and so on.

    Most tasks may have no rows, so the unfoldings are sparse.
    """
    rows: list[np.ndarray] = []
    for label, keys in unfoldings:
        rest = keys.index
        row = _normalised(label.sum(np.sum(scores**2, axis=1)) ** 2)
        for _ in range(_ITERATIONS):
            right = scipy.sparse.csc_array((row[label.index], rest, np.arange(len(rest) + 1))) @ scores
            row = _normalised(label.sum(np.einsum("ta,ta->t", scores, right[rest])))
        rows, scores = [*rows, row], right
    return rows


def _normalised(values: np.ndarray) -> np.ndarray:
    values = values / (np.abs(values).max() + 1e-300)
    return np.asarray(values / (np.sqrt(np.mean(values**2)) + 1e-300))
