"""The `beijing` case, 2.4 million rows, against LightGBM with 1,000 trees of 127 leaves.

    python examples/benchmarks/scale.py [RUN ...]

Runs: lightgbm; TensorLSSVR as tenth, numpy, pytorch and jax; and bayesian, bayesian-pytorch and bayesian-jax.
Each gets a new process, so that peak memory is its own.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tensorly as tl
from cases import CASES

import tlmtl
from tlmtl.core import moments
from tlmtl.kernels import FeatureMap

TASKS = ["station", "pollutant"]
RUNS = ["lightgbm", "tenth", "numpy", "pytorch", "jax", "bayesian", "bayesian-pytorch", "bayesian-jax"]


def estimator(run: str) -> Any:
    if run == "lightgbm":
        from lightgbm import LGBMRegressor

        return LGBMRegressor(n_estimators=1000, num_leaves=127, verbose=-1)
    if run.startswith("bayesian"):
        tl.set_backend(run.partition("-")[2] or "numpy")
        return tlmtl.BayesianTensorLSSVR(TASKS, random_state=0)
    tl.set_backend("numpy" if run == "tenth" else run)
    return tlmtl.TensorLSSVR(TASKS, rank=8, n_landmarks=1000, random_state=0)


def count_products() -> tuple[Counter, Counter]:
    """Tally the seconds and floating-point operations of the large products, by wrapping the functions they are in."""
    seconds, flops = Counter(), Counter()

    def watch(owner: Any, attribute: str, name: str, cost: Callable[..., float]) -> None:
        function = getattr(owner, attribute)

        def timed(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            seconds[name] += time.perf_counter() - start
            flops[name] += cost(*arguments)
            return result

        setattr(owner, attribute, timed)

    watch(FeatureMap, "at", "features of the rows", lambda self, rows: 2 * len(rows) * self.size**2)
    watch(moments, "_block_moments", "their Gram matrices", lambda values, _: values.size * values.shape[1])
    watch(moments.MomentSums, "images", "G V (memory-bound)", lambda self, V: 2 * self.grams.size * V.shape[1])
    return seconds, flops


def gemm_rate() -> float:
    matrix, times = np.random.default_rng(0).normal(size=(3000, 3000)), []
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * 3000**3 / min(times)


def measure(run: str, path: Path) -> None:
    train, test = pd.read_pickle(path)
    model = estimator(run)
    seconds, flops = count_products() if run == "numpy" else (Counter(), Counter())
    start = time.perf_counter()
    model.fit(train.drop(columns="y"), train["y"])
    fitted = time.perf_counter()
    predicted = model.predict(test.drop(columns="y"))
    fit_seconds, predict_seconds = fitted - start, time.perf_counter() - fitted
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(
        f"{run:16} {len(train):9,} rows  fit {fit_seconds:6.1f} s  predict {predict_seconds:5.2f} s "
        f"({len(test) / predict_seconds:9,.0f} rows/s)  peak {peak:.2f} GB  "
        f"RMSE {np.sqrt(np.mean((predicted - test['y']) ** 2)):.4f}"
    )
    if seconds:
        best = gemm_rate()
        print(f"  float64 GEMM runs at {best / 1e9:.0f} GFLOP/s here")
        for name in [*seconds, "all of these"]:
            spent, done = seconds.get(name, seconds.total()), flops.get(name, flops.total())
            print(f"  {name:22} {spent / fit_seconds:4.0%} of the fit, at {done / spent / best:4.0%} of that rate")


def write_tables(folder: Path) -> None:
    train, test = (part.astype(dict.fromkeys(TASKS, "category")) for part in CASES["beijing"]().split())
    pd.to_pickle((train, test), folder / "all")
    hour = train.groupby([column for column in train if column not in ("pollutant", "y")], observed=True).ngroup()
    pd.to_pickle((train[hour % 10 == 0], test), folder / "tenth")  # whole records, so the data keeps its shape


def in_new_process(function: Callable[..., None], *arguments: Any) -> None:
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(process.exitcode)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(write_tables, Path(folder))
        for run in sys.argv[1:] or RUNS:
            in_new_process(measure, run, Path(folder) / ("tenth" if run == "tenth" else "all"))
