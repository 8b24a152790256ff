"""Small ragged multitask problems for the tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.core.observations import Observations


@dataclass
class Ragged:
    inputs: np.ndarray
    record: np.ndarray
    codes: np.ndarray
    y: np.ndarray
    shape: tuple
    start: list

    @property
    def features(self):
        return self.inputs[self.record]

    @property
    def tasks(self):
        return [f"dim{n}" for n in range(len(self.shape))]

    def table(self, features=None):
        """The rows as a DataFrame, perhaps with other features."""
        frame = pd.DataFrame(self.features if features is None else features).add_prefix("x")
        return frame.assign(**{name: [f"l{c:02d}" for c in self.codes[:, n]] for n, name in enumerate(self.tasks)})

    def observations(self, weight=None):
        weight = np.ones(len(self.y)) if weight is None else weight
        return Observations(self.inputs, self.record, self.codes, self.shape, self.y, weight)


def ragged(shape=(3, 2), n_rows=60, n_inputs=25, n_features=3, rank=2, seed=0, n_tasks=None):
    """Tasks with unequal rows that share some inputs. Every label has rows; with `n_tasks`, few combinations do."""
    rng = np.random.default_rng(seed)
    n_tasks = n_tasks or n_rows
    pool = np.stack([rng.permutation(np.arange(n_tasks) % size) for size in shape], axis=1)
    codes = pool[np.arange(n_rows) % n_tasks]
    inputs, record = rng.normal(size=(n_inputs, n_features)), rng.permutation(np.arange(n_rows) % n_inputs)
    u = np.prod([1 + 0.5 * rng.normal(size=(size, rank))[codes[:, n]] for n, size in enumerate(shape)], axis=0)
    signal = np.sum(np.tanh(inputs @ rng.normal(size=(n_features, rank)))[record] * u, axis=1)
    y = signal + codes.sum(axis=1) + 0.1 * rng.normal(size=n_rows)
    return Ragged(inputs, record, codes, y, tuple(shape), [rng.uniform(0.5, 1.5, (size, rank)) for size in shape])


def bare_tensor(shape=(10, 8, 6), share=0.6, seed=0):
    """A labelled tensor of rank 2, and a noisy share of its cells. No additive model of the labels comes near it."""
    rng = np.random.default_rng(seed)
    values = np.einsum("ak,bk,ck->abc", *(rng.normal(size=(size, 2)) for size in shape))
    coords = {dim: [f"{dim}{i}" for i in rng.permutation(size)] for dim, size in zip("abc", shape, strict=True)}
    truth = xr.DataArray(values / values.std(), coords, name="y")
    return truth, (truth + 0.1 * rng.normal(size=shape)).where(rng.random(shape) < share)
