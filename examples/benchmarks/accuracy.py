"""BayesianTensorLSSVR with its defaults, beside other methods on the same splits.

    python examples/benchmarks/accuracy.py [--against lightgbm catboost search ...] [--cases bike school ...]

"search" is TensorLSSVRCV; rivals.py has the rest. A case under 20,000 rows is the mean of three splits. Times are CPU
seconds for fitting and predicting, any search included: set OMP_NUM_THREADS=1, or idle threads count too.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from cases import CASES
from rivals import RIVALS, Split
from scoring import geometric_mean, groups_of, score_bayesian, score_other

from tlmtl import TensorLSSVRCV

OURS = "bayesian"


def search(split: Split) -> np.ndarray:
    model = TensorLSSVRCV(split.tasks, on_unseen="ignore", random_state=0)
    return model.fit(split.X, split.y, groups=groups_of(split)).predict(split.X_test)


OTHERS: dict[str, Callable[[Split], np.ndarray]] = RIVALS | {"search": search}


def measure(name: str, others: list[str], with_groups: bool) -> list[dict]:
    """One result for each split and method."""
    case, results = CASES[name](), []
    for seed in range(3 if len(case.table) < 20_000 else 1):
        split = Split.of(case, seed)
        for method in (OURS, *others):
            score = score_bayesian(split, with_groups) if method == OURS else score_other(OTHERS[method], split)
            results.append({"case": name, "method": method, **score._asdict()})
    return results


def report(results: pd.DataFrame) -> None:
    means = results.groupby(["case", "method"], sort=False).mean().unstack(sort=False)
    errors = means["rmse"]
    ratio = errors[OURS] / errors[errors.columns.intersection(RIVALS)].min(axis=1)
    print("\nTest RMSE")
    print(errors.assign(over_best_rival=ratio, coverage=means["coverage", OURS]).round(4).to_string())
    if ratio.notna().any():
        print(f"Over the best rival: geometric mean {geometric_mean(ratio.dropna()):.3f}, worst {ratio.max():.3f}")
    print("\nCPU seconds for one split")
    print(means["seconds"].round(1).to_string())
    totals = results.groupby("method", sort=False)["seconds"].sum()
    print("For all splits:", ", ".join(f"{method} {seconds:.0f}" for method, seconds in totals.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare BayesianTensorLSSVR with other methods on real data.")
    parser.add_argument("--against", nargs="*", choices=OTHERS, default=["lightgbm"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[name for name in CASES if name != "beijing"])
    parser.add_argument("--no-groups", action="store_true", help="do not tell the model which rows share a unit")
    arguments, results = parser.parse_args(), []
    for name in arguments.cases:
        print(f"{name} …", flush=True)
        results += measure(name, arguments.against, not arguments.no_groups)
    report(pd.DataFrame(results))


if __name__ == "__main__":
    main()
