"""Completing a planted tensor, with no features.

    python examples/benchmarks/planted.py [--tensors 5] [--seed 1]

It is 25 × 20 × 15 and of rank 6, with standard normal factors. 30% of its cells are observed, with noise of standard
deviation 0.3. The RMSE is to the noiseless truth on the other cells.
"""

import argparse
import time
from typing import Any

import numpy as np
import xarray as xr
from scoring import add_fit_options, fit_options, print_header, print_row, rmse

from tlmtl import BayesianTensorLSSVR

SHAPE, RANK, OBSERVED, NOISE = (25, 20, 15), 6, 0.3, 0.3


def planted(seed: int) -> tuple[np.ndarray, xr.DataArray]:
    """The truth, and what is observed of it."""
    rng = np.random.default_rng(seed)
    truth = np.einsum("ik,jk,lk->ijl", *(rng.standard_normal((size, RANK)) for size in SHAPE))
    is_seen = rng.permutation(truth.size).reshape(SHAPE) < OBSERVED * truth.size
    return truth, xr.DataArray(np.where(is_seen, rng.normal(truth, NOISE), np.nan), dims=("a", "b", "c"))


def measure(seed: int, options: dict[str, Any]) -> tuple[float, int, float]:
    """The RMSE, the rank found, and CPU seconds."""
    truth, y = planted(seed)
    start = time.process_time()
    model = BayesianTensorLSSVR(**options).fit(None, y)
    completed = model.predict(None).transpose(*y.dims).values
    seconds, gaps = time.process_time() - start, np.isnan(y.values)
    return rmse(completed[gaps], truth[gaps]), model.rank_, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description="Complete planted tensors with BayesianTensorLSSVR.")
    parser.add_argument("--tensors", type=int, default=5, help="how many, each from its own seed")
    add_fit_options(parser)
    arguments, results = parser.parse_args(), []
    if arguments.tensors < 1:
        parser.error("--tensors must be at least 1")
    print_header("Tensor", "RMSE", "Rank", "CPU s")
    for seed in range(arguments.tensors):
        results.append(measure(seed, fit_options(arguments)))
        print_row(seed, *map(format, results[-1], [".3f", "d", ".1f"]))
    print_row("mean", *map(format, np.mean(results, axis=0), [".3f", ".1f", ".1f"]))


if __name__ == "__main__":
    main()
