"""Tables with a known linear predictor, and targets of every kind drawn from it."""

import numpy as np
import pandas as pd

TASKS = ["shop", "item"]
QUICK = {"n_sweeps": 60, "n_landmarks": 30, "random_state": 0}


def planted(n_rows, seed=0, n_shops=5):
    """X, η and a generator."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    shop, item, x = rng.integers(n_shops, size=n_rows), rng.integers(3, size=n_rows), rng.uniform(-1.5, 1.5, n_rows)
    eta = fixed.normal(0, 0.5, 100)[shop] + 0.3 * item + x * (1 - 0.4 * item)
    return pd.DataFrame({"x": x, "shop": [f"s{code}" for code in shop], "item": item}), eta, rng


def drawn(likelihood, mean, rng):
    if likelihood == "count":
        return rng.poisson(mean * rng.gamma(4, 1 / 4, len(mean)))
    if likelihood == "positive":
        return mean * rng.lognormal(-0.18, 0.6, len(mean)) * (rng.random(len(mean)) < 0.7) / 0.7
    return np.log(mean) + 0.5 * rng.normal(size=len(mean))
