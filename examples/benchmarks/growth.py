"""Time and memory when the rows, the tasks, the labels or the features grow tenfold.

python examples/benchmarks/growth.py
"""

import time
import tracemalloc

from sklearn.base import BaseEstimator

from tlmtl import BayesianTensorLSSVR, TensorLSSVR
from tlmtl.datasets import make_simulation

SETTINGS = {"init": "random", "n_init": 1, "max_iter": 10, "tol": 0, "C": 100, "random_state": 0}
MODELS = {  # and how many fits to take the fastest of
    "linear": (TensorLSSVR(kernel="linear", **SETTINGS), 3),
    "200 landmarks": (TensorLSSVR(n_landmarks=200, **SETTINGS), 3),
    "Bayesian": (BayesianTensorLSSVR(random_state=0), 1),
}
SIZES = {
    "base": {"n_train": 100},
    "10× rows": {"n_train": 1000},
    "10× tasks": {"n_train": 100, "shape": (6, 10, 10)},
    "10× labels": {"n_train": 100, "shape": (30, 4, 5)},
    "10× features": {"n_train": 100, "n_features": 300},
}


def measure(model: BaseEstimator, n_fits: int, size: dict) -> tuple[float, float]:
    """The least time of a fit with its predictions, and the peak of the memory that one allocates."""
    data = make_simulation(random_state=0, **{"n_features": 30} | size)
    train, test = data.tables()
    X, model = train.drop(columns="y"), model.set_params(tasks=data.tasks)
    tracemalloc.start()
    model.fit(X, train["y"]).predict(test)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(n_fits):
        start = time.perf_counter()
        model.fit(X, train["y"]).predict(test)
        times.append(time.perf_counter() - start)
    return min(times), peak


if __name__ == "__main__":
    for model_name, setting in MODELS.items():
        results = {name: measure(*setting, size) for name, size in SIZES.items()}
        base_seconds, base_peak = results["base"]
        for name, (seconds, peak) in results.items():
            print(
                f"{model_name:14}{name:13}{seconds:7.3f} s ({seconds / base_seconds:4.1f}×)  "
                f"{peak / 1e6:6.1f} MB ({peak / base_peak:4.1f}×)"
            )
