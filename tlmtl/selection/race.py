"""Comparing candidates fold by fold, and dropping those that cannot win."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from tlmtl.selection.fits import NumpyFactors
from tlmtl.selection.ranges import Candidate
from tlmtl.selection.scoring import Scoreboard, Trial
from tlmtl.selection.trials import NEGLIGIBLE, Path

Runner = Callable[[list[Path]], Iterable[dict[Candidate, Trial | str]]]

_STANDARD_ERRORS = 2.0
_LEAST_BATCHES = 10
_CLOSE = 0.02
_TIE = 1e-6


def excess(errors: np.ndarray, leader: np.ndarray) -> tuple[float, float]:
    """By what share the errors exceed the leader's, and its standard error from pairing the batches of rows."""
    shares = (errors - leader)[errors + leader > 0] / (leader.sum() or 1.0)
    spread = np.sqrt(len(shares)) * shares.std(ddof=1) if len(shares) >= _LEAST_BATCHES else np.inf
    return float(shares.sum()), float(spread)


def is_hopeless(errors: np.ndarray, leader: np.ndarray, negligible: float = NEGLIGIBLE) -> bool:
    """Whether beating the leader by more than a negligible share is ruled out."""
    behind, spread = excess(errors, leader)
    return behind + negligible > _STANDARD_ERRORS * spread


class Race(Scoreboard[Candidate]):
    """The tensor model's candidates, many at a time. They are fitted in paths along C, for the sake of warm starts."""

    def __init__(self, n_folds: int, run: Runner, negligible: float = NEGLIGIBLE) -> None:
        super().__init__(n_folds)
        self._run, self.negligible = run, negligible

    def _outcomes(self, due: list[list[Candidate]], stop_early: bool) -> Iterable[tuple[Candidate, Trial | str]]:
        paths = []
        for fold, candidates in enumerate(due):
            for _, along_C in itertools.groupby(sorted(candidates), key=lambda one: one[:-1]):
                line = list(along_C)
                paths.append(Path(fold, line, self._nearest_fit(line[0], fold), stop_early))
        return (pair for outcomes in self._run(paths) for pair in outcomes.items())

    def ratio(self, candidate: Candidate, other: Candidate) -> float:
        """The candidate's squared error over the other's, on the folds that both have met."""
        shared = min(self.n_tried(candidate), self.n_tried(other))
        mine, theirs = (float(self.errors(one, shared).sum()) for one in (candidate, other))
        return mine / theirs if theirs else (np.inf if mine else 1.0)

    def is_tie(self, candidate: Candidate, other: Candidate) -> bool:
        return abs(self.ratio(candidate, other) - 1) < _TIE

    def winner(self, candidates: Sequence[Candidate], holder: Candidate | None = None) -> Candidate | None:
        """Race until one is left. The holder wins ties, and can only lose on all the folds that it has met."""
        running = list(candidates) if holder is None else [holder, *candidates]
        for n_folds in range(1, self.n_folds + 1):
            running = self.advance(running, n_folds)
            if not running:
                return None
            leader = self._leader(running, n_folds)
            least = self.errors(leader, n_folds)
            safe = (leader, holder) if holder is not None and n_folds < self.n_tried(holder) else (leader,)
            hopeless = {one for one in running if is_hopeless(self.errors(one, n_folds), least, self.negligible)}
            running = [one for one in running if one in safe or one not in hopeless]
            if len(running) == 1:
                break
        return leader

    def settle(self, favourite: Candidate | None) -> Candidate:
        """The best on all folds, once no dropped candidate looks better than it on the folds that they share."""
        while not (finished := self.advance([] if favourite is None else [favourite], self.n_folds)):
            sound = [one for one in self.trials if one not in self.failures]
            if not sound:
                raise self._nothing_worked()
            favourite = self._leader(sound, 1)
        best = finished[0]
        while True:
            sound = [one for one in self.trials if one not in self.failures]
            best = self._leader([best, *(one for one in sound if self.n_tried(one) == self.n_folds)], self.n_folds)
            rivals = [one for one in sound if self.n_tried(one) < self.n_folds and self.ratio(one, best) < 1 - _TIE]
            if not rivals:
                return best
            rival = min(rivals, key=lambda one: self.ratio(one, best))
            self.advance([rival], self.n_tried(rival) + 1)

    def keeps_up(self, candidate: Candidate, best: Candidate) -> bool:
        """Whether the candidate finishes within a standard error of the best, and close to it."""
        for n_folds in range(1, self.n_folds + 1):
            if not self.advance([candidate], n_folds):
                return False
            behind, spread = excess(self.errors(candidate, n_folds), self.errors(best, n_folds))
            if behind > NEGLIGIBLE + _STANDARD_ERRORS * spread:
                return False
        return behind <= min(max(spread, NEGLIGIBLE), _CLOSE)

    def _leader(self, candidates: Sequence[Candidate], n_folds: int) -> Candidate:
        """The first of those with the least error. Rounding, which differs between backends, must not decide."""
        totals = np.array([self.errors(one, n_folds).sum() for one in candidates])
        return candidates[int(np.argmax(totals <= totals.min() * (1 + _TIE)))]

    def _nearest_fit(self, candidate: Candidate, fold: int) -> NumpyFactors | None:
        """A warm start. It comes from the same fold, since a fit on any other has seen this one's test rows."""
        near = {
            one: abs(one.gamma - candidate.gamma) + abs(one.rank - candidate.rank) + abs(one.C - candidate.C)
            for one in self.trials
            if one.kernel == candidate.kernel and self.n_tried(one) > fold
        }
        if not near:
            return None
        nearest = min(near, key=near.__getitem__)
        return self.trials[nearest][fold].factors

    def _nothing_worked(self) -> ValueError:
        reasons = Counter(self.failures.values()).most_common(3)
        listed = "".join(f"\n  {count} with {reason}" for reason, count in reasons)
        return ValueError(f"All {len(self.failures)} candidates failed:{listed}")
