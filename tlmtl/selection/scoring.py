"""What every search stands on: a fold's held-out errors, and the driver that takes candidates through the folds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tlmtl.core.observations import Observations, recode

Setting = TypeVar("Setting", bound=Hashable)


@dataclass(frozen=True)
class Fold:
    """Training rows, and test rows in their label codes: −1 for a label that they lack."""

    train: Observations
    test: Observations

    @classmethod
    def of(cls, rows: Observations, train: np.ndarray, test: np.ndarray) -> Fold:
        (fitted, new_codes), held_out = rows.take(train).without_empty_labels(), rows.take(test)
        return cls(fitted, replace(held_out, codes=recode(held_out.codes, new_codes)))

    def squared_errors(self, predicted: np.ndarray) -> np.ndarray:
        """w e² for each test row."""
        return np.asarray(self.test.weight * (predicted - self.test.y) ** 2)


class Trial(NamedTuple):
    """One candidate on one fold."""

    errors: np.ndarray  # Σ w e² over each test row, or each batch of them
    factors: tuple[np.ndarray, ...] = ()  # a warm start for its neighbours, strongest component first


class Scoreboard(ABC, Generic[Setting]):
    """Every trial so far. A candidate meets the folds in order, so any two can be compared on their first ones."""

    def __init__(self, n_folds: int) -> None:
        self.n_folds = n_folds
        self.trials: dict[Setting, list[Trial]] = {}
        self.failures: dict[Setting, str] = {}

    @abstractmethod
    def _outcomes(self, due: list[list[Setting]], stop_early: bool) -> Iterable[tuple[Setting, Trial | str]]:
        """Fit the candidates that are due on each fold, in the folds' order. A failure gives its reason.

        With `stop_early`, those that earlier ones show to be useless may be left out.
        """

    def advance(self, candidates: Iterable[Setting], n_folds: int, *, stop_early: bool = False) -> list[Setting]:
        """Try the candidates on as many of the first folds as they have not met. Returns those that got through."""
        sound = [one for one in dict.fromkeys(candidates) if one not in self.failures]
        due = [[one for one in sound if self.n_tried(one) <= fold] for fold in range(n_folds)]
        for candidate, outcome in self._outcomes(due, stop_early) if any(due) else ():
            trials = self.trials.setdefault(candidate, [])
            if isinstance(outcome, str):
                self.failures.setdefault(candidate, outcome)
            elif candidate not in self.failures:
                trials.append(outcome)
        return [one for one in sound if self.n_tried(one) >= n_folds and one not in self.failures]

    def n_tried(self, candidate: Setting) -> int:
        return len(self.trials.get(candidate, ()))

    def errors(self, candidate: Setting, n_folds: int) -> np.ndarray:
        return np.concatenate([trial.errors for trial in self.trials[candidate][:n_folds]])
