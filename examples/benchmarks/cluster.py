"""A fit on Parquet files four times the size of the workers' memory, with one worker and with two.

    python examples/benchmarks/cluster.py

It writes about 6 GB to a temporary folder, and starts its own clusters on loopback.
"""

import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation

WORKER_BYTES = 750e6
ROWS_PER_FILE = 24_000
NOISE = 1.0
TRUTH = make_simulation(random_state=0)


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


def measure(folder: Path, n_workers: int) -> float:
    settings = {"threads_per_worker": 1, "memory_limit": WORKER_BYTES, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, **settings) as cluster, Client(cluster) as client:
        model, test = TensorLSSVR(TRUTH.tasks, kernel="linear", random_state=0), draw(0)
        for files in (sorted(folder.iterdir())[:4], folder):  # the first round has the workers import the package
            table, before = dd.read_parquet(files), sum(client.run(traffic).values())
            start = time.perf_counter()
            model.fit(table.drop(columns="y"), table["y"])
            seconds = time.perf_counter() - start
        sent = sum(client.run(traffic).values()) - before
    error = np.sqrt(np.mean((model.predict(test) - test["y"]) ** 2))
    print(
        f"{n_workers} worker(s) of {WORKER_BYTES / 1e6:.0f} MB: {seconds:.1f} s, {model.n_iter_} sweeps, "
        f"{sent / 1e6:.0f} MB between workers in all, test RMSE {error / NOISE:.3f}× the noise"
    )
    return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        one, two = (measure(Path(folder), n_workers) for n_workers in (1, 2))
        print(f"two workers are {one / two:.2f}× as fast as one")
