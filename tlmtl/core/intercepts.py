"""An intercept for every combination of labels, from those of the tasks that had rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tlmtl.core.unseen import task_shares, with_average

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
        return cls(float(level), tuple(effects), codes, residual)

    def at(self, codes: np.ndarray) -> np.ndarray:
        """The intercepts of tasks (b, N). Code −1 stands for the average over that dimension's labels."""
        result = np.full(len(codes), self.level)
        for effect, column in zip(self.effects, codes.T, strict=True):
            result += with_average(effect)[column]
        shares, slot = task_shares(self.codes, tuple(map(len, self.effects)), codes)
        return result + (shares @ self.deviations)[slot]
