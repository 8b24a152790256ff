"""`read_table` on a clean CSV file, beside `pandas.read_csv`.

    python examples/benchmarks/files.py

Times are the least of five reads. Memory is the peak that Python and NumPy allocate.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scoring import print_header, print_row

from tlmtl import read_table


def tables(n_rows: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    sales = pd.DataFrame({name: rng.choice([f"{name} {i}" for i in range(50)], n_rows) for name in ("site", "product")})
    sales = sales.assign(price=rng.uniform(1, 9, n_rows).round(1), sales=rng.normal(70, 20, n_rows).round(1))
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1500, size=n_rows), unit="D")
    numbers = pd.DataFrame(rng.normal(size=(n_rows, 6))).add_prefix("x")
    return {
        "two labels, two short numbers": sales,
        "those, a row number and a date": sales.assign(row=np.arange(n_rows), day=days),
        "a label, six long numbers": numbers.assign(site=sales["site"]),
    }


def seconds(read: Callable[[Path], object], path: Path) -> np.ndarray:
    """Of CPU time, and on the clock."""
    times = []
    for _ in range(5):
        start = np.array([time.process_time(), time.perf_counter()])
        read(path)
        times.append([time.process_time(), time.perf_counter()] - start)
    return np.min(times, axis=0)


def peak(path: Path) -> int:
    tracemalloc.start()
    read_table(path)
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


if __name__ == "__main__":
    print_header(
        "A million rows of",
        "CPU time over pandas'",
        "Clock time over pandas'",
        "CPU time over a tenth's",
        "Memory over a tenth's",
    )
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.csv"), Path(folder, "tenth.csv")
        for name, table in tables(1_000_000).items():
            table.to_csv(whole, index=False)
            table[:100_000].to_csv(tenth, index=False)
            ours = seconds(read_table, whole)
            ratios = (
                *ours / seconds(pd.read_csv, whole),
                ours[0] / seconds(read_table, tenth)[0],
                peak(whole) / peak(tenth),
            )
            print_row(name, *(f"{ratio:.1f}" for ratio in ratios))
