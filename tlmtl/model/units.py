"""Labels and tasks whose targets are in other units, which no prior on a shared scale could bridge.

Such a key gets its own origin and scale before the fit, by firm thresholding: nothing up to a threshold, all of the
difference from twice as far in logarithms, and a line between. So no small change of the data changes much.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlmtl.core.partition import Partition
from tlmtl.model import priors
from tlmtl.model.design import Columns, Design
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import Table
from tlmtl.posterior.terms import InterceptTerm

MIN_ROWS = 3  # fewer may be outliers
_MEAN_LOG_NORMAL = -(np.euler_gamma + np.log(2)) / 2  # of the size of a standard normal


def robust_scale(deviations: np.ndarray) -> float:
    """The root mean square, with the largest twentieth of the deviations that are not zero pulled in."""
    sizes = np.abs(deviations)
    return float(np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.95)) ** 2))) if sizes.any() else 0.0


def in_like_units(design: Design) -> tuple[Design, tuple[Table, ...]]:
    """The design with y in those units, and the steps (origin, scale) that lead back, the last one first."""
    y, steps = design.rows.y, []
    waiting: list[Columns] = [(mode,) for mode in design.modes if design.rows.shape[mode] > 1]
    for _ in range(len(waiting) + (len(waiting) > 1)):
        logs = {columns: log_spreads(design.tasks, design.by(columns), y) for columns in waiting or [design.modes]}
        columns = max(logs, key=lambda one: _between(design.by(one), logs[one]))  # its rows would mislead the others
        waiting, keys = [one for one in waiting if one != columns], design.by(columns)
        spreads, medians, counts = keys.quantile(logs[columns]), keys.quantile(y), keys.sum(np.isfinite(logs[columns]))
        if not (has_rows := counts >= MIN_ROWS - 1).any():
            continue
        spread, median = (np.quantile(values[has_rows], 0.5, method="lower") for values in (spreads, medians))
        reach = np.exp(spread) + np.quantile(np.abs(medians - median)[has_rows], 0.5, method="lower")
        ratios, expected = spreads - spread, 0 * spreads
        if len(columns) > 1:  # a task that is as large as the product of its labels is what the CP term expects
            expected = np.clip(_of_labels(design, logs[columns] - spread), np.minimum(ratios, 0), np.maximum(ratios, 0))
        reach = reach * np.exp(np.maximum(expected, 0))
        origin, scale = own_units(keys.counts, counts, medians, ratios, median, reach, expected)
        steps += _step(design, columns, origin, scale)
        y = (y - origin[keys.index]) / scale[keys.index]
    return design.with_rows(replace(design.rows, y=y)), tuple(steps)


def units_of_new_labels(posterior: Posterior, design: Design, mode: int) -> list[Table]:
    """A further step, if some labels' rows are far from what the posterior expects of an unseen label."""
    rows, keys = design.rows, design.by((mode,))
    (origin, scale), (mean, variance, noise) = (
        posterior.units_at(rows.codes),
        posterior.moments(rows.inputs, rows.record, rows.codes, None, True),
    )
    y, std = (rows.y - origin) / scale, np.sqrt(variance + noise)
    logs = log_spreads(design.tasks, keys, y)
    batch = posterior.batch(rows.inputs, rows.record, rows.codes, None)
    of_level = sum(term.variance(batch).mean(axis=1) for term in posterior.terms if isinstance(term, InterceptTerm))
    is_whole = (design.tasks.counts >= MIN_ROWS)[design.tasks.index]
    centre = np.where(is_whole, design.tasks.mean(mean)[design.tasks.index], keys.mean(mean)[keys.index])
    expected = np.log(keys.mean((mean - centre) ** 2 + std**2 - of_level) + 1e-300) / 2 + _MEAN_LOG_NORMAL
    ratios = keys.quantile(logs) - expected
    origin, scale = own_units(
        keys.counts,
        keys.sum(np.isfinite(logs)),
        keys.quantile(y),
        ratios,
        keys.quantile(mean),
        keys.mean(std) / priors.OTHER_SCALE + 1e-300,
    )
    return _step(design, (mode,), origin, scale)


def _step(design: Design, columns: Columns, origin: np.ndarray, scale: np.ndarray) -> list[Table]:
    is_odd = (origin != 0) | (scale != 1)
    values = np.c_[origin, scale][is_odd]
    return [Table.fixed(columns, design.keys(columns)[is_odd], values, np.array([[0.0, 1.0]]))] * bool(is_odd.any())


def log_spreads(tasks: Partition, keys: Partition, y: np.ndarray) -> np.ndarray:
    """For each row, the mean log distance of its task's rows from their median, or NaN if it lies at that median.

    A task with too few rows has the median of its key.
    """
    is_whole = (tasks.counts >= MIN_ROWS)[tasks.index]
    centre = np.where(is_whole, tasks.quantile(y)[tasks.index], keys.quantile(y)[keys.index])
    differs = np.abs(y - centre) > 1e-9 * np.abs(y)  # by more than rounding
    logs = np.log(np.where(differs, np.abs(y - centre), 1))
    return np.where(differs, (tasks.sum(logs) / np.maximum(tasks.sum(differs), 1))[tasks.index], np.nan)


def own_units(
    n_rows: np.ndarray,
    n_spreads: np.ndarray,
    medians: np.ndarray,
    log_ratios: np.ndarray,
    usual: np.ndarray | float,
    reach: np.ndarray | float,
    expected: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Each key's origin and scale, from its spread over the usual one, and how far its median may be from `usual`.

    The `expected` part of a log ratio is no sign of another unit.
    """
    surprise = np.abs(log_ratios - expected) - 6 / np.sqrt(n_spreads + 1e-9)
    stretched = np.clip(surprise / np.log(priors.OTHER_SCALE) - 1, 0, 1) * (n_rows >= MIN_ROWS)
    shifted = np.clip(np.abs(medians - usual) / (priors.OTHER_ORIGIN * reach) - 1, 0, 1) * (n_rows >= MIN_ROWS)
    scale = np.exp(stretched * log_ratios)
    moved = np.maximum(stretched, shifted) * (medians - usual)
    return medians * (1 - scale) + scale * moved, scale


def _of_labels(design: Design, logs: np.ndarray) -> np.ndarray:
    """The sum (T,) of each task's labels' effects on some values (m,), by one pass of median polish."""
    fitted = np.zeros(len(design))
    for labels in (design.by((mode,)) for mode in design.by_size(design.modes)[::-1]):
        fitted += labels.quantile(logs - fitted)[labels.index]
    return np.asarray(fitted[design.tasks.first])


def _between(keys: Partition, logs: np.ndarray) -> float:
    """The sum of squares between the keys."""
    known = np.isfinite(logs)
    centred = np.where(known, logs - logs[known].sum() / max(known.sum(), 1), 0)
    return float(np.sum(keys.sum(centred) ** 2 / np.maximum(keys.sum(known), 1)))
