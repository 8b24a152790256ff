"""A fit on Parquet files four times the size of the workers' memory, with one worker and with two.

    python examples/benchmarks/cluster.py [paper] [bayesian]

It writes about 6 GB to a temporary folder, and starts its own clusters on loopback.
"""

import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from tlmtl import BayesianTensorLSSVR, TensorLSSVR
from tlmtl.cluster.partitions import Partitions
from tlmtl.datasets import make_simulation

WORKER_BYTES = 750e6
ROWS_PER_FILE = 24_000
NOISE = 1.0
TRUTH = make_simulation(random_state=0)
MODELS = {"paper": TensorLSSVR, "bayesian": BayesianTensorLSSVR}


def draw(seed: int) -> pd.DataFrame:
    """More rows of the paper's simulation."""
    rng, (shared, *factors) = np.random.default_rng(seed), TRUTH.weights.factors
    table = pd.DataFrame(x := rng.normal(size=(ROWS_PER_FILE, len(shared)))).add_prefix("x")
    codes = [rng.integers(len(factor), size=len(x)) for factor in factors]
    u = np.prod([factor[code] for factor, code in zip(factors, codes, strict=True)], axis=0)
    y = np.sum(x @ shared * u, axis=1) + NOISE * rng.normal(size=len(x))
    return table.assign(**dict(zip(TRUTH.tasks, codes, strict=True)), y=y)


def write_files(folder: Path) -> int:
    size = count = 0
    while size < 4 * 2 * WORKER_BYTES:
        count += 1
        draw(count).to_parquet(path := folder / f"{count:04d}.parquet", compression=None, use_dictionary=False)
        size += path.stat().st_size
    print(f"{count * ROWS_PER_FILE:,} rows in {count} files, {size / 1e9:.1f} GB")
    return count


def traffic(dask_worker: object) -> int:
    return dask_worker.transfer_outgoing_bytes_total


def timed_passes() -> list[float]:
    """Gains the seconds of each pass over the partitions, by wrapping the method that makes them."""
    seconds, total = [], Partitions.total

    def timed(*arguments: object, **options: object) -> object:
        start = time.perf_counter()
        result = total(*arguments, **options)
        seconds.append(time.perf_counter() - start)
        return result

    Partitions.total = timed
    return seconds


def measure(folder: Path, name: str, n_workers: int, passes: list[float]) -> np.ndarray:
    """The seconds of the fit, and of its passes."""
    settings = {"threads_per_worker": 1, "memory_limit": WORKER_BYTES, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, **settings) as cluster, Client(cluster) as client:
        model, test = MODELS[name](TRUTH.tasks, kernel="linear", random_state=0), draw(0)
        client.run(lambda: MODELS[name].__name__)  # so that the workers have imported the package
        table, start = dd.read_parquet(folder), time.perf_counter()
        passes.clear()
        model.fit(table.drop(columns="y"), table["y"])
        seconds, sent = time.perf_counter() - start, sum(client.run(traffic).values())
    error = np.sqrt(np.mean((model.predict(test) - test["y"]) ** 2))
    print(
        f"{name}, {n_workers} worker(s) of {WORKER_BYTES / 1e6:.0f} MB: {seconds:.1f} s, of which {sum(passes):.1f} s "
        f"in {len(passes)} passes; {sent / 1e6:.0f} MB sent by workers; test RMSE {error / NOISE:.3f}× the noise"
    )
    return np.array([seconds, sum(passes)])


if __name__ == "__main__":
    passes = timed_passes()
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for name in sys.argv[1:] or MODELS:
            one, two = (measure(Path(folder), name, n_workers, passes) for n_workers in (1, 2))
            print("two workers are {:.2f}× as fast as one, and {:.2f}× in the passes".format(*one / two))
