"""Fit consumer × aspect on the real Restaurant & Consumer ratings, under each backend that is installed.

python examples/restaurant.py
"""

import time

import tensorly as tl

from tlmtl import TensorLSSVR, TensorLSSVRCV
from tlmtl.datasets import load_restaurant
from tlmtl.evaluation import correlation, q2, rmse, train_test_split

X, y = load_restaurant()  # X(restaurant, feature), y(restaurant, consumer, aspect)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
settings = TensorLSSVRCV(random_state=0).fit(X_train, y_train).best_params_
model = TensorLSSVR(**settings, random_state=0)
print(f"chosen by cross-validation on the training cells: {settings}\n")

for backend in ("numpy", "pytorch", "jax"):
    try:
        tl.set_backend(backend)
    except ImportError:
        print(f"{backend:8} is not installed")
        continue
    start = time.perf_counter()
    predicted = model.fit(X_train, y_train).predict(X_test)
    seconds = time.perf_counter() - start
    print(
        f"{backend:8} held-out RMSE {rmse(y_test, predicted):.4f}  Q² {q2(y_test, predicted):.4f}  "
        f"correlation {correlation(y_test, predicted):.4f}  ({model.solver_}, {seconds:.1f} s with warm-up)"
    )

for factor in model.factors_.values():
    print(f"\n{factor.to_pandas().round(2)}")
