"""Training rows as plain numbers: what the data layer hands to the solvers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Observations:
    """m rows over n distinct inputs ("records") and N task dimensions."""

    inputs: np.ndarray  # (n, d) float64, each used by at least one row
    record: np.ndarray  # (m,) the row of `inputs` that each observation has
    codes: np.ndarray  # (m, N) the position of each of its labels
    shape: tuple[int, ...]  # the number of labels in each dimension
    y: np.ndarray  # (m,) float64, finite
    weight: np.ndarray  # (m,) float64, positive
    groups: np.ndarray | None = None  # (m,) codes of the wider units whose rows share noise

    def __len__(self) -> int:
        return len(self.y)

    @property
    def record_weight(self) -> np.ndarray:
        """The total weight on each distinct input, (n,)."""
        return np.bincount(self.record, self.weight, len(self.inputs))

    def take(self, rows: np.ndarray) -> Observations:
        """Keep some rows, and the inputs that they use. Label codes and `shape` stay as they are."""
        used, record = np.unique(self.record[rows], return_inverse=True)
        groups = None if self.groups is None else self.groups[rows]
        return Observations(
            self.inputs[used], record, self.codes[rows], self.shape, self.y[rows], self.weight[rows], groups
        )
