"""Does a default fit get down to the noise where components are nearly parallel? Linear, the true rank, C = 10⁶.

    python examples/benchmarks/stalls.py [SEEDS]

The components differ by a `gap` of what they have in common: in the task factors, or in the features' weights too.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from tlmtl import TensorLSSVR


class Setting(NamedTuple):
    gap: float
    noise: float
    in_features: bool = False
    rank: int = 3
    shape: tuple[int, ...] = (3, 4, 5)


SETTINGS = [
    Setting(0.3, 1e-4),
    Setting(0.1, 1e-3),
    Setting(0.1, 1e-4),
    Setting(0.3, 1e-3, in_features=True),
    Setting(0.3, 1e-4, in_features=True),
    Setting(0.1, 1e-4, in_features=True),
    Setting(0.3, 1e-4, in_features=True, rank=5),
    Setting(0.1, 1e-4, in_features=True, shape=(6, 7, 8)),
    Setting(0.1, 1e-4, in_features=True, shape=(100, 4)),
    Setting(0.1, 1e-4, in_features=True, shape=(30, 30)),  # too many labels for Gauss-Newton steps
]


def trial(setting: Setting, seed: int) -> float:
    """Test RMSE over the noise, from 40 rows a task of 20 features."""
    rng, tasks = np.random.default_rng(seed), list("abc")[: len(setting.shape)]

    def factor(size: int, is_parallel: bool = True) -> np.ndarray:
        return is_parallel * rng.normal(size=(size, 1)) + setting.gap * rng.normal(size=(size, setting.rank))

    codes = np.indices(setting.shape).reshape(len(tasks), -1).repeat(80, axis=1)
    loadings = np.prod([factor(size)[column] for size, column in zip(setting.shape, codes, strict=True)], axis=0)
    x = rng.normal(size=(len(loadings), 20))
    truth = (x @ factor(20, setting.in_features) * loadings).sum(axis=1)
    X = pd.DataFrame(x).add_prefix("x").assign(**dict(zip(tasks, codes, strict=True)))
    y = truth / truth.std() + setting.noise * rng.normal(size=len(x))
    model = TensorLSSVR(tasks, kernel="linear", rank=setting.rank, C=1e6, random_state=seed).fit(X[::2], y[::2])
    return float(np.sqrt(np.mean((model.predict(X[1::2]) - y[1::2]) ** 2)) / setting.noise)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The target varies")
    n_seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    for setting in SETTINGS:
        start = time.process_time()
        ratios = np.array([trial(setting, seed) for seed in range(n_seeds)])
        print(
            f"{setting}: {(ratios <= 2).sum()} of {n_seeds} within 2× the noise (worst {ratios.max():.1f}); "
            f"{(time.process_time() - start) / n_seeds:.2f} CPU s each"
        )
