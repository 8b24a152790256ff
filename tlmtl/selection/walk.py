"""The order of a baseline's search: a walk downhill, in which one challenger at a time meets the best so far."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tlmtl.selection.scoring import Fold, Scoreboard, Trial

Point = tuple[int, ...]  # a power of two on each axis

_GAMMA_LEAPS = (-4, 4, 8)  # the error may have a second valley, where a narrow kernel recalls known records
_DECISIVE = 2.5  # standard errors of the paired difference, at which the remaining folds are skipped
_NEGLIGIBLE = 5e-4  # a share of the squared error that is not worth a move


class Span(NamedTuple):
    """Where a search for one setting starts, and its limits, as powers of two."""

    start: int
    low: int
    high: int


class Walk(Scoreboard[Point]):
    """A search over `spans`, which tunes the penalties afresh for each gamma: they are cheap once that is fixed.

    `to_parameters` turns values on the axes into the model's parameters. Given those and a fold's position,
    `predict` fits on its training rows and predicts its test rows.
    """

    def __init__(
        self,
        spans: dict[str, Span],
        to_parameters: Callable[..., dict[str, float]],
        folds: list[Fold],
        predict: Callable[[dict[str, float], int], np.ndarray],
    ) -> None:
        super().__init__(len(folds))
        self.spans, self._to_parameters, self.folds, self._predict = spans, to_parameters, folds, predict

    def parameters(self, point: Point) -> dict[str, float]:
        return self._to_parameters(**{name: 2.0**power for name, power in zip(self.spans, point, strict=True)})

    def run(self) -> Point:
        kernel_axes = [axis for axis, name in enumerate(self.spans) if name == "gamma"]
        penalty_axes = [axis for axis, name in enumerate(self.spans) if name != "gamma"]

        def tune_penalties(point: Point, step: int) -> Point:
            return self._descend(point, penalty_axes, step, lambda point: point)

        start = tuple(span.start for span in self.spans.values())
        best = tune_penalties(tune_penalties(start, 4), 2)
        for axis, leap in itertools.product(kernel_axes, _GAMMA_LEAPS):
            point = tune_penalties(_moved(best, axis, start[axis] + leap), 2)
            best = point if self._beats(point, best) else best
        for step in (2, 1):
            best = self._descend(tune_penalties(best, step), kernel_axes, step, partial(tune_penalties, step=step))
        if best in self.failures:
            raise ValueError(f"Every candidate failed. The first: {next(iter(self.failures.values()))}")
        return best

    def _descend(self, best: Point, axes: list[int], step: int, improve: Callable[[Point], Point]) -> Point:
        """Move along each axis for as long as that helps, until no move does."""
        spans, tried = list(self.spans.values()), {tuple(best[axis] for axis in axes)}
        while True:
            start = best
            for axis in axes:
                for move in (step, -step):
                    while spans[axis].low <= best[axis] + move <= spans[axis].high:
                        point = _moved(best, axis, best[axis] + move)
                        if (place := tuple(point[axis] for axis in axes)) in tried:
                            break
                        tried.add(place)
                        if not self._beats(point := improve(point), best):
                            break
                        best = point
            if best == start:
                return best

    def _beats(self, challenger: Point, holder: Point) -> bool:
        for n_folds in range(1, self.n_folds + 1):
            sound = self.advance([holder, challenger], n_folds)
            if holder not in sound or challenger not in sound:
                return challenger in sound
            gain = self.errors(holder, n_folds) * (1 - _NEGLIGIBLE) - self.errors(challenger, n_folds)
            if len(gain) >= 100 and abs(gain.mean()) > _DECISIVE * gain.std() / np.sqrt(len(gain)):
                break
        return bool(gain.mean() > 0)

    def _outcomes(self, due: list[list[Point]], stop_early: bool) -> Iterator[tuple[Point, Trial | str]]:
        return ((point, self._trial(point, fold)) for fold, points in enumerate(due) for point in points)

    def _trial(self, point: Point, fold: int) -> Trial | str:
        try:
            with np.errstate(all="ignore"):
                return Trial(self.folds[fold].squared_errors(self._predict(self.parameters(point), fold)))
        except (ValueError, ArithmeticError) as error:
            return str(error)

    def results(self) -> pd.DataFrame:
        """Each candidate that was tried, with its error over the folds that it met."""
        weights = np.cumsum([fold.test.weight.sum() for fold in self.folds])
        rows = []
        for point in self.trials:
            failure, n_folds = self.failures.get(point, ""), self.n_tried(point)
            rmse = np.nan if failure else np.sqrt(self.errors(point, n_folds).sum() / weights[n_folds - 1])
            rows.append({**self.parameters(point), "rmse": rmse, "n_folds": n_folds, "error": failure})
        return pd.DataFrame(rows)


def _moved(point: Point, axis: int, power: int) -> Point:
    return (*point[:axis], power, *point[axis + 1 :])
