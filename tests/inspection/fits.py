"""Small fitted models for the inspection tests."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pandas as pd

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation

TASKS = ["shop", "item"]
KINDS = ["$5_a", "$a_b$", "_x"]


@functools.cache
def simulation():
    return make_simulation(shape=(5, 4), n_features=5, rank=2, n_train=16, n_test=6, random_state=2)


@functools.cache
def on_grid(kernel="linear", rank=2):
    data = simulation()
    model = TensorLSSVR(data.tasks, kernel=kernel, rank=rank, C=10, gamma=0.05, n_init=2, random_state=0)
    return model.fit(data.X, data.y)


def sales(n_rows=200, n_shops=4, seed=0):
    """A table with a number, a category, a date and a useless feature, in which shops differ in what moves them."""
    rng = np.random.default_rng(seed)
    shop, item = np.arange(n_rows) % n_shops, rng.integers(2, size=n_rows)
    X = pd.DataFrame(
        {
            "shop": [f"${code:04d}_a$" for code in shop],
            "item": item + 7,
            "price": rng.normal(50, 10, n_rows),
            "kind": rng.choice(KINDS, n_rows),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=n_rows), unit="D"),
            "noise": rng.normal(size=n_rows),
        }
    )
    y = 0.3 * (X["price"] - 50) * np.cos(shop) * (1 + item) + 3 * (X["kind"] == "_x") * np.sin(1 + 2 * shop)
    return X, (y + item + 0.1 * rng.normal(size=n_rows)).rename("sales $_$")


@functools.cache
def on_table(kernel="linear"):
    return TensorLSSVR(TASKS, kernel=kernel, rank=2, C=10, n_init=2, random_state=0).fit(*sales())


def with_function(model, **changes):
    """A copy of the model with parts of its fitted function replaced."""
    model = copy.copy(model)
    model._function = replace(model._function, **changes)
    return model


def collapsed():
    function = on_table()._function
    factors = tuple(0 * factor for factor in function.factors)
    return with_function(on_table(), shared=0 * function.shared, centre=0 * function.centre, factors=factors)


@functools.cache
def sparse():
    """3,000 × 3,000 × 3,000 tasks, of which 3,000 have rows."""
    rng = np.random.default_rng(0)
    labels = {dim: np.repeat(rng.permutation(3000), 3) for dim in "abc"}
    X = pd.DataFrame(rng.normal(size=(9000, 2)), columns=["u", "v"]).assign(**labels)
    y = X["u"] * np.cos(X["a"]) + X["v"]
    model = TensorLSSVR(list("abc"), kernel="linear", rank=2, C=100, n_init=1, max_iter=2, random_state=0)
    return model.fit(X, y), X, y
