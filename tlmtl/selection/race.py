"""Comparing candidates fold by fold, and dropping those that cannot win."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from tlmtl.selection.scoring import FoldScore

# A position on each axis of a search. The first is the costliest to change, and the last is a penalty.
Point = TypeVar("Point", bound=tuple[int, ...])
Move = tuple[int, ...]

NEGLIGIBLE = 0.004  # a share of the squared error that is not worth searching for
_STANDARD_ERRORS = 2.0
_MIN_BATCHES = 10
_CLOSE = 0.02
_TIE = 1e-6


@dataclass(frozen=True)
class WarmPath(Generic[Point]):
    """Candidates that differ only on their last axis, ascending. Each fit may start from the one before."""

    fold: int
    candidates: Sequence[Point]
    start: tuple[np.ndarray, ...] | None
    stop_early: bool  # whether those may be left out that earlier ones show to be useless


def excess(errors: np.ndarray, leader: np.ndarray) -> tuple[float, float]:
    """By what share the errors exceed the leader's, and its standard error from pairing the batches of rows."""
    shares = (errors - leader)[errors + leader > 0] / (leader.sum() or 1.0)
    spread = np.sqrt(len(shares)) * shares.std(ddof=1) if len(shares) >= _MIN_BATCHES else np.inf
    return float(shares.sum()), float(spread)


def is_hopeless(errors: np.ndarray, leader: np.ndarray, negligible: float = NEGLIGIBLE) -> bool:
    """Whether beating the leader by more than a negligible share is ruled out."""
    behind, spread = excess(errors, leader)
    return behind + negligible > _STANDARD_ERRORS * spread


class Race(Generic[Point]):
    """Every trial so far. A candidate meets the folds in order, so any two can be compared on their first ones.

    `run` fits some paths, and gives for each the scores of its candidates, or why they failed.
    """

    def __init__(
        self,
        n_folds: int,
        run: Callable[[list[WarmPath[Point]]], Iterable[dict[Point, FoldScore | str]]],
        negligible: float = NEGLIGIBLE,
    ) -> None:
        self.n_folds, self._run, self.negligible = n_folds, run, negligible
        self.trials: dict[Point, list[FoldScore]] = {}
        self.failures: dict[Point, str] = {}

    def advance(self, candidates: Iterable[Point], n_folds: int, *, stop_early: bool = False) -> list[Point]:
        """Try the candidates on as many of the first folds as they have not met. Returns those that got through."""
        usable, paths = [one for one in dict.fromkeys(candidates) if one not in self.failures], []
        for fold in range(n_folds):
            due = sorted(one for one in usable if self.n_tried(one) <= fold)
            for _, group in itertools.groupby(due, key=lambda one: one[:-1]):
                line = list(group)
                paths.append(WarmPath(fold, line, self._warm_start(line[0], fold), stop_early))
        for outcomes in self._run(paths) if paths else ():
            for candidate, outcome in outcomes.items():
                trials = self.trials.setdefault(candidate, [])
                if isinstance(outcome, str):
                    self.failures.setdefault(candidate, outcome)
                elif candidate not in self.failures:
                    trials.append(outcome)
        return [one for one in usable if self.n_tried(one) >= n_folds and one not in self.failures]

    def n_tried(self, candidate: Point) -> int:
        return len(self.trials.get(candidate, ()))

    def errors(self, candidate: Point, n_folds: int) -> np.ndarray:
        return np.concatenate([trial.errors for trial in self.trials[candidate][:n_folds]])

    def ratio(self, candidate: Point, other: Point) -> float:
        """The candidate's squared error over the other's, on the folds that both have met."""
        shared = min(self.n_tried(candidate), self.n_tried(other))
        mine, theirs = (float(self.errors(one, shared).sum()) for one in (candidate, other))
        return mine / theirs if theirs else (np.inf if mine else 1.0)

    def is_tie(self, candidate: Point, other: Point) -> bool:
        return abs(self.ratio(candidate, other) - 1) < _TIE

    def winner(self, candidates: Sequence[Point], incumbent: Point | None = None) -> Point | None:
        """Race until one is left. The incumbent wins ties, and can lose only on all the folds that it has met."""
        running = list(candidates) if incumbent is None else [incumbent, *candidates]
        for n_folds in range(1, self.n_folds + 1):
            running = self.advance(running, n_folds)
            if not running:
                return None
            leader = self._leader(running, n_folds)
            least = self.errors(leader, n_folds)
            safe = (leader, incumbent) if incumbent is not None and n_folds < self.n_tried(incumbent) else (leader,)
            hopeless = {one for one in running if is_hopeless(self.errors(one, n_folds), least, self.negligible)}
            running = [one for one in running if one in safe or one not in hopeless]
            if len(running) == 1:
                break
        return leader

    def local_search(self, best: Point, moves: Sequence[Move], moved: Callable[[Point, Move], Point]) -> Point:
        """Pattern search: race the neighbours, and repeat a winning move for as long as it pays."""
        current = moves
        while True:
            neighbours = {moved(best, move): move for move in current}
            winner = self.winner(list(neighbours), incumbent=best) or best
            paid = best in self.failures or self.ratio(winner, best) < 1 - self.negligible
            if paid and winner != best:
                current = [neighbours[winner]]
            elif current is moves:
                return winner
            else:
                current = moves
            best = winner

    def best_on_all_folds(self, favourite: Point | None) -> Point:
        """The best on all folds, once no dropped candidate looks better than it on the folds that they share."""
        while not (finished := self.advance([] if favourite is None else [favourite], self.n_folds)):
            usable = [one for one in self.trials if one not in self.failures]
            if not usable:
                raise self._all_failed()
            favourite = self._leader(usable, 1)
        best = finished[0]
        while True:
            usable = [one for one in self.trials if one not in self.failures]
            best = self._leader([best, *(one for one in usable if self.n_tried(one) == self.n_folds)], self.n_folds)
            rivals = [one for one in usable if self.n_tried(one) < self.n_folds and self.ratio(one, best) < 1 - _TIE]
            if not rivals:
                return best
            rival = min(rivals, key=lambda one: self.ratio(one, best))
            self.advance([rival], self.n_tried(rival) + 1)

    def is_as_good(self, candidate: Point, best: Point) -> bool:
        """Whether the candidate finishes within a standard error of the best, and close to it."""
        for n_folds in range(1, self.n_folds + 1):
            if not self.advance([candidate], n_folds):
                return False
            behind, spread = excess(self.errors(candidate, n_folds), self.errors(best, n_folds))
            if behind > NEGLIGIBLE + _STANDARD_ERRORS * spread:
                return False
        return behind <= min(max(spread, NEGLIGIBLE), _CLOSE)

    def _leader(self, candidates: Sequence[Point], n_folds: int) -> Point:
        """The first of those with the least error. Rounding, which differs between backends, must not decide."""
        totals = np.array([self.errors(one, n_folds).sum() for one in candidates])
        return candidates[int(np.argmax(totals <= totals.min() * (1 + _TIE)))]

    def _warm_start(self, candidate: Point, fold: int) -> tuple[np.ndarray, ...] | None:
        """The factors of the nearest fit on the same fold, since a fit on any other has seen this one's test rows."""
        near = {
            one: sum(abs(ours - theirs) for ours, theirs in zip(candidate, one, strict=True))
            for one in self.trials
            if one[0] == candidate[0] and self.n_tried(one) > fold
        }
        if not near:
            return None
        nearest = min(near, key=near.__getitem__)
        return self.trials[nearest][fold].factors

    def _all_failed(self) -> ValueError:
        reasons = Counter(self.failures.values()).most_common(3)
        listed = "".join(f"\n  {count} with {reason}" for reason, count in reasons)
        return ValueError(f"All {len(self.failures)} candidates failed:{listed}")
