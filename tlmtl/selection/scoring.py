"""A candidate's errors on the held-out rows of one fold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tlmtl.core.observations import Observations, recode

N_BATCHES = 50


@dataclass(frozen=True)
class Fold:
    """Training rows, and test rows in their label codes: −1 for a label that they lack."""

    train: Observations
    test: Observations

    @classmethod
    def of(cls, rows: Observations, train: np.ndarray, test: np.ndarray) -> Fold:
        (fitted, new_codes), held_out = rows.take(train).without_empty_labels(), rows.take(test)
        return cls(fitted, replace(held_out, codes=recode(held_out.codes, new_codes)))

    def batch_errors(self, predicted: np.ndarray) -> np.ndarray:
        """Σ w e² over each batch of test rows, (N_BATCHES,). Rows with one input share noise, so they share a batch."""
        test = self.test
        errors = np.bincount(test.record % N_BATCHES, test.weight * (predicted - test.y) ** 2, N_BATCHES)
        if not np.isfinite(errors.sum()):
            raise ValueError("The errors on held-out rows overflowed. Lower C, or use scale=True.")
        return errors


class FoldScore(NamedTuple):
    """One candidate on one fold."""

    errors: np.ndarray  # Σ w e² over each batch of test rows
    factors: tuple[np.ndarray, ...] = ()  # a warm start for its neighbours, strongest component first
