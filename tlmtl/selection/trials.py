"""Fitting the tensor model's candidates on one fold and scoring them: the work that a worker does."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tlmtl import backend
from tlmtl.core.observations import Observations
from tlmtl.lssvm.problem import Problem, Setup
from tlmtl.selection.fits import FoldFitter, live_components
from tlmtl.selection.race import NEGLIGIBLE, WarmPath
from tlmtl.selection.ranges import Candidate, Ranges
from tlmtl.selection.scoring import Fold, FoldScore

_PATIENCE, _OVERFITTED = 2, 1.1
_CACHE_BYTES = 6e8


def negligible_share(n_rows: int) -> float:
    """On few rows it is what Akaike's criterion charges for one parameter."""
    return max(NEGLIGIBLE, 2 / n_rows)


class Validator:
    """Runs paths. It keeps the latest prepared problems, but sends none of them to another process."""

    def __init__(
        self,
        rows: Observations,
        splits: Sequence[tuple[np.ndarray, np.ndarray]],
        ranges: Ranges,
        setup: Setup,
        seed: int,
    ) -> None:
        self.rows, self.splits, self.ranges, self.setup, self.seed = rows, splits, ranges, setup, seed
        self._cache: dict[tuple[int, int, int], tuple[Fold, Problem]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Validator, (self.rows, self.splits, self.ranges, self.setup, self.seed)

    def run(self, path: WarmPath[Candidate]) -> dict[Candidate, FoldScore | str]:
        """The trial of each candidate that was reached, or why it failed."""
        with np.errstate(all="ignore"):
            try:
                fold, problem = self._prepared(path.fold, path.candidates[0])
            except Exception as error:  # a user's kernel may raise anything
                return dict.fromkeys(path.candidates, _describe(error))
            with backend.threads_for(problem.n_elements):
                return self._fit_path(path, fold, problem)

    def _fit_path(self, path: WarmPath[Candidate], fold: Fold, problem: Problem) -> dict[Candidate, FoldScore | str]:
        rank = self.ranges.rank.values[path.candidates[0].rank]
        negligible, test = negligible_share(len(self.rows)), fold.test
        found: dict[Candidate, FoldScore | str] = {}
        fits = FoldFitter(problem, rank, np.random.default_rng([self.seed, path.fold, rank]))
        warm, least, stalled = path.start, np.inf, 0
        for candidate in path.candidates:
            try:
                descent = fits.descend(self.ranges.C.values[candidate.C], warm)
                function = problem.function(descent)
                predicted = function.predict(function.components(test.inputs)[test.record], test.codes)
                found[candidate] = score = FoldScore(fold.batch_errors(predicted), live_components(descent))
            except Exception as error:
                found[candidate] = _describe(error)
                continue
            warm, total = score.factors, score.errors.sum()
            # While C is so small that every component fades, the error is flat and says nothing.
            stalled = stalled + 1 if total > least * (1 - negligible) and warm[0].size else 0
            least = min(least, total)
            if path.stop_early and (stalled >= _PATIENCE or total > least * _OVERFITTED):
                break
        return found

    def _prepared(self, fold: int, candidate: Candidate) -> tuple[Fold, Problem]:
        """Scaling, landmarks and the kernel, learned from the fold's training rows alone."""
        key = fold, candidate.kernel, candidate.gamma
        prepared = self._cache.get(key)
        if prepared is None:
            rows, chosen = Fold.of(self.rows, *self.splits[fold]), self.ranges.parameters(candidate)
            setup = replace(self.setup, kernel=chosen["kernel"], gamma=chosen["gamma"])
            rank = self.ranges.rank.values[self.ranges.rank.moved(self.ranges.rank.seeds[-1], 2)]
            prepared = rows, Problem.of(rows.train, setup, rank, np.random.default_rng([self.seed, fold]))
        with self._lock:
            self._cache.pop(key, None)
            self._cache[key] = prepared
            while len(self._cache) > 1 and sum(_n_bytes(*cached) for cached in self._cache.values()) > _CACHE_BYTES:
                del self._cache[next(iter(self._cache))]
        return prepared


def _n_bytes(fold: Fold, problem: Problem) -> int:
    """Roughly: a solver holds a few matrices of the largest size, and a few numbers for each row."""
    return 8 * (4 * problem.n_elements + 16 * len(fold.train))


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
