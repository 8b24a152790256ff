"""All that a fit leaves: the posterior of one part or two, and its summary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.core.function import CPFunction
from tlmtl.core.observations import Observations, recode
from tlmtl.inference.convergence import Probes, Progress
from tlmtl.inference.fit import Fitter, RunAll, Settings
from tlmtl.likelihoods import Chance
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.summary import Alignment, summarise
from tlmtl.posterior.tables import Table
from tlmtl.posterior.terms import InterceptTerm
from tlmtl.posterior.two_parts import TwoParts, positive_rows


class Fit(NamedTuple):
    posterior: Posterior
    function: CPFunction
    alignment: Alignment
    progress: list[Progress]  # of each start of each part
    sample: Observations  # some training rows
    probes: Probes


def fitted(
    rows: Observations, settings: Settings, rng: np.random.Generator, on_sweep: Callable[[], object], run_all: RunAll
) -> Fit:
    has_zeros, family = settings.likelihood == "positive" and not rows.y.all(), None
    if has_zeros:
        if not rows.y.any():
            raise ValueError("y is zero in every row, so nothing tells the size of an amount. Fit rows that have some.")
        family = Chance(np.zeros(1), float(rows.offset.mean()))
    fitter = Fitter(replace(rows, y=1.0 * (rows.y > 0)) if has_zeros else rows, settings, on_sweep, family)
    (posterior, progress), design = fitter.run(rng, run_all), fitter.whole
    sample, tasks = fitter.rows.take(design.spaced(2000)), recode(design.task_codes, fitter.old_codes)
    probes = fitter.probes._replace(codes=recode(fitter.probes.codes, fitter.old_codes))
    if has_zeros:
        size, of_size = Fitter(positive_rows(posterior, rows), settings, on_sweep).run(rng, run_all)
        posterior, progress = TwoParts.of(size, posterior), of_size + progress
    with backend.for_changing_shapes().in_this_thread(), backend.threads_for(125 * len(design.records)):
        posterior = _with_balanced_labels(posterior, sample) if posterior.family.link == "log" else posterior
        linear = settings.linear and not settings.timing
        summary = summarise(posterior, fitter.rows, tasks, design.tasks.counts, linear, settings.max_rank)
    return Fit(posterior, *summary, progress, sample, probes)


def _with_balanced_labels(posterior: Posterior, rows: Observations) -> Posterior:
    """Under a log link, give an unseen label the known labels' mean of y.

    The mean of a log-normal effect has no bound, and a few labels that are all zeros would make it vast.
    """

    def log_total(codes: np.ndarray) -> float:
        return float(np.log(posterior.predictive(rows.inputs, rows.record, codes, None, rows.offset).mean.sum()))

    known, terms = log_total(rows.codes), list(posterior.terms)
    for mode, size in enumerate(rows.shape):
        shift = known - log_total(np.where(np.arange(len(rows.shape)) == mode, -1, rows.codes))
        table = Table.fixed(
            (mode,), np.arange(size)[:, None], np.zeros((size, 1)), np.full((posterior.n_draws, 1), shift)
        )
        terms.append(InterceptTerm(f"balance_{mode}", table))
    return replace(posterior, terms=tuple(terms))
