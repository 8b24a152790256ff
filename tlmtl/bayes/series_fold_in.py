"""What a new series needs beside its other terms: its unit before those are drawn, and its walk after."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlmtl.bayes.series import CONSTANT_UNIT, shrunk, step_sizes
from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition
from tlmtl.core.walk import Filtered, Timeline
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import WalkTerm, unit_of
from tlmtl.posterior.tables import bare_keys


def with_units_of(posterior: Posterior, rows: Observations) -> Posterior:
    (codes, timeline), (*others, by_task) = _series(posterior, rows), posterior.series_units
    if not by_task.columns:
        return posterior
    sizes, counts = step_sizes(timeline, rows.y / posterior.scale)
    ratios = np.where(sizes > 0, sizes / unit_of(posterior.series_units, bare_keys(codes)), CONSTANT_UNIT)
    factors = shrunk(np.log(ratios), counts, 0.2)
    return replace(posterior, series_units=(*others, by_task.extended(codes, factors[:, None, None])))


def with_walks_of(
    posterior: Posterior, rows: Observations, residual: np.ndarray, precision: np.ndarray, rng: np.random.Generator
) -> Posterior:
    """From what each draw leaves of the rows, (m, D)."""
    (codes, timeline), walk = _series(posterior, rows), next(t for t in posterior.terms if isinstance(t, WalkTerm))
    unit, distinct = unit_of(posterior.series_units, bare_keys(codes)), timeline.gaps > 0
    draws = [
        Filtered(timeline, precision, scale * unit, timescale).draw(rng, left)[timeline.order[distinct]]
        for scale, timescale, left in zip(walk.table.prior_mean[:, 0], walk.timescale, residual.T, strict=True)
    ]
    longer = replace(
        walk,
        table=walk.table.extended(codes, walk.table.mean(bare_keys(codes))),
        task=np.r_[walk.task, len(walk.table.keys) + timeline.index[distinct]],
        times=np.r_[walk.times, timeline.times[distinct]],
        values=np.concatenate([walk.values, np.transpose(draws)], dtype=walk.values.dtype),
    )
    return replace(posterior, terms=tuple(longer if term is walk else term for term in posterior.terms))


def _series(posterior: Posterior, rows: Observations) -> tuple[np.ndarray, Timeline]:
    assert posterior.basis.time
    codes, task = np.unique(rows.codes, axis=0, return_inverse=True)
    return codes, Timeline(Partition(task.ravel()), posterior.basis.time.steps(rows.inputs)[rows.record])
