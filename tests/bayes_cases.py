"""Small problems with known answers, for the tests of the Bayesian model."""

import numpy as np
import pandas as pd

from tlmtl import BayesianTensorLSSVR
from tlmtl.core.observations import Observations

TASKS = ["a", "b"]


def observations(rng, n_rows, n_inputs, shape, n_groups=0, weighted=True):
    """Random rows in which records have several tasks, and lie within groups."""
    used, record = np.unique(rng.integers(n_inputs, size=n_rows), return_inverse=True)
    codes = np.column_stack([rng.integers(size, size=n_rows) for size in shape])
    weight = rng.uniform(0.5, 2, n_rows) if weighted else np.ones(n_rows)
    groups = record % n_groups if n_groups else None
    return Observations(rng.normal(size=(len(used), 2)), record, codes, shape, rng.normal(size=n_rows), weight, groups)


def table(n_rows, seed=0, n_features=3, shape=(4, 3), curved=False):
    """A table, and the noiseless target of two planted components."""
    rng, planted = np.random.default_rng(seed), np.random.default_rng(99)
    x = rng.normal(size=(n_rows, n_features))
    a, b = (rng.integers(size, size=n_rows) for size in shape)
    first, second = (planted.normal(0.7, 0.7, (size, 2)) for size in shape)
    parts = np.column_stack([np.sin(2 * x[:, 0]), x[:, 1] * x[:, 2]] if curved else [x[:, 0], x[:, 1] - x[:, 2]])
    return pd.DataFrame(x).add_prefix("x").assign(a=a, b=b), (parts * first[a] * second[b]).sum(axis=1)


def noisy(values, spread=0.3, seed=5):
    return values + spread * np.random.default_rng(seed).normal(size=len(values))


def quick(**settings):
    return BayesianTensorLSSVR(**{"tasks": TASKS, "n_landmarks": 100, "random_state": 0} | settings)


def rmse(left, right):
    return float(np.sqrt(np.mean((np.asarray(left) - np.asarray(right)) ** 2)))


def coverage(model, X, y, **more):
    lower, upper = model.predict_interval(X, **more)
    return float(np.mean((lower <= y) & (y <= upper)))
