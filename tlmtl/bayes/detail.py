"""A second Matérn kernel, of short range in a few features, for what the first one's centres are too sparse to see.

The usual case is a date spread over several columns, such as a year and a season.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from tlmtl.bayes.basis import Matern
from tlmtl.bayes.evidence import Evidence, Rprop
from tlmtl.kernels import choose_landmarks

_MOST_COLUMNS = 3
_ROUGH = 0.1  # of the largest walk variance
_WORTH_IT = 0.005  # the least gain in log likelihood, for each record
_STEPS = 5
_SHORTEST = 1.5  # range, in spacings of the centres: a shorter one leaves gaps between them


def detail_kernel(
    evidence: Evidence, warped: np.ndarray, walks: np.ndarray, n_centres: int, rng: np.random.Generator
) -> Matern | None:
    """A kernel for the errors of `evidence`'s last fit, in the columns that have the roughest walks, if it pays."""
    columns = np.argsort(-walks)[:_MOST_COLUMNS]
    columns = columns[walks[columns] > _ROUGH * walks.max()]
    chosen = np.isin(np.arange(len(walks)), columns)
    if len(columns) < 2 or np.ptp(warped[:, ~chosen], axis=0).sum() == 0:  # a walk, or the first kernel, is enough
        return None
    centres = choose_landmarks(np.unique(warped * chosen, axis=0), n_centres, rng)
    spacing = np.median(KDTree(centres[:, columns]).query(centres[:, columns], 2)[0][:, 1])
    errors, variances = evidence.of_errors(centres), np.array([1.0, 0.0, 1.0])
    logs, climb = np.full(len(walks), -2 * np.log(2 * spacing + 1e-9)), Rprop(len(walks), 0.7)
    for _ in range(_STEPS):
        found = errors.gradient(np.zeros(1), np.exp(logs) * chosen, variances)
        if found.value - errors.value_without_signal < _WORTH_IT * len(errors):
            return None
        logs = np.minimum(logs + climb.move(found.relevance), -2 * np.log(_SHORTEST * spacing + 1e-9))
    stretch = np.exp(logs / 2) * chosen
    return Matern(stretch, centres * stretch, np.array([errors.snr.sum() / evidence.snr.sum(), 0.0]), 1.0)
