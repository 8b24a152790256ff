"""New labels for a fitted function: the paper's objective over their rows of Uⁿ and their intercepts alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tlmtl import backend
from tlmtl.core.function import CPFunction
from tlmtl.core.grid import Tasks, reciprocal
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.observations import Observations, recode
from tlmtl.core.sums import CellSums, MergedCells, Projection
from tlmtl.lssvm.alternating import DivergedError
from tlmtl.lssvm.blocks import update_task_factor
from tlmtl.lssvm.units import task_units

_MAX_SWEEPS = 200
_TOLERANCE = 1e-12
_BACKFITS = 10


def extend(function: CPFunction, rows: Observations, positions: Sequence[np.ndarray], C: float) -> CPFunction:
    """Minimise C/2 Σ w e² + ½Σ‖new rows of Uⁿ‖², with a free intercept for each task that has rows.

    Parameters
    ----------
    function : CPFunction
        Its shared factor, and all that it knows of its labels, stay as they are.
    rows : Observations
        Coded against the known and the new labels together. Each row has at least one new label.
    positions : N arrays (Tₙ,)
        The code that each known label now has.
    C : float
        As in the fit, where y had the unit `function.target_spread`.
    """
    is_new = new_labels(positions, rows.shape)
    unit, units = function.target_spread or 1.0, function.label_units
    if units:  # a new label has the usual unit
        units = tuple(map(np.exp, map(make_room, map(np.log, units), positions, rows.shape)))
    rows = replace(rows, y=rows.y / unit, weight=rows.weight / task_units(units, rows.codes) ** 2)
    tasks, task = Tasks.of_rows(rows.codes, rows.shape, rows.y, rows.weight)
    components = backend.tensor(function.components(rows.inputs) / unit)
    projection = CellSums.of(MergedCells.of_rows(rows, tasks, task), tasks).project(components)

    start = [make_room(U, known, size) for U, known, size in zip(function.factors, positions, rows.shape, strict=True)]
    extended = replace(function, factors=solve_new_rows(tasks, projection, start, is_new, C), label_units=units)

    seen = tasks.weight > 0
    codes, means = tasks.codes[seen], backend.to_numpy(projection.means)[seen]
    levels = unit * (tasks.mean[seen] - np.einsum("tk,tk->t", extended.table(codes), means))
    intercepts = extend_intercepts(function.intercepts, positions, rows.shape, codes, levels, tasks.weight[seen])
    return replace(extended, intercepts=intercepts)


def new_labels(positions: Sequence[np.ndarray], shape: Sequence[int]) -> list[np.ndarray]:
    """A mask over each dimension's labels."""
    return [np.bincount(known, minlength=size) == 0 for known, size in zip(positions, shape, strict=True)]


def count_new(codes: np.ndarray, is_new: Sequence[np.ndarray]) -> np.ndarray:
    """How many labels of each row of codes (m, N) are new."""
    return np.sum([new[column] for new, column in zip(is_new, codes.T, strict=True)], axis=0)


def make_room(values: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """The known labels' rows at their new positions, among zeros."""
    result = np.zeros((size, *values.shape[1:]))
    result[positions] = values
    return result


def solve_new_rows(
    tasks: Tasks, projection: Projection, start: Sequence[np.ndarray], is_new: Sequence[np.ndarray], C: float
) -> tuple[np.ndarray, ...]:
    """U-steps that keep only the new labels' rows. One sweep is exact unless some task has two new labels."""
    grid, factors = tasks.grid(), [U.copy() for U in start]

    def sweep() -> float:
        change = 0.0
        for mode, (U, new) in enumerate(zip(factors, is_new, strict=True)):
            if new.any():
                solved = update_task_factor(grid, projection, tuple(map(backend.tensor, factors)), mode, 1 / C)
                if not np.isfinite(rows := backend.to_numpy(solved)[new]).all():
                    raise DivergedError(C)
                change += np.sum((rows - U[new]) ** 2) / (np.sum(rows**2) or 1.0)
                U[new] = rows
        return change

    sweep()
    if count_new(tasks.codes[tasks.weight > 0], is_new).max() > 1:
        # New labels that only meet each other would hold one another at zero: start them at a known row's size.
        for U, new in zip(factors, is_new, strict=True):
            U[new & ~U.any(axis=1)] = np.sqrt(np.mean(U[~new] ** 2, axis=0))
        for _ in range(_MAX_SWEEPS):
            if sweep() < _TOLERANCE:
                break
    return tuple(factors)


def extend_intercepts(
    known: Intercepts,
    positions: Sequence[np.ndarray],
    shape: tuple[int, ...],
    codes: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
) -> Intercepts:
    """Give new tasks (T, N) exactly the intercepts `values`, and their new labels effects for other combinations.

    An effect is the row-weighted mean r of what its n tasks leave unexplained, times n v / (n v + s²). Here s² is
    the variance of the known tasks' deviations, and v that of the dimension's effects with r among them.
    """
    is_new = new_labels(positions, shape)
    effects = [make_room(*parts) for parts in zip(known.effects, positions, shape, strict=True)]
    residual = values - known.level - sum(effect[column] for effect, column in zip(effects, codes.T, strict=True))
    noise = np.mean(known.deviations**2)
    for _ in range(_BACKFITS if count_new(codes, is_new).max() > 1 else 1):
        for effect, before, new, column in zip(effects, known.effects, is_new, codes.T, strict=True):
            total = np.bincount(column, weight, len(effect))
            mean = effect + np.bincount(column, weight * residual, len(effect)) * reciprocal(total)
            signal = np.bincount(column, minlength=len(effect)) * (before @ before + mean**2) / (len(before) + 1)
            step = np.where(new, mean * signal * reciprocal(signal + noise) - effect, 0.0)
            effect += step
            residual -= step[column]
    all_codes = np.concatenate([recode(known.codes, list(positions)), codes])
    return replace(known, effects=tuple(effects), codes=all_codes, deviations=np.append(known.deviations, residual))
