"""An intercept for every combination of labels, from those of the tasks that had rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tlmtl.core.grid import task_keys

_BACKFITS = 15
_SETTLED = 1e-3


@dataclass(frozen=True)
class Intercepts:
    """b_t = level + Σₙ effectⁿ[tₙ] + deviation_t, where only tasks that had rows have a deviation."""

    level: float
    effects: tuple[np.ndarray, ...]  # N of (Tₙ,)
    codes: np.ndarray  # (T, N), the tasks that had rows
    deviations: np.ndarray  # (T,)

    @classmethod
    def fit(cls, codes: np.ndarray, shape: tuple[int, ...], values: np.ndarray, weight: np.ndarray) -> Intercepts:
        """Split the tasks' intercepts by an additive fit on their labels, weighted by their rows.

        Effects are shrunk as random effects are, by variances estimated on the way, and by no less than one row.
        """
        level = float(np.average(values, weights=weight))
        residual = values - level
        effects = [np.zeros(size) for size in shape]
        label_weights = [np.bincount(column, weight, size) for column, size in zip(codes.T, shape, strict=True)]
        least = min(weight.min(), 1.0)
        shrinkage = [least] * len(shape)
        columns = np.ascontiguousarray(codes.T)
        for _ in range(_BACKFITS):
            before = residual.copy()
            for mode, column in enumerate(columns):
                total = np.bincount(column, weight * residual, shape[mode]) + label_weights[mode] * effects[mode]
                effect = total / (label_weights[mode] + shrinkage[mode])
                residual -= (effect - effects[mode])[column]
                # What all labels have in common belongs to the level, which is not shrunk.
                common = effect.sum() / len(effect)
                level, effects[mode] = level + common, effect - common
            if np.abs(residual - before).max() <= _SETTLED * np.abs(before).max():
                break
            freedom = [(w / (w + s)).sum() for w, s in zip(label_weights, shrinkage, strict=True)]
            noise = (weight @ residual**2) / max(len(values) - sum(freedom), 1.0)
            shrinkage = [
                max(noise * f / (e @ e + 1e-12 * noise + 1e-300), least) for f, e in zip(freedom, effects, strict=True)
            ]
        return cls(level, tuple(effects), codes, residual)

    def at(self, codes: np.ndarray) -> np.ndarray:
        """The intercepts of tasks (b, N). Code −1 stands for the average over that dimension's labels."""
        result = np.full(len(codes), self.level)
        for effect, column in zip(self.effects, codes.T, strict=True):
            result += with_average(effect)[column]
        known = codes >= 0
        if known.all():
            return result + self._deviations(codes, np.ones(codes.shape[1], dtype=bool))
        patterns, pattern_of_row = np.unique(known, axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            rows = pattern_of_row == index
            result[rows] += self._deviations(codes[rows], pattern)
        return result

    def _deviations(self, codes: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The mean deviation over all tasks that agree with each row of `codes` in the known dimensions."""
        shape = tuple(len(effect) for effect in self.effects)
        keys, slot = np.unique(task_keys(self.codes * known, shape), return_inverse=True)
        totals = np.bincount(slot, self.deviations)
        wanted = task_keys(codes * known, shape)
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        n_averaged = math.prod(float(size) for size, is_known in zip(shape, known, strict=True) if not is_known)
        return np.where(keys[found] == wanted, totals[found], 0.0) / n_averaged


def with_average(rows: np.ndarray) -> np.ndarray:
    """Append the mean row, which code −1 then selects."""
    return np.concatenate([rows, rows.mean(axis=0, keepdims=True)])
