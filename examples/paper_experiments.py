"""The experiments of the paper: accuracy against SNR, the convergence curve, and Table 1.

    python examples/paper_experiments.py                  all of it, ten repeats
    python examples/paper_experiments.py --repeats 1      a first look

It prints the tables, and writes the figures and one CSV row for each run. docs/paper.md states the protocol.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from benchmarks.cases import CASES
from paper_report import draw_convergence, draw_snr, real_data_table, snr_table
from sklearn.base import clone
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from tlmtl import TensorLSSVRCV
from tlmtl.baselines import MTLLSSVR, ConvexMLMTL, NonConvexMLMTL, Tuned
from tlmtl.datasets import make_simulation
from tlmtl.evaluation import TaskKFold, scores

DATA = ("simulation", "restaurant", "student", "ccds")
SNRS = (0, 5, 10, 20, 30)
RANKS = [1, 2, 3, 4, 5]  # as the authors search
QUIET = {"on_unseen": "ignore"}  # a split may leave a consumer without training rows
METHODS: dict[str, Callable[[list[str]], Any]] = {
    "MTL-LSSVM": lambda tasks: Tuned(MTLLSSVR(tasks, kernel="linear", **QUIET)),
    "MTL-LSSVM-rbf": lambda tasks: Tuned(MTLLSSVR(tasks, kernel="rbf", **QUIET)),
    "MLMTL-C": lambda tasks: Tuned(ConvexMLMTL(tasks, **QUIET)),
    "MLMTL-NC": lambda tasks: Tuned(NonConvexMLMTL(tasks, **QUIET)),
    "tLSSVM-MTL": lambda tasks: TensorLSSVRCV(tasks, rank=RANKS, kernel="linear", **QUIET),
    "tLSSVM-MTL-rbf": lambda tasks: TensorLSSVRCV(tasks, rank=RANKS, kernel="rbf", **QUIET),
}
SIMULATED_METHODS = ("MTL-LSSVM", "tLSSVM-MTL")


@cache
def load_case(name: str) -> Any:
    return CASES[name]()


def split(data: str, snr: float | None, seed: int) -> tuple[list[str], pd.DataFrame, pd.DataFrame]:
    """The task columns, the training rows and the test rows of one repeat."""
    if snr is not None:
        simulation = make_simulation(snr=snr, random_state=seed)
        return simulation.tasks, *simulation.tables()
    return load_case(data).tasks, *load_case(data).split(seed)


def tuned(method: str, tasks: list[str], train: pd.DataFrame, seed: int) -> Any:
    """Every method is tuned on the same five folds within each task, of the training rows alone."""
    search = METHODS[method](tasks).set_params(cv=TaskKFold(random_state=seed), random_state=seed)
    return search.fit(train.drop(columns="y"), train["y"])


def measure(data: str, snr: float | None, method: str, seed: int) -> dict[str, Any]:
    """Test metrics, and the CPU time of the search and of one fit with the settings that it chose."""
    tasks, train, test = split(data, snr, seed)
    began = time.process_time()
    search = tuned(method, tasks, train, seed)
    searched = time.process_time()
    clone(search.best_estimator_).fit(train.drop(columns="y"), train["y"])
    times = {"search_seconds": searched - began, "fit_seconds": time.process_time() - searched}
    metrics = scores(test["y"], search.predict(test.drop(columns="y"))).to_series().to_dict()
    return {"data": data, "snr": snr, "method": method, "seed": seed, **metrics, **times, "best": search.best_params_}


def convergence(n_starts: int) -> tuple[pd.DataFrame, float]:
    """Training RMSE by sweep from the paper's random starts, at 20 dB; and the level of the noise."""
    data = make_simulation(snr=20, random_state=0)
    model = tuned("tLSSVM-MTL", data.tasks, data.tables()[0], 0).best_estimator_
    curves = {}
    for seed in range(n_starts):
        start = clone(model).set_params(init="random", n_init=1, max_iter=20, tol=0, random_state=seed)
        curves[seed] = start.fit(data.X, data.y).history_["rmse"].to_series()
    return pd.DataFrame(curves), data.noise


def run_all(data: list[str], methods: list[str], repeats: int, path: Path, resume: bool) -> pd.DataFrame:
    """Each run is saved as it ends, so that an interrupted experiment can go on."""
    rows = pd.read_csv(path).to_dict("records") if resume and path.exists() else []
    done = {(row["data"], None if pd.isna(row["snr"]) else row["snr"], row["method"], row["seed"]) for row in rows}
    runs = [
        (name, snr, method, seed)
        for seed in range(repeats)
        for name in data
        for snr in (SNRS if name == "simulation" else [None])
        for method in methods
        if snr is None or method in SIMULATED_METHODS
    ]
    for run in tqdm([run for run in runs if run not in done], unit="search", disable=None):
        rows.append(measure(*run))
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Run the experiments of the tLSSVM-MTL paper.")
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--output", type=Path, default=Path("paper-results"), help="the folder to write to")
    parser.add_argument("--resume", action="store_true", help="keep the runs that the folder already holds")
    arguments = parser.parse_args()
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)

    warnings.filterwarnings("ignore", "The best candidate lies on an edge")  # runs.csv records each choice
    with threadpool_limits(1):  # idle threads would count as CPU time
        results = run_all(arguments.data, arguments.methods, arguments.repeats, folder / "runs.csv", arguments.resume)
        if results.empty:
            parser.error(f"nothing to run: give one repeat or more, and simulate only {' or '.join(SIMULATED_METHODS)}")
        if "simulation" in arguments.data and "tLSSVM-MTL" in arguments.methods:
            draw_convergence(*convergence(arguments.repeats), folder / "paper-convergence.png")
    for name in (name for name in DATA if name in set(results["data"])):
        runs = results[results["data"] == name]
        if name == "simulation":
            draw_snr(runs, folder / "paper-snr.png")
        print(f"\n### {name}\n\n{snr_table(runs) if name == 'simulation' else real_data_table(name, runs)}")


if __name__ == "__main__":
    main()
