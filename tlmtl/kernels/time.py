"""Functions of time: a line, a wandering level, a damped trend, and seasons that change slowly.

Each *part* is a few functions whose weighted sum, for standard normal weights, is that process at a set of knots. The
knots crowd towards the last time, which forecasts start from, and go on past it. Those of the future are zero at every
training row, so their weights keep their prior and widen a forecast with its horizon.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

LEVEL_KNOTS, TREND_KNOTS = 28, 10
HARMONICS, BROAD, CHANGING = 12, 2, 6  # the most of one cycle; those that are a part of their own; those that change
# The times, in spans, in which a slope returns to the line's by a factor of e: in the data, and in a forecast's mean
MEMORY, DAMPING = 3.0, 0.3
_FUTURE_RATIO, _FUTURE_SPANS = 1.5, 20


class TimePart(NamedTuple):
    name: str
    past: np.ndarray  # its columns that vary over the training times
    future: np.ndarray


@dataclass(frozen=True)
class TimeBasis:
    """Times are counted in steps from the last training time, so those of training are zero or less."""

    column: int  # of the inputs
    end: float
    step: float
    periods: np.ndarray  # in steps
    level_knots: np.ndarray
    trend_knots: np.ndarray
    centre: np.ndarray  # (c,) each function's mean over the training times
    gain: np.ndarray  # (c,) which gives each part a variance of 1 there
    memory: float = MEMORY

    @classmethod
    def of(cls, inputs: np.ndarray, column: int, step: float, periods: tuple[float, ...]) -> TimeBasis:
        times = np.unique(inputs[:, column])
        end, times = float(times[-1]), (times - times[-1]) / step
        count = int(np.log(_FUTURE_SPANS * max(-times[0], 10)) / np.log(_FUTURE_RATIO)) + 2
        future = np.unique(np.round(_FUTURE_RATIO ** np.arange(count)))
        knots = (np.r_[_crowded(times, size), future] for size in (LEVEL_KNOTS, TREND_KNOTS))
        raw = cls(column, end, step, np.array(periods) / step, next(knots), next(knots), np.zeros(1), np.ones(1))
        values = np.hstack([block for _, block in raw._blocks(times[:: 1 + len(times) // 5000])])
        gain = np.ones(values.shape[1])
        for part in raw.parts:
            gain[np.r_[part.past, part.future]] = (values[:, part.past].var(axis=0).sum() + 1e-12) ** -0.5
        return replace(raw, centre=values.mean(axis=0), gain=gain)

    @property
    def span(self) -> float:
        return float(-self.level_knots[0])

    def steps(self, inputs: np.ndarray) -> np.ndarray:
        return np.asarray((inputs[:, self.column] - self.end) / self.step)

    def evaluate(self, inputs: np.ndarray) -> np.ndarray:
        """(n, c)."""
        times, position = np.unique(self.steps(inputs), return_inverse=True)
        return np.asarray((np.hstack([block for _, block in self._blocks(times)]) - self.centre) * self.gain)[position]

    @cached_property
    def parts(self) -> list[TimePart]:
        parts, start = [], 0
        for name, block in self._blocks(np.array([-self.span, -self.span / 2.7, 0.0])):
            columns, is_past = start + np.arange(block.shape[1]), block.any(axis=0)
            parts.append(TimePart(name, columns[is_past], columns[~is_past]))
            start += block.shape[1]
        return parts

    @cached_property
    def part_of(self) -> np.ndarray:
        """The position of each function's part, (c,)."""
        return np.repeat(np.arange(len(self.parts)), [len(part.past) + len(part.future) for part in self.parts])

    def _blocks(self, times: np.ndarray) -> list[tuple[str, np.ndarray]]:
        damping, memory = (max(share * self.span, 3) for share in (DAMPING, self.memory))
        blocks = [
            ("line", times[:, None]),
            ("level", _walk(times, self.level_knots)),
            ("trend", _damped_trend(times, self.trend_knots, memory, damping)),
        ]
        for period in self.periods:
            harmonics = np.arange(1, min(HARMONICS, int(period / 2 + 0.05)) + 1).repeat(2)
            angles = 2 * np.pi * harmonics * times[:, None] / period + 1 + np.arange(len(harmonics)) % 2 * np.pi / 2
            waves = np.cos(angles) / np.sqrt(harmonics)
            # A season may grow with its series, and go on growing. It also wanders, as far as its cycles can show.
            growth = np.minimum(times, 0) + _travel(times, damping)
            wander = _walk(times, self.span * np.array([-1 / 3, 0, 0.5, 4])[int(self.span < 8 * period) :])
            change = np.c_[growth / np.sqrt(self.span), wander][:, :, None] * waves[:, None, : 2 * CHANGING]
            blocks += [("season", one) for one in np.hsplit(waves, [2 * BROAD]) if one.shape[1]]
            blocks.append(("season", change.reshape(len(times), change.shape[1] * change.shape[2])))
        return blocks


def _damped_trend(times: np.ndarray, knots: np.ndarray, memory: float, damping: float) -> np.ndarray:
    """The integral of a mean-reverting slope, which takes its steps at the knots and starts in its steady state.

    With a long memory, growth that has levelled off needs no line, and so none is forecast. Such a slope would
    overshoot, so the one that the data end on is damped. How far it would have led otherwise is left in doubt.
    """
    impulses, column = np.sqrt(np.r_[1, -np.expm1(-2 * np.diff(knots) / memory)]), times[:, None]
    past, future = knots[knots < 0], knots[knots >= 0]
    seen = _travel(np.minimum(column, 0) - past, memory) + np.exp(past / memory) * _travel(column, damping)
    values = np.c_[seen, _travel(column - future, memory)] * impulses
    values[:, len(past)] = np.hypot(values[:, len(past)], _travel(times, memory) - _travel(times, damping))
    return np.asarray(values / memory)


def _travel(times: np.ndarray, damping: float) -> np.ndarray:
    """How far a slope of 1 has led, if it begins at time zero and decays."""
    return np.asarray(-damping * np.expm1(-np.maximum(times, 0) / damping))


def _walk(times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Ramps between the knots, each as high as a random walk's step over that distance."""
    return np.asarray(np.clip((times[:, None] - knots[:-1]) / np.diff(knots), 0, 1) * np.sqrt(np.diff(knots)))


def _crowded(times: np.ndarray, size: int) -> np.ndarray:
    """About `size` of the sorted times: every one at the end, and ever fewer before."""
    rank = np.arange(min(size + 1, len(times)))
    back = rank + (len(times) - len(rank)) * (rank / rank[-1]) ** 2.5
    return np.asarray(times[::-1][np.round(back).astype(int)][::-1])
