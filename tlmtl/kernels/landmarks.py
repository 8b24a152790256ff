"""Nyström centres."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

ROWS_PER_CENTRE = 20
_LLOYD_STEPS = 10


def choose_landmarks(inputs: np.ndarray, count: int, rng: np.random.Generator, *, cluster: bool = True) -> np.ndarray:
    """`count` centres for distinct inputs (n, d); the inputs themselves if there are no more than that.

    A few k-means steps on a sample spread the centres better than chance. Without `cluster` they are
    rows of the data, for kernels that may mean nothing in between.
    """
    if count >= len(inputs):
        return inputs
    sample = inputs[rng.choice(len(inputs), min(len(inputs), ROWS_PER_CENTRE * count), replace=False)]
    if not cluster:
        return sample[:count]
    from sklearn.cluster import KMeans  # slow to import, and most fits never need it

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # coinciding centres are harmless
        means = KMeans(count, init=sample[:count], n_init=1, max_iter=_LLOYD_STEPS).fit(sample)
    return np.asarray(means.cluster_centers_)
