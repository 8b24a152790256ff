"""The tuned solvers against the paper's dense systems, and the three backends against each other.

    python examples/benchmarks/speed.py [numpy pytorch jax]

Each time is a whole `fit` and `predict` from a DataFrame: rank 3, one start, 10 sweeps, the best of several runs
after a warm-up. The dual solver computes its kernel once and makes one LAPACK solve for each block.
"""

import sys
import time

import numpy as np
import pandas as pd
import tensorly as tl
from cases import CASES

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation

SETTINGS = {"rank": 3, "init": "random", "n_init": 1, "max_iter": 10, "tol": 0, "random_state": 0}


def problems() -> dict[str, tuple[TensorLSSVR, pd.DataFrame, pd.DataFrame]]:
    simulation, restaurant = make_simulation(random_state=0), CASES["restaurant"]()
    return {
        "simulation, linear": (TensorLSSVR(simulation.tasks, kernel="linear", C=100, **SETTINGS), *simulation.tables()),
        "restaurant, RBF": (TensorLSSVR(restaurant.tasks, C=1, **SETTINGS), *restaurant.split()),
        "simulation, exact RBF": (
            TensorLSSVR(simulation.tasks, C=100, n_landmarks=None, **SETTINGS),
            *simulation.tables(),
        ),
    }


def measure(model: TensorLSSVR, train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float]:
    """The least time of at least two runs, and the test RMSE."""
    X, X_test = train.drop(columns="y"), test.drop(columns="y")
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < 1.5:
        start = time.perf_counter()
        predicted = model.fit(X, train["y"]).predict(X_test)
        times.append(time.perf_counter() - start)
    return min(times), float(np.sqrt(np.mean((predicted - test["y"]) ** 2)))


def main(backends: list[str]) -> None:
    for name, (model, train, test) in problems().items():
        print(name)
        tl.set_backend("numpy")
        dual_seconds, error = measure(model.set_params(solver="dual"), train, test)
        print(f"  dual on numpy    {1000 * dual_seconds:8.1f} ms  RMSE {error:.4f}")
        for backend in backends:
            tl.set_backend(backend)
            seconds, error = measure(model.set_params(solver="auto"), train, test)
            label = f"{model.solver_} on {backend}"
            print(f"  {label:17}{1000 * seconds:8.1f} ms  RMSE {error:.4f}  {dual_seconds / seconds:5.1f}× the dual")


if __name__ == "__main__":
    main(sys.argv[1:] or ["numpy", "pytorch", "jax"])
