"""A test for features whose effect a draw has missed.

The kernel is learned through the components that the chain has found. An effect that differs by task in some other
way never shows there, but it does in each task's errors.
"""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from tlmtl.bayes.chain import Chain

_BINS, _CLEAR = 5, 4.0  # the second is a standard score


def missed_features(chain: Chain) -> np.ndarray:
    """The features along which neighbouring rows of one task have errors of the same sign."""
    design, task = chain.design, chain.design.task
    sizes = np.abs(chain.errors) * np.sqrt(design.weight * chain.noise.precision[task])
    signed_ranks, scores = np.sign(chain.errors) * rankdata(sizes), []
    bins = rankdata(design.inputs, axis=0, nan_policy="omit") * _BINS / (design.n_records + 1)
    for column in np.nan_to_num(bins.T, nan=_BINS).astype(int):
        cell = task * (_BINS + 1) + column[design.record]
        sums, squares, fourths = (np.bincount(cell, signed_ranks**power) for power in (1, 2, 4))
        scores.append(np.sum(sums**2 - squares) / np.sqrt(2 * max(np.sum(squares**2 - fourths), 1)))
    return np.flatnonzero(np.array(scores) > _CLEAR)
