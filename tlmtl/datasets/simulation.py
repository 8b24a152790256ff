"""The paper's simulation: linear tasks whose weights form a low-rank CP tensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
import tensorly as tl
import xarray as xr
from tensorly.cp_tensor import CPTensor

from tlmtl.backend import Placement
from tlmtl.parameters import check_count


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data in the grid form, with the truth that generated it.

    Attributes
    ----------
    X, X_test : DataArray (sample, task1 … taskN, feature)
        Each task has its own inputs, so pass ``tasks`` to the estimator.
    y, y_test : DataArray (sample, task1 … taskN)
    tasks : list of str
        The names of the task dimensions.
    weights : CPTensor
        The true weights, with NumPy factors [L, U¹ … Uᴺ]. Rows are in sorted label order.
    intercept : DataArray (task1 … taskN)
    noise : float
        The standard deviation of the noise: the test RMSE of the true weights.
    """

    X: xr.DataArray
    y: xr.DataArray
    X_test: xr.DataArray
    y_test: xr.DataArray
    tasks: list[str]
    weights: CPTensor
    intercept: xr.DataArray
    noise: float

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the training and test rows as DataFrames: the task columns, the features, then ``"y"``."""
        return self._table(self.X, self.y), self._table(self.X_test, self.y_test)

    def _table(self, X: xr.DataArray, y: xr.DataArray) -> pd.DataFrame:
        rows = y.to_dataframe("y").reset_index()
        features = pd.DataFrame(X.values.reshape(len(rows), -1), columns=X["feature"].values.tolist())
        return pd.concat([rows[self.tasks], features, rows["y"]], axis=1)


def make_simulation(
    *,
    snr: float = 20.0,
    shape: Sequence[int] = (3, 4, 5),
    n_features: int = 100,
    rank: int = 3,
    n_train: int = 60,
    n_test: int = 20,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
) -> Simulation:
    """Draw the paper's simulation: y = xᵀ L (U¹[t₁] ⊙ … ⊙ Uᴺ[t_N]) + b_t + σe.

    Every entry of x, L, Uⁿ, b and e is standard normal. The defaults are the paper's sizes.

    Parameters
    ----------
    snr : float
        Signal-to-noise ratio in decibels: σ² is the mean square of the noiseless targets over 10^(snr/10).
        ``np.inf`` gives no noise.
    shape : sequence of int
        The number of labels in each task dimension.
    n_features, rank : int
        The shape of L.
    n_train, n_test : int
        Rows for each task.
    random_state : int, Generator, RandomState or None
    """
    shape = tuple(shape)
    if not shape or not all(isinstance(size, Integral) and size >= 1 for size in shape):
        raise ValueError(f"shape must hold a positive number of labels for each task dimension; got {shape}.")
    for name, size in {"n_features": n_features, "rank": rank, "n_train": n_train, "n_test": n_test}.items():
        check_count(name, size)
    if not snr > -np.inf:
        raise ValueError(f"snr must be a number of decibels; got {snr!r}.")

    rng = np.random.default_rng(random_state)
    factors = [rng.standard_normal((size, rank)) for size in (n_features, *shape)]
    intercept = rng.standard_normal(shape)
    inputs = rng.standard_normal((n_train + n_test, *shape, n_features))
    # The truth is NumPy whatever the caller's backend, so that one seed gives one data set.
    with Placement("numpy").in_this_thread():
        weights = CPTensor((np.ones(rank), factors))
        coefficients = tl.cp_to_tensor(weights)
    signal = np.einsum("s...f,f...->s...", inputs, coefficients) + intercept
    noise = float(np.sqrt(np.mean(signal**2)) * 10 ** (-snr / 20))

    tasks = [f"task{n + 1}" for n in range(len(shape))]
    labels = {name: _numbered(chr(ord("a") + n), shape[n]) for n, name in enumerate(tasks)}
    rows = {"sample": np.arange(n_train + n_test), **labels}
    X = xr.DataArray(inputs, {**rows, "feature": _numbered("x", n_features)}, [*rows, "feature"], name="X")
    y = xr.DataArray(signal + noise * rng.standard_normal(signal.shape), rows, list(rows), name="y")
    return Simulation(
        X=X[:n_train],
        y=y[:n_train],
        X_test=X[n_train:],
        y_test=y[n_train:],
        tasks=tasks,
        weights=weights,
        intercept=xr.DataArray(intercept, labels, tasks, name="intercept"),
        noise=noise,
    )


def _numbered(prefix: str, count: int) -> list[str]:
    """Labels padded with zeros, so that they sort in the order of their numbers."""
    return [f"{prefix}{i:0{len(str(count - 1))}d}" for i in range(count)]
