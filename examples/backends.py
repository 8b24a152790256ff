"""Fit one model under every installed backend, and draw how closely the fits agree.

python examples/backends.py [PICTURE.png]
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl

from tlmtl import TensorLSSVR
from tlmtl.datasets import make_simulation

data = make_simulation(random_state=0)
model = TensorLSSVR(data.tasks, kernel="linear", C=100, n_init=1, random_state=0)
figure, (descent, agreement) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
styles = {"numpy": ("#0072B2", "-"), "pytorch": ("#D55E00", "o"), "jax": ("#009E73", "x")}

for backend, (colour, style) in styles.items():
    try:
        tl.set_backend(backend)
    except ImportError:
        print(f"{backend:8} is not installed")
        continue
    model.fit(data.X, data.y)  # jax compiles here
    start = time.perf_counter()
    predicted = model.fit(data.X, data.y).predict(data.X_test)
    seconds = time.perf_counter() - start
    print(f"{backend:8} {seconds:.2f} s, weights_ holds {type(model.weights_.factors[0]).__name__}")
    descent.plot(model.history_["sweep"], model.history_["rmse"], style, color=colour, mfc="none", label=backend)
    if backend == "numpy":
        reference = predicted
    else:
        gaps = np.sort(abs(predicted - reference).values.ravel()) / float(data.y.std())
        agreement.plot(np.linspace(0, 1, len(gaps)), gaps, color=colour, label=backend)

descent.set(title="One descent on every backend", xlabel="sweep", ylabel="training RMSE")
agreement.set(title="Difference from numpy", xlabel="share of test predictions", ylabel="in spreads of y")
descent.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "backends.png", dpi=100)
