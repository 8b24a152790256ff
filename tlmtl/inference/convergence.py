"""Sweeps until both the objective and the predictions have settled."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlmtl.inference import tuning
from tlmtl.inference.ascent import ascent
from tlmtl.inference.record import posterior_of
from tlmtl.inference.state import State
from tlmtl.kernels.time import TimeBasis
from tlmtl.model.design import Design

_PROBES = 32  # of each kind


class Probes(NamedTuple):
    inputs: np.ndarray
    record: np.ndarray
    codes: np.ndarray
    groups: np.ndarray | None


class Progress(NamedTuple):
    """Of each accepted sweep, and whether they ended because nothing moved."""

    objective: list[float]
    rmse: list[float]  # on the fit's scale
    rank: int
    has_converged: bool
    n_passes: int = 0  # over the summed rows, if it was their limit that stopped the fit


def probes_of(design: Design, time: TimeBasis | None) -> Probes:
    """Some training rows; those with other rows' labels, which may never have met; and those in the future."""
    rows = design.rows.take(design.spaced(_PROBES))
    inputs = rows.inputs[rows.record]
    mixed = np.column_stack([np.roll(labels, mode) for mode, labels in enumerate(rows.codes.T, start=1)])
    kinds = [(inputs, rows.codes), (inputs, mixed)]
    if time:
        kinds.append((later := inputs.copy(), rows.codes))
        later[:, time.column] = time.end + time.step * np.linspace(1, 1 + time.span / 4, len(later))
    inputs, codes = map(np.concatenate, zip(*kinds, strict=True))
    return Probes(inputs, np.arange(len(inputs)), codes, None)


def least_gain(state: State) -> float:
    """Of a sweep, below which the objective has settled.

    Very many rows go on trading noise for the effects of their records, long after that has ceased to change any
    prediction. So there the bound is looser, and the probes decide.
    """
    n_rows = len(state.design.observed) + state.design.n_summed
    return tuning.GAIN_TOLERANCE + tuning.GAIN_PER_ROW * n_rows * max(n_rows / tuning.MANY_ROWS, 1)


def converge(state: State, probes: Probes, n_sweeps: int | None, on_sweep: Callable[[], object]) -> Progress:
    """Until, over a few sweeps, the objective gains next to nothing and the probes all but stand still."""
    progress = Progress([], [], state.components.loadings.rank, True)
    objectives, least, before = progress.objective, least_gain(state), None
    observed = slice(len(state.design.observed))
    for objective in ascent(state, on_sweep):
        errors, precision = (state.measured.residuals / state.precision)[observed], state.weight[observed]
        objectives.append(objective)
        progress.rmse.append(float(np.sqrt(np.average(errors**2, weights=precision))))
        if len(objectives) % tuning.CHECK_SWEEPS == 1:
            gain = (
                (objective - objectives[-1 - tuning.CHECK_SWEEPS]) / tuning.CHECK_SWEEPS
                if len(objectives) > 1
                else least
            )
            now = predicted(state, probes) if gain < 3 * least else None
            if now and before and gain < least and move(before, now) < tuning.MOVE_TOLERANCE:
                break
            before = now
        if len(objectives) == (n_sweeps or tuning.MAX_SWEEPS):
            return progress._replace(has_converged=False)
    return progress


def move(before: tuple[np.ndarray, np.ndarray], now: tuple[np.ndarray, np.ndarray]) -> float:
    """The larger of the root mean square changes of the means and of the standard deviations, over the latter."""
    return float(np.sqrt(np.mean((np.subtract(now, before) / now[1]) ** 2, axis=1).max()))


def predicted(state: State, probes: Probes) -> tuple[np.ndarray, np.ndarray]:
    """The mean at the probes, and the standard deviation of a new observation on that scale."""
    mean, variance, dispersion = posterior_of(state).moments(*probes, True)
    precision = state.precision[: len(state.design.observed)].mean()
    return mean, np.sqrt(variance + (dispersion if state.noise.is_normal else 1 / precision))
