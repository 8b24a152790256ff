"""All that a fit leaves: the posterior of one part or two, and its summary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.core.function import CPFunction
from tlmtl.core.observations import Observations, recode
from tlmtl.core.source import RowSource
from tlmtl.inference.convergence import Probes, Progress
from tlmtl.inference.fit import Fitter, RunAll, Settings
from tlmtl.inference.sampling import Training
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
    training: Training


def fitted(
    rows: RowSource, settings: Settings, rng: np.random.Generator, on_sweep: Callable[[], object], run_all: RunAll
) -> Fit:
    family = None
    if settings.likelihood == "positive":
        n_rows, n_positive, offsets = rows.total(_zeros_and_offsets, sum)
        if not n_positive:
            raise ValueError("y is zero in every row, so nothing tells the size of an amount. Fit rows that have some.")
        family = Chance(np.zeros(1), float(offsets / n_rows)) if n_positive < n_rows else None
    training = _training(rows.map(_as_chances) if family else rows, settings)
    fitter = Fitter(training, settings, on_sweep, family)
    (posterior, progress), design = fitter.run(rng, run_all), fitter.whole
    sample, tasks = fitter.rows.take(design.spaced(2000)), recode(design.task_codes, fitter.old_codes)
    probes = fitter.probes._replace(codes=recode(fitter.probes.codes, fitter.old_codes))
    if family:
        positive = _training(rows.map(partial(positive_rows, posterior)), settings)
        size, of_size = Fitter(positive, settings, on_sweep).run(rng, run_all)
        posterior, progress = TwoParts.of(size, posterior), of_size + progress
    with backend.for_changing_shapes().in_this_thread(), backend.threads_for(125 * len(design.records)):
        posterior = _with_balanced_labels(posterior, sample) if posterior.family.link == "log" else posterior
        linear = settings.linear and not settings.timing
        counts = design.tasks.sum(fitter.sampling_weight)
        summary = summarise(posterior, fitter.rows, tasks, counts, linear, settings.max_rank)
    return Fit(posterior, *summary, progress, sample, probes, training)


def _training(rows: RowSource, settings: Settings) -> Training:
    """A series has a level at each of its times, so no sum can stand for its rows."""
    return Training.whole(rows) if settings.timing else Training.of(rows, settings.linear)


def _zeros_and_offsets(rows: Observations) -> np.ndarray:
    return np.array([len(rows), np.count_nonzero(rows.y), rows.offset.sum()])


def _as_chances(rows: Observations) -> Observations:
    return replace(rows, y=1.0 * (rows.y > 0))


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
