"""What the benchmarks share: a timed answer to one split, its error, and Markdown tables."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from rivals import Split

from tlmtl import BayesianTensorLSSVR

LEVEL = 0.9


class Score(NamedTuple):
    rmse: float
    seconds: float  # of CPU time on all threads, for fitting and predicting
    coverage: float = np.nan  # the share of test rows inside their intervals

    @classmethod
    def mean(cls, scores: Iterable["Score"]) -> "Score":
        return cls(*np.mean(list(scores), axis=0))


def rmse(predicted: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(truth)) ** 2)))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def groups_of(split: Split) -> np.ndarray | None:
    """The units that a split keeps whole, if they span rows. The rivals use them to choose validation rows."""
    return split.unit if len(np.unique(split.unit)) < len(split.unit) else None


def score_bayesian(split: Split, with_groups: bool = False, random_state: int = 0, **options: Any) -> Score:
    start = time.process_time()
    model = BayesianTensorLSSVR(split.tasks, on_unseen="ignore", random_state=random_state, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y looks like")  # these tables measure the defaults
        model.fit(split.X, split.y, groups=groups_of(split) if with_groups else None)
    lower, upper = model.predict_interval(split.X_test, LEVEL)
    seconds = time.process_time() - start
    return Score(rmse((lower + upper) / 2, split.y_test), seconds, split.y_test.between(lower, upper).mean())


def score_other(method: Callable[[Split], np.ndarray], split: Split) -> Score:
    start = time.process_time()
    predicted = method(split)
    return Score(rmse(predicted, split.y_test), time.process_time() - start)


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="of the stored draws; the data and splits stay the same")
    parser.add_argument("--sweeps", type=int, help="the most sweeps, for a quick trial")


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"random_state": arguments.seed, "n_sweeps": "auto" if arguments.sweeps is None else arguments.sweeps}


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
