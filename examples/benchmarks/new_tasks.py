"""New Restaurant consumers: what `add_tasks` gains from their first visits, and what it costs beside a refit.

    python examples/benchmarks/new_tasks.py accuracy [MODEL ...]
    python examples/benchmarks/new_tasks.py time [MODEL ...]

Each fifth of the consumers is held out of a fit in turn. A held-out consumer's visits are shuffled, the first few go
to `add_tasks`, and the others are predicted with and without them. A figure is the mean over consumers of each one's
RMSE, itself averaged over ten shuffles; "rms" averages their squares instead, which counts large misses for more.
Only consumers with a visit left count, so rows differ in who they cover.
"""

import argparse
import copy
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from cases import restaurant

import tlmtl

MODELS = ["TensorLSSVR", "TensorLSSVRCV", "BayesianTensorLSSVR"]
VISITS = [1, 2, 3, 4, 5, 6, 8]
N_FOLDS, N_SHUFFLES = 5, 10


def make(name: str):
    return getattr(tlmtl, name)(["consumer", "aspect"], on_unseen="ignore", random_state=0)


def ratings() -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """X, y, and the visit that each rating is from."""
    case = restaurant()
    return case.table.drop(columns="y"), case.table["y"], pd.Series(case.unit)


def consumer_rmse(model, X: pd.DataFrame, y: pd.Series) -> pd.Series:
    return ((model.predict(X) - y) ** 2).groupby(X["consumer"]).mean() ** 0.5


def accuracy(name: str) -> None:
    X, y, visit = ratings()
    rng = np.random.default_rng(0)
    errors = []
    for held_out in np.array_split(rng.permutation(np.unique(X["consumer"])), N_FOLDS):
        new = X["consumer"].isin(held_out)
        model = make(name).fit(X[~new], y[~new])
        for _ in range(N_SHUFFLES):
            turn = pd.Series(rng.random(visit.max() + 1)[visit]).groupby(X["consumer"]).rank(method="dense")
            for count in VISITS:
                given, others = new & (turn <= count), new & (turn > count)
                extended = copy.deepcopy(model).add_tasks(X[given], y[given])
                both = {"fallback": model, "add_tasks": extended}
                scores = pd.DataFrame({key: consumer_rmse(one, X[others], y[others]) for key, one in both.items()})
                errors.append(scores.assign(visits=count))
    by_consumer = pd.concat(errors).groupby(["visits", "consumer"]).mean()
    gain = (by_consumer["fallback"] - by_consumer["add_tasks"]).groupby("visits")
    table = by_consumer.groupby("visits").mean().assign(gain=gain.mean(), error=gain.sem(), consumers=gain.size())
    squares = (pd.concat(errors).set_index("visits", append=True) ** 2).groupby("visits").mean()
    print(f"{name}\n{table.join((squares**0.5).add_prefix('rms ')).round(3).to_string()}")


def least_seconds(work: Callable[[], object]) -> float:
    times: list[float] = []
    while not times or sum(times) < 1:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def timing(name: str) -> None:
    X, y, _ = ratings()
    new = X["consumer"] == X["consumer"].iloc[0]
    model, X_new, y_new = make(name).fit(X[~new], y[~new]), X[new], y[new]
    adding = least_seconds(lambda: copy.copy(model).add_tasks(X_new, y_new))
    refit = least_seconds(lambda: make(name).fit(X, y))
    print(f"{name:20} add_tasks {1000 * adding:7.1f} ms  refit {1000 * refit:7.0f} ms  ratio {adding / refit:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure add_tasks on new Restaurant consumers.")
    parser.add_argument("measure", choices=["accuracy", "time"])
    parser.add_argument("models", nargs="*", default=MODELS)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The best candidate lies on an edge")
    for name in arguments.models:
        (accuracy if arguments.measure == "accuracy" else timing)(name)


if __name__ == "__main__":
    main()
