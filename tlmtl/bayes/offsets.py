"""The conditionals of the shrunken intercepts: of labels, of tasks, and of a label within a record."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlmtl.bayes.design import Design
from tlmtl.bayes.tables import RECORD, combined
from tlmtl.bayes.variates import positive_walk

_SMALL_SPREAD, _LARGE_SPREAD = 0.004, 0.5  # the prior of a log spread is flat between these, and tails off beyond
_FEW_REPEATS = 0.9  # with more distinct keys than this share of the rows, an effect is only noise


@dataclass
class Effect:
    """β ~ N(0, spread²) for each of J keys. `index` gives the key of each task or, for a record's effects, row."""

    columns: tuple[int, ...]
    keys: np.ndarray  # (J, columns)
    index: np.ndarray
    values: np.ndarray
    spread: float = 0.3

    def draw(self, rng: np.random.Generator, precision: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Draw the spread with β integrated out, and then β. Returns the residual, which is net of β."""
        weight = np.bincount(self.index, precision, len(self.keys))
        pull = np.bincount(self.index, precision * residual, len(self.keys)) + weight * self.values

        def log_density(spread: float) -> float:
            gain = 1 + weight * spread**2
            evidence = np.sum((pull * spread) ** 2 / gain - np.log(gain)) / 2
            return float(evidence - _SMALL_SPREAD / spread - np.log1p((spread / _LARGE_SPREAD) ** 2))

        self.spread = positive_walk(rng, self.spread, log_density)
        certainty = weight + self.spread**-2
        before, self.values = self.values, (pull + rng.standard_normal(len(pull)) * np.sqrt(certainty)) / certainty
        return residual - (self.values - before)[self.index]


class Offsets:
    """level + Σₙ βⁿ[tₙ] + β_t + Σₙ β[record, tₙ], less any term that the data cannot tell from another."""

    def __init__(self, design: Design, y: np.ndarray) -> None:
        self.design, codes, modes = design, design.task_codes, tuple(range(len(design.shape)))
        self.of_labels = [
            Effect((mode,), np.arange(size)[:, None], codes[:, mode], np.zeros(size))
            for mode, size in enumerate(design.shape)
            if size > 1
        ]
        self.of_tasks: Effect | None = None
        if len(self.of_labels) > 1 and np.count_nonzero(design.task_rows) < _FEW_REPEATS * len(y):
            self.of_tasks = Effect(modes, codes, np.arange(len(codes)), np.zeros(len(codes)), 0.1)
        self.of_records = [] if design.repeats else _record_effects(design)
        self._start(y)

    def _start(self, y: np.ndarray) -> None:
        design = self.design
        self.level = float(y.mean())
        weight = design.task_rows
        residual = np.bincount(design.task, y - self.level, design.n_tasks) / np.maximum(weight, 1)
        for effect in self.by_task:
            size = len(effect.keys)
            totals = np.bincount(effect.index, weight * residual, size)
            effect.values = totals / (np.bincount(effect.index, weight, size) + 1)
            effect.spread = float(np.sqrt(np.mean(effect.values**2))) + 0.02
            residual = residual - effect.values[effect.index]

    @property
    def by_task(self) -> list[Effect]:
        return [*self.of_labels, *([self.of_tasks] if self.of_tasks else [])]

    @property
    def effects(self) -> list[Effect]:
        return [*self.by_task, *self.of_records]

    def task_values(self) -> np.ndarray:
        """Each task's intercept, (T,)."""
        return sum((e.values[e.index] for e in self.by_task), np.full(self.design.n_tasks, self.level))

    def record_values(self) -> np.ndarray | float:
        """What each row has from its record."""
        return sum(effect.values[effect.index] for effect in self.of_records)

    def draw(self, rng: np.random.Generator, precision: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Draw every term, given each row's precision and residual. Returns the new residual."""
        for effect in self.of_records:
            residual = effect.draw(rng, precision, residual)
        task, before, own = self.design.task, self.task_values(), self.of_tasks
        weight = np.bincount(task, precision, len(before))
        means = np.bincount(task, precision * residual, len(before)) / np.maximum(weight, 1e-300)

        # The tasks' own effects are integrated out of the labels' draws, or the two would barely move.
        loose = weight if own is None else weight / (1 + weight * own.spread**2)
        means += 0 if own is None else own.values
        shift = (loose @ means + rng.standard_normal() * np.sqrt(loose.sum())) / loose.sum()
        self.level, means = self.level + float(shift), means - shift
        for effect in self.of_labels:
            means = effect.draw(rng, loose, means)
            common = float(effect.values.mean() + rng.standard_normal() * effect.spread / np.sqrt(len(effect.keys)))
            self.level, effect.values = self.level + common, effect.values - common
        if own is not None:
            own.draw(rng, weight, means - own.values)
        return residual - (self.task_values() - before)[task]


def _record_effects(design: Design) -> list[Effect]:
    """Effects of an input, alone or with one label: a diner's mood at one visit colours all its ratings."""
    marks, effects = design.marks[design.record], []
    counts = [design.n_records]  # η already has this partition
    for modes in ((), *((mode,) for mode in range(len(design.shape)))):
        columns = [marks, *(design.codes[:, mode] for mode in modes)]
        _, first, index = np.unique(combined(columns), return_index=True, return_inverse=True)
        if len(first) < _FEW_REPEATS * len(marks) and all(abs(len(first) / count - 1) > 0.15 for count in counts):
            keys = np.stack([column[first] for column in columns], axis=1)
            effects.append(Effect((RECORD, *modes), keys, index, np.zeros(len(first))))
    return effects
