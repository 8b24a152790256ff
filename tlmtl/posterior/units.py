"""The origin and scale of each label's targets, in a model that release 0.1 fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

_OTHER_SCALE = 3.0  # a label's spread must differ from the typical one by more than this, and than chance


@dataclass(frozen=True)
class LabelUnits:
    """y ↦ (y − origin[label]) / scale[label]. The last entry is the typical label's, which code −1 selects."""

    mode: int
    origin: np.ndarray  # (Tₙ + 1,)
    scale: np.ndarray  # (Tₙ + 1,)
    reach: float  # how far a label's median may lie from the typical one

    def apply(self, y: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return np.asarray((y - self.origin[codes[:, self.mode]]) / self.scale[codes[:, self.mode]])

    def with_own(self, counts: np.ndarray, medians: np.ndarray, spreads: np.ndarray) -> LabelUnits:
        """Give labels that stand far apart their own origin and scale. Those with a count of 0 stay as they are."""
        origin, scale, typical = self.origin.copy(), self.scale.copy(), self.scale[-1]
        margin = _OTHER_SCALE * np.exp(3 / np.sqrt(np.maximum(counts, 1)))
        small = (counts >= 8) & (spreads > 0) & (spreads < typical / margin)
        rescaled = small | ((counts >= 3) & (spreads > typical * margin))
        moved = rescaled | ((counts >= 3) & (np.abs(medians - origin[-1]) > self.reach))
        origin[:-1][moved], scale[:-1][rescaled] = medians[moved], spreads[rescaled]
        return replace(self, origin=origin, scale=scale)


@dataclass(frozen=True)
class Units:
    """One step for each dimension, in the order that they are applied."""

    steps: tuple[LabelUnits, ...]

    def apply(self, y: np.ndarray, codes: np.ndarray) -> np.ndarray:
        for step in self.steps:
            y = step.apply(y, codes)
        return y

    def at(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin and scale of tasks (b, N): y = origin + scale × the model's value."""
        origin, scale = np.zeros(len(codes)), np.ones(len(codes))
        for step in self.steps:
            origin += scale * step.origin[codes[:, step.mode]]
            scale *= step.scale[codes[:, step.mode]]
        return origin, scale

    def extended(
        self, y: np.ndarray, codes: np.ndarray, shape: tuple[int, ...], positions: Sequence[np.ndarray], by_label: bool
    ) -> Units:
        """The same for known labels, now at `positions`, with the others judged by their rows."""
        steps = []
        for step in self.steps:
            source = np.full(shape[step.mode] + 1, -1)
            source[positions[step.mode]] = np.arange(len(step.origin) - 1)
            counts, medians, spreads = _summarise(y, codes[:, step.mode], shape[step.mode])
            step = replace(step, origin=step.origin[source], scale=step.scale[source])
            steps.append(step.with_own(counts * (source[:-1] < 0) * by_label, medians, spreads))
            y = steps[-1].apply(y, codes)
        return Units(tuple(steps))


def _summarise(y: np.ndarray, label: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each label's count, median and spread. The spread leaves out its few most extreme rows."""
    counts = np.bincount(label, minlength=size)
    starts, present = np.cumsum(counts) - counts, counts > 0
    small_codes = label.astype(np.min_scalar_type(size))  # these sort in linear time

    def at_rank(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        order = order[np.argsort(small_codes[order], kind="stable")]
        return np.where(present, values[order[np.where(present, starts + rank, 0)]], 0.0)

    medians = at_rank(y, (counts - 1) // 2)
    kept = np.maximum(counts - np.minimum((counts - 1) // 2, 3 + counts // 20), 1)
    edge = at_rank(np.abs(y - medians[label]), kept - 1)
    return counts, medians, edge / ndtri((1 + kept / (np.maximum(counts, 1) + 1)) / 2)
