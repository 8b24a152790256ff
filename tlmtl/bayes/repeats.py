"""Groups whose records only repeat one target, such as a day's recordings that all carry that day's score.

Contrasts within such a group say that no feature matters, so the chain runs as if there were no groups. Each draw then
gains the groups' effects, and the wider noise of a group that the fit has not partly memorised.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl.bayes.chain import Chain
from tlmtl.bayes.design import Design, numbered
from tlmtl.bayes.legacy import LegacyPosterior
from tlmtl.bayes.tables import GROUP, Table
from tlmtl.bayes.terms import InterceptTerm, LatentTerm
from tlmtl.bayes.variates import SMALLEST_SPREAD
from tlmtl.core.grid import membership

_MOST_LEVERAGE = 0.6


class _Means(NamedTuple):
    """Of one draw. A *run* is one task's rows in one group."""

    by_group: np.ndarray  # η, (G, K)
    errors: np.ndarray  # without η, for each run
    leftovers: np.ndarray  # with the group's mean η, for each run
    scatter: np.ndarray  # around that, as a share of the noise variance, for each task


class Repeats:
    """Follows a chain's draws, and then adds the groups to their posterior."""

    def __init__(self, design: Design) -> None:
        self._design, self._group = design, numbered(design.group_labels)
        self._run = numbered(self._group[design.record] * design.n_tasks + design.task)
        self._first = np.unique(self._run, return_index=True)[1]
        self._draws: list[_Means] = []

    def follow(self, chain: Chain) -> None:
        design, group, run = self._design, self._group, self._run
        by_group = membership(group, group.max() + 1) @ chain.by_record / np.bincount(group)[:, None]
        left = chain.errors - design.fitted(by_group[group], chain.table)
        errors, leftovers = (np.bincount(run, values) / np.bincount(run) for values in (chain.errors, left))
        spare = np.bincount(design.task[self._first], np.bincount(run) - 1, design.n_tasks)
        squares = np.bincount(design.task, (left - leftovers[run]) ** 2, design.n_tasks) * chain.noise.precision
        self._draws.append(_Means(by_group, errors, leftovers, (squares + 1) / (spare + 1)))

    def added_to(self, posterior: LegacyPosterior) -> LegacyPosterior:
        design, first = self._design, self._first
        by_group, errors, leftovers, scatter = zip(*self._draws, strict=True)
        labels, widening = np.asarray(design.group_labels), self._widening(np.array(errors))
        groups = np.unique(labels)[:, None]
        terms = [
            LatentTerm("latent_group", Table.of((GROUP,), groups, by_group, term.table.prior_scale * widening**0.5))
            if isinstance(term, LatentTerm)
            else term
            for term in posterior.terms
        ]
        columns = (GROUP, *range(len(design.shape)))
        keys = np.column_stack([labels[design.record[first]], design.codes[first]])
        fixed = np.full(len(errors), SMALLEST_SPREAD)
        noise = Table.of(columns, keys, [shares[design.task[first]] for shares in scatter], fixed)
        multipliers = (*posterior.noise.multipliers, replace(noise, prior_mean=noise.prior_mean + widening))
        terms.append(InterceptTerm("intercept_group_task", Table.of(columns, keys, leftovers, fixed)))
        return replace(posterior, terms=tuple(terms), noise=replace(posterior.noise, multipliers=multipliers))

    def _widening(self, errors: np.ndarray) -> float:
        """Leaving a run out would divide its error by 1 − h. Its leverage h shows in how that error varies by draw."""
        task, sizes = self._design.task[self._first], np.bincount(self._run)
        variance = np.bincount(task, (errors**2).mean(axis=0))[task] / np.bincount(task)[task]
        leverage = np.mean(np.minimum(sizes * errors.var(axis=0) / (variance + 1e-300), 1))
        return float((1 - min(leverage, _MOST_LEVERAGE)) ** -2)
