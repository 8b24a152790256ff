"""Rows that repeat one target, such as a day's recordings that all carry its score.

The contrasts within such a day are exactly zero, and would say that neither features nor noise exist. But the rows
of a *run*, one task in one group, have one target and n sets of features: they are worth between 1 and n observations.
So they count as √n, and the fit has no effects of records and groups. A known run's mean error is added afterwards.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tlmtl.core.partition import Partition
from tlmtl.model.design import Design
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import GROUP, Table
from tlmtl.posterior.terms import InterceptTerm


def repeats_targets(design: Design) -> bool:
    """Whether a task has several rows in a group, and their targets barely differ."""

    def variance_within(partition: Partition) -> float:
        return float(np.var(design.rows.y - partition.mean(design.rows.y)[partition.index]))

    if design.groups is None or (runs := design.by((GROUP, *design.modes))).counts[runs.index].mean() < 1.5:
        return False
    return variance_within(runs) < 1e-3 * variance_within(design.tasks)


def discounted(design: Design) -> Design:
    runs = design.by((GROUP, *design.modes))
    return design.ungrouped(1 / np.sqrt(runs.counts[runs.index]))


def with_runs(posterior: Posterior, design: Design) -> Posterior:
    """Add each run's mean error as an intercept. Its noise is what the errors scatter by around that."""
    rows, columns = design.rows, (GROUP, *design.modes)
    runs, (errors, noise) = design.by(columns), np.empty((2, len(rows), posterior.n_draws))
    for cells, batch in posterior.batches(rows.inputs, rows.record, rows.codes, None):
        mean = posterior.drawn_means(batch, posterior.centre.mean(batch))
        errors[cells], noise[cells] = rows.y[cells, None] - mean, posterior.noise.variance(batch, mean.mean(axis=1))
    means, zero = runs.sum(errors) / runs.counts[:, None], np.zeros((posterior.n_draws, 1))
    scatter = np.sum((errors - means[runs.index]) ** 2 / noise, axis=0) / (len(rows) - len(runs))
    shares = (scatter.mean() + 1e-9) * (1 + 1 / runs.counts[:, None])
    multipliers = (*posterior.noise.multipliers, Table.fixed(columns, design.keys(columns), shares, zero + 1))
    table = Table(columns, design.keys(columns), means[:, :, None].astype(np.float32), zero, zero)
    intercepts = InterceptTerm("intercept_run", table.compact())
    return replace(
        posterior, terms=(*posterior.terms, intercepts), noise=replace(posterior.noise, multipliers=multipliers)
    )
