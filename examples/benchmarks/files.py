"""`read_table` on long CSV files, beside `pandas.read_csv`.

    python examples/benchmarks/files.py

Times are CPU time, the least of five reads. Memory is the peak that Python and NumPy allocate.
"""

import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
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
        "the same, with decimal commas": numbers.assign(site=sales["site"]),
        "the first, with a word among the numbers": sales.assign(
            sales=sales["sales"].astype(object).mask(sales.index == 50_000, "lost")
        ),
    }


def seconds(read: Callable[[Path], object], path: Path) -> float:
    return min(timeit.repeat(lambda: read(path), timer=time.process_time, number=1, repeat=5))


def peak(path: Path) -> int:
    tracemalloc.start()
    read_table(path)
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the stray word
    print_header("A million rows of", "Seconds", "Time over pandas'", "Time over a tenth's", "Memory over a tenth's")
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.csv"), Path(folder, "tenth.csv")
        for name, table in tables(1_000_000).items():
            dialect = {"sep": ";", "decimal": ","} if "commas" in name else {}
            table.to_csv(whole, index=False, **dialect)
            table[:100_000].to_csv(tenth, index=False, **dialect)
            ours = seconds(read_table, whole)
            ratios = (
                ours / seconds(partial(pd.read_csv, **dialect), whole),
                ours / seconds(read_table, tenth),
                peak(whole) / peak(tenth),
            )
            print_row(name, f"{ours:.2f}", *(f"{ratio:.1f}" for ratio in ratios))
