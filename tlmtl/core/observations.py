"""Training rows as plain numbers: what the data layer hands to the solvers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

REFERENCE_SIZE = 500


@dataclass(frozen=True)
class Observations:
    """m rows over n distinct inputs ("records") and N task dimensions."""

    inputs: np.ndarray  # (n, d) float64, each used by some row, in a pseudo-random order that their values fix
    record: np.ndarray  # (m,) the row of `inputs` that each observation has
    codes: np.ndarray  # (m, N) the position of each of its labels
    shape: tuple[int, ...]  # the number of labels in each dimension
    y: np.ndarray  # (m,) float64, finite
    weight: np.ndarray  # (m,) float64, positive
    groups: np.ndarray | None = None  # (m,) codes of the wider units whose rows share noise
    exposure: np.ndarray | None = None  # (m,) positive: what a row's mean is proportional to

    def __len__(self) -> int:
        return len(self.y)

    @property
    def offset(self) -> np.ndarray:
        """The logarithm of the exposure, (m,)."""
        return np.zeros(len(self)) if self.exposure is None else np.log(self.exposure)

    @property
    def record_weight(self) -> np.ndarray:
        """The total weight on each distinct input, (n,)."""
        return np.bincount(self.record, self.weight, len(self.inputs))

    def typical_inputs(self, size: int = REFERENCE_SIZE) -> np.ndarray:
        """Inputs (size, d) spaced evenly by weight, so that a plain mean over them stands for one over the rows."""
        cumulative = np.cumsum(self.record_weight)
        return self.inputs[np.searchsorted(cumulative, (np.arange(size) + 0.5) / size * cumulative[-1])]

    def take(self, rows: np.ndarray) -> Observations:
        """Keep some rows, and the inputs that they use. Label codes and `shape` stay as they are."""
        used, record = np.unique(self.record[rows], return_inverse=True)
        groups, exposure = (None if values is None else values[rows] for values in (self.groups, self.exposure))
        return Observations(
            self.inputs[used], record, self.codes[rows], self.shape, self.y[rows], self.weight[rows], groups, exposure
        )

    def without_empty_labels(self) -> tuple[Observations, list[np.ndarray]]:
        """Renumber the labels that have rows. Also gives each dimension's new code for every old one, or −1."""
        present = [
            np.bincount(column, minlength=size) > 0 for column, size in zip(self.codes.T, self.shape, strict=True)
        ]
        new_codes = [np.where(has_rows, np.cumsum(has_rows) - 1, -1) for has_rows in present]
        shape = tuple(int(has_rows.sum()) for has_rows in present)
        return replace(self, codes=recode(self.codes, new_codes), shape=shape), new_codes


def concatenated(parts: Sequence[Observations]) -> Observations:
    """All their rows. Each part keeps its own records, even where their inputs are the same."""
    starts = np.cumsum([0, *(len(part.inputs) for part in parts)])
    parts = [replace(part, record=part.record + start) for part, start in zip(parts, starts, strict=False)]
    arrays = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays}
    return replace(parts[0], **joined)


def recode(codes: np.ndarray, new_codes: list[np.ndarray]) -> np.ndarray:
    """Translate codes (m, N), none of them −1, dimension by dimension."""
    return np.stack([new[column] for new, column in zip(new_codes, codes.T, strict=True)], axis=1)
