"""Does a default fit find the truth of the paper's simulation? Linear, rank 3, C = 100.

python examples/benchmarks/recovery.py [SEEDS]
"""

import sys

import numpy as np
from tensorly.metrics import congruence_coefficient

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation
from tlmtl.evaluation import rmse


def trial(snr: float, seed: int) -> tuple[float, float]:
    """Test RMSE over the noise, and the congruence of the fitted components with the true ones."""
    data = make_simulation(snr=snr, random_state=seed)
    model = TensorLSSVR(data.tasks, kernel="linear", rank=3, C=100, random_state=seed).fit(data.X, data.y)
    error = float(rmse(data.y_test, model.predict(data.X_test)))
    return error / data.noise, float(congruence_coefficient(data.weights.factors, model.weights_.factors)[0])


if __name__ == "__main__":
    n_seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    for snr in (10, 20, 40):
        ratios, congruences = np.array([trial(snr, seed) for seed in range(n_seeds)]).T
        print(
            f"{snr} dB: {(ratios <= 1.2).sum()} of {n_seeds} within 1.2× the noise (worst {ratios.max():.3f}); "
            f"congruence: median {np.median(congruences):.4f}, least {np.sort(congruences)[:3].round(3)}"
        )
