"""Targets without noise, and tied ones: neither may make a precision so large that rounding decides the solves."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import TASKS, quick, rmse, table

from tlmtl.bayes import chain
from tlmtl.bayes.design import Design
from tlmtl.bayes.start import initial_state
from tlmtl.core.observations import Observations
from tlmtl.likelihoods import Normal

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(("kernel", "n_rows"), [("linear", 300), ("linear", 3000), ("auto", 1000)])
@pytest.mark.parametrize("target", [lambda X, truth: truth, lambda X, _: X.x0 + X.a], ids=["components", "a feature"])
def test_an_exact_function_is_recovered(kernel, n_rows, target):
    train, test = table(n_rows), table(200, seed=1)
    model = quick(kernel=kernel, n_sweeps=200).fit(train[0], target(*train))
    assert rmse(model.predict(test[0]), target(*test)) < 1e-3


def test_one_exact_label_among_noisy_ones():
    (X, _), (X_new, _) = table(20_000), table(500, seed=1)
    y = X.x0 + 0.1 * (X.a != 0) * np.random.default_rng(0).normal(size=len(X))
    errors = quick(kernel="linear").fit(X, y).predict(X_new) - X_new.x0
    assert errors[X_new.a == 0].abs().max() < 1e-3
    assert errors.abs().max() < 0.02


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(20))
def test_ratings_that_tie_within_a_task_do_not_put_it_in_tiny_units(seed, dtype):
    rng = np.random.default_rng(seed)
    codes = np.column_stack([rng.integers(60, size=1000), rng.integers(3, size=1000)])
    y = (rng.binomial(3, 0.3, 1000) + rng.integers(5, size=60)[codes[:, 0]] + codes[:, 1] - 4) / 2.7
    y = y.astype(dtype).astype(float)
    rows = Observations(rng.normal(size=(1000, 1)), np.arange(1000), codes, (60, 3), y, np.ones(1000))
    state = initial_state(Design(rows, rows.weight), Normal(y, rows.weight), 2, True, 1.0, rng)
    assert state.precision.max() < 1e3 * state.precision.min()


def test_a_chain_that_ends_far_from_the_data_gives_no_model(monkeypatch):
    def astray(state):
        state.level += 1e6
        state.refresh()

    run = chain.Chain.sample
    monkeypatch.setattr(chain.Chain, "sample", lambda self, n: (run(self, n), astray(self.state))[0])
    X = pd.DataFrame(np.arange(200).reshape(-1, 2) % 3, columns=TASKS).assign(x=np.arange(100))
    with pytest.raises(FloatingPointError, match=r"diverged.*another random_state"):
        quick(n_sweeps=22).fit(X, np.sin(X.x))
