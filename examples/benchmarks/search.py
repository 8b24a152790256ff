"""How accurate and how costly `TensorLSSVRCV` is, with nothing but the tasks named.

    python examples/benchmarks/search.py accuracy [CASE ...]   test RMSE; seeds 0-2, or seed 0 from 20,000 rows
    python examples/benchmarks/search.py cost                  on Restaurant against two dual fits, and on 30 rows
    python examples/benchmarks/search.py restaurant            test RMSE over ten splits
    python examples/benchmarks/search.py grid [CASE ...]       the search against the authors' grid, on seed 0
    python examples/benchmarks/search.py ranks                 the search against the planted rank

The grid is 5 ranks × 11 C × 10 gamma, on the search's own five folds, with its fits and its refit. All 550 candidates
meet the first fold. The other four folds are met by those within `--margin` of the best RMSE there.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from cases import CASES

from tlmtl import TensorLSSVR, TensorLSSVRCV
from tlmtl.baselines import MTLLSSVR, Tuned
from tlmtl.datasets import make_simulation
from tlmtl.selection.race import Race
from tlmtl.selection.ranges import Candidate
from tlmtl.selection.trials import Validator

AUTHORS_GRID = {"rank": range(1, 6), "C": 2.0 ** np.arange(-5, 16, 2), "gamma": 2.0 ** np.arange(-15, 4, 2)}


class GridSearch(TensorLSSVRCV):
    """Tries every listed candidate, with no test of significance to drop any."""

    margin = np.inf

    def _search(self, validator: Validator) -> tuple[Race[Candidate], Candidate]:
        race = Race(len(validator.splits), lambda paths: map(validator.run, paths))
        first = {one: np.sqrt(race.errors(one, 1).sum()) for one in race.advance(validator.ranges.seeds(0), 1)}
        limit = min(first.values()) * (1 + self.margin)
        finished = race.advance([one for one, error in first.items() if error <= limit], race.n_folds)
        return race, min(finished, key=lambda one: race.errors(one, race.n_folds).sum())


def measure(model, train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float, float]:
    """The test RMSE, and the fit's seconds on the clock and on the CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    model.fit(train.drop(columns="y"), train["y"])
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    return float(np.sqrt(np.mean((model.predict(test.drop(columns="y")) - test["y"]) ** 2))), clock, cpu


def describe(model: TensorLSSVRCV) -> str:
    chosen = ", ".join(f"{name} {model.best_params_[name] or 0:.3g}" for name in ("rank", "C", "gamma"))
    return f"{chosen}; {int(model.cv_results_['fold_rmse'].count())} fits"


def accuracy(names: list[str]) -> None:
    for name in names or [name for name in CASES if name != "beijing"]:
        case, results = CASES[name](), []
        for seed in range(3 if len(case.table) < 20_000 else 1):
            model = TensorLSSVRCV(case.tasks, on_unseen="ignore", random_state=seed)
            results.append(measure(model, *case.split(seed)))
            print(f"  seed {seed}: RMSE {results[-1][0]:.4f}; {describe(model)}", flush=True)
        error, _, cpu = np.mean(results, axis=0)
        print(f"{name}: RMSE {error:.4f}, {cpu:.0f} CPU seconds a search", flush=True)
        if name == "restaurant":
            rival = [measure(Tuned(MTLLSSVR(case.tasks), random_state=seed), *case.split(seed)) for seed in range(3)]
            print(f"{name}: tuned MTL-LSSVM, RMSE {np.mean(rival, axis=0)[0]:.4f}", flush=True)


def cost() -> None:
    case = CASES["restaurant"]()
    split = case.split(0)
    dual = TensorLSSVR(case.tasks, solver="dual", init="random", n_init=1, max_iter=20, tol=0, random_state=0)
    search, two_fits = measure(TensorLSSVRCV(case.tasks, random_state=0), *split)[1], 0.0
    for _ in range(2):
        two_fits += measure(dual, *split)[1]
    print(f"search {search:.1f} s; two 20-sweep dual fits {two_fits:.1f} s; ratio {search / two_fits:.2f}")
    tiny = make_simulation(shape=(3, 2), n_features=2, rank=1, n_train=5, random_state=0)
    seconds = measure(TensorLSSVRCV(tiny.tasks, random_state=0), *tiny.tables())[1]
    print(f"search on 30 rows {seconds:.1f} s; ratio {seconds / search:.2f}")


def restaurant() -> None:
    case = CASES["restaurant"]()
    errors = [measure(TensorLSSVRCV(case.tasks, random_state=seed), *case.split(seed))[0] for seed in range(10)]
    print(f"restaurant: mean RMSE {np.mean(errors):.4f} over {np.round(errors, 3)}")


def grid(names: list[str], margin: float) -> None:
    GridSearch.margin = margin
    for name in names or ["restaurant", "student", "ccds"]:
        case = CASES[name]()
        for model in TensorLSSVRCV(case.tasks, random_state=0), GridSearch(case.tasks, **AUTHORS_GRID, random_state=0):
            error, _, cpu = measure(model, *case.split(0))
            print(f"{name}, {type(model).__name__}: RMSE {error:.4f}; {describe(model)}; {cpu:.0f} CPU s", flush=True)


def ranks() -> None:
    """The rival knows the true rank, and has its C tuned in the same way."""
    for snr, rank in itertools.product((5, 10, 20), range(1, 6)):
        data = make_simulation(snr=snr, rank=rank, random_state=rank)
        chosen, told = (TensorLSSVRCV(data.tasks, kernel="linear", rank=one, random_state=0) for one in (None, rank))
        ratio = measure(chosen, *data.tables())[0] / measure(told, *data.tables())[0]
        print(f"SNR {snr} dB, rank {rank}: chose {chosen.best_params_['rank']}, RMSE ratio {ratio:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["accuracy", "cost", "grid", "ranks", "restaurant"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--margin", type=float, default=np.inf, help="such as 0.05; by default none is left out")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.what == "accuracy":
        accuracy(given.cases)
    elif given.what == "grid":
        grid(given.cases, given.margin)
    else:
        {"cost": cost, "ranks": ranks, "restaurant": restaurant}[given.what]()


if __name__ == "__main__":
    main()
