"""Targets without noise, and tied ones: neither may make a precision so large that rounding decides the solves."""

import numpy as np
import pytest
from bayes_cases import quick, rmse, table


@pytest.mark.parametrize(("kernel", "n_rows"), [("linear", 300), ("linear", 3000), ("auto", 1000)])
@pytest.mark.parametrize("target", [lambda X, truth: truth, lambda X, _: X.x0 + X.a], ids=["components", "a feature"])
def test_an_exact_function_is_recovered(kernel, n_rows, target):
    train, test = table(n_rows), table(200, seed=1)
    model = quick(kernel=kernel).fit(train[0], target(*train))
    assert rmse(model.predict(test[0]), target(*test)) < 1e-3


def test_one_exact_label_among_noisy_ones():
    (X, _), (X_new, _) = table(20_000), table(500, seed=1)
    y = X.x0 + 0.1 * (X.a != 0) * np.random.default_rng(0).normal(size=len(X))
    errors = quick(kernel="linear").fit(X, y).predict(X_new) - X_new.x0
    assert errors[X_new.a == 0].abs().max() < 1e-3
    assert errors.abs().max() < 0.02
