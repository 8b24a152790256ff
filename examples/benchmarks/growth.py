"""Time and memory when the rows, or the tasks, grow tenfold.

python examples/benchmarks/growth.py
"""

import time
import tracemalloc

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation

SETTINGS = {"init": "random", "n_init": 1, "max_iter": 10, "tol": 0, "C": 100, "random_state": 0}
MODELS = {"linear": {"kernel": "linear"}, "200 landmarks": {"n_landmarks": 200}}
SIZES = {"base": {"n_train": 100}, "10× rows": {"n_train": 1000}, "10× tasks": {"n_train": 100, "shape": (30, 4, 5)}}


def measure(parameters: dict, size: dict) -> tuple[float, float]:
    """The least time of three fits with their predictions, and the peak of the memory that one allocates."""
    data = make_simulation(n_features=30, random_state=0, **size)
    train, test = data.tables()
    X, model = train.drop(columns="y"), TensorLSSVR(data.tasks, **SETTINGS, **parameters)
    times = []
    for _ in range(3):
        start = time.perf_counter()
        model.fit(X, train["y"]).predict(test)
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    model.fit(X, train["y"]).predict(test)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak


if __name__ == "__main__":
    for model_name, parameters in MODELS.items():
        results = {name: measure(parameters, size) for name, size in SIZES.items()}
        base_seconds, base_peak = results["base"]
        for name, (seconds, peak) in results.items():
            print(
                f"{model_name:14}{name:10}{seconds:7.3f} s ({seconds / base_seconds:4.1f}×)  "
                f"{peak / 1e6:6.1f} MB ({peak / base_peak:4.1f}×)"
            )
