"""The units of y for each label, so that one squared loss weighs all labels fairly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlmtl.core.grid import Tasks
from tlmtl.core.table import gathered_table
from tlmtl.kernels.scaling import mean_and_variance

LabelUnits = tuple[np.ndarray, ...]  # N of (Tₙ,). A task's unit is the product of its labels'
ALIKE = 3.0  # the ratio of standard deviations that labels in one unit may well have
_INTERPOLATED, _ROUNDING = 1e-6, 1e-14  # shares of a sum of squares. What an interpolation leaves is not the noise


def label_units(tasks: Tasks) -> LabelUnits:
    """Each label's standard deviation within its tasks over the median label's, by firm thresholding.

    A ratio within `ALIKE`, after allowing for two standard errors, counts as 1, and one beyond its square in full.
    """
    units, freedom = [np.ones(size) for size in tasks.shape], np.maximum(tasks.weight - 1, 0)
    waiting = list(range(len(units)))
    while waiting:
        squares = tasks.squares / task_units(tuple(units), tasks.codes) ** 2
        varies = squares > 1e-24 * tasks.weight * (tasks.mean / task_units(tuple(units), tasks.codes)) ** 2
        logs = {mode: _log_units(tasks.codes[:, mode], len(units[mode]), squares * varies, freedom) for mode in waiting}
        mode = max(logs, key=lambda one: np.abs(logs[one]).max())  # its rows would mislead the other dimensions
        units[mode] = np.exp(logs[mode])
        waiting.remove(mode)
    return tuple(units)


def revised_units(units: LabelUnits, tasks: Tasks, left: np.ndarray) -> LabelUnits | None:
    """From the tasks in those units, and the sums of squares (T,) that a fit has left. None if nothing changes.

    A unit scales a label's noise too. Where the residuals clearly lack it, it is taken back as far as they do.
    """
    if left.sum() < _INTERPOLATED * tasks.sum_squares:
        return None

    def units_of(squares: np.ndarray) -> LabelUnits:
        return label_units(replace(tasks, mean=0 * squares, squares=squares))

    left = np.maximum(left, _ROUNDING * tasks.squares)
    each = zip(units, units_of(left), units_of(left * task_units(units, tasks.codes) ** 2), strict=True)
    revised = tuple(
        np.where(excess == 1, unit, np.clip(of_noise, np.minimum(unit, 1), np.maximum(unit, 1)))
        for unit, excess, of_noise in each
    )
    return None if all(map(np.array_equal, revised, units)) else revised


def _log_units(labels: np.ndarray, size: int, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    squares, freedom = np.bincount(labels, squares, size), np.bincount(labels, freedom, size)
    logs, known = np.zeros(size), (squares > 0) & (freedom > 0)
    if known.any():
        ratios = np.log(squares[known] / freedom[known]) / 2
        ratios -= np.sort(ratios)[(len(ratios) - 1) // 2]
        excess = np.abs(ratios) - 2 / np.sqrt(2 * freedom[known])
        logs[known] = ratios * np.clip(excess / np.log(ALIKE) - 1, 0, 1)
    return logs


def task_units(units: LabelUnits | None, codes: np.ndarray) -> np.ndarray:
    if units is None:
        return np.ones(len(codes))
    return np.asarray(gathered_table([unit[:, None] for unit in units], codes.T))[:, 0]


def target_moments(tasks: Tasks, units: LabelUnits | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of y in the usual unit. The levels of tasks in other units hardly count."""
    unit = task_units(units, tasks.codes)
    mean, between = mean_and_variance(tasks.mean[:, None], tasks.weight * np.minimum(unit, 1 / unit) ** 2)
    return mean, between + np.sum(tasks.squares / unit**2) / tasks.weight.sum()
