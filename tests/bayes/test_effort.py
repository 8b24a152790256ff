"""How long a chain runs, what it shows meanwhile, and what it refuses to start."""

import io
import re
import sys

import numpy as np
import pytest
from bayes_cases import TASKS, noisy, rmse, table

from tlmtl import BayesianTensorLSSVR, backend
from tlmtl.bayes import chain
from tlmtl.bayes.schedule import is_improving
from tlmtl.estimators import progress
from tlmtl.kernels import principal

X, TRUTH = table(1500)
X_NEW, TRUTH_NEW = table(1000, 1)


def fitted(noise=3, **settings):
    return BayesianTensorLSSVR(TASKS, **{"kernel": "linear", "random_state": 0} | settings).fit(X, noisy(TRUTH, noise))


def test_a_simple_table_takes_few_sweeps_and_loses_nothing():
    short, long = fitted(), fitted(n_sweeps=96)
    assert short.n_iter_ < 60
    assert long.n_iter_ == 96
    errors = [np.hypot(3, rmse(model.predict(X_NEW), TRUTH_NEW)) for model in (short, long)]
    assert errors[0] < 1.005 * errors[1]


def test_a_chain_goes_on_while_its_draws_would_add_to_the_error(monkeypatch):
    assert fitted().posterior_.sizes["draw"] == 24
    monkeypatch.setattr("tlmtl.bayes.diagnostics.MONTE_CARLO_SHARE", 1e-5)
    assert fitted().posterior_.sizes["draw"] == 51


def test_a_falling_error_is_told_from_one_that_wavers():
    assert is_improving(list(0.98 ** np.arange(30)))
    assert not is_improving([9.0] * 18 + [1.0, 1.02, 0.98] * 4)


@pytest.mark.parametrize(("kernel", "last_pooled"), [("linear", 28), ("auto", 14)])
def test_the_noise_is_pooled_for_longer_where_tasks_have_no_functions_of_their_own(monkeypatch, kernel, last_pooled):
    """Of 100 sweeps, the five rounds end after 7, 14, 21, 28 and 36."""
    kinds, run = [], chain.Chain._run
    monkeypatch.setattr(chain.Chain, "_run", lambda self, kind: (kinds.append(kind), run(self, kind)))
    fitted(kernel=kernel, n_sweeps=100, n_landmarks=20)
    assert max(count for count, kind in enumerate(kinds, 1) if kind is chain.pooled_sweep) == last_pooled


def test_several_chains_have_one_length():
    assert dict(fitted(n_chains=2).posterior_["noise"].sizes) == {"chain": 2, "draw": 51}


@pytest.mark.parametrize("n_draws", [2, 7, 26, 60])
def test_as_many_draws_are_kept_as_were_asked_for(n_draws):
    weights = fitted(n_sweeps=100, n_draws=n_draws)._posterior.cp.coefficients[0]
    assert len(np.unique(weights, axis=0)) == len(weights) == min(n_draws, 52)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "shows"), [(Terminal, 0, True), (Terminal, 1e6, False), (io.StringIO, 0, False)]
)
def test_a_long_fit_shows_progress_at_a_terminal(monkeypatch, stream, delay, shows):
    monkeypatch.setattr(progress, "LONG_FIT", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    fitted()
    assert ("sweeps [" in sys.stderr.getvalue()) == shows


@pytest.mark.parametrize("settings", [{}, {"n_chains": 2}, {"n_sweeps": 30}])
@pytest.mark.parametrize("pilot_rows", [16_000, 300])
@pytest.mark.filterwarnings("ignore:The sampler has not converged")
def test_the_bar_ends_full_with_no_time_left(monkeypatch, capsys, settings, pilot_rows):
    monkeypatch.setattr(chain, "PILOT_ROWS", pilot_rows)
    fitted(verbose=True, **settings)
    assert re.search(r"100%.* (\d+)/\1 sweeps \[[\d:]+<00:00\]\s*$", capsys.readouterr().err)


def test_a_fit_too_large_for_memory_is_refused_before_its_first_sweep(monkeypatch):
    rows, truth = table(200_000)
    monkeypatch.setattr(backend, "free_bytes", lambda: 200_000_000)
    monkeypatch.setattr(chain, "held_sweep", lambda *given: pytest.fail("it began"))
    with pytest.raises(
        MemoryError, match=r"200,000 rows .* needs [\d.]+ GB of memory and 0.2 GB is free. Fit on a sample"
    ):
        BayesianTensorLSSVR(TASKS).fit(rows, truth)


def test_very_many_inputs_keep_the_strongest_axes(monkeypatch):
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    kernel = chain.AdditiveKernel(inputs, 200, False, True)
    given = kernel.basis(30, np.random.default_rng(0)), kernel.explicit_variances(), inputs, np.ones(200), 0.0

    def strengths():
        return (principal.PrincipalMap.of(*given).matrices(inputs, np.zeros((0, 0)))[0] ** 2).sum(axis=0)

    every = strengths()
    monkeypatch.setattr(principal, "_MOST_ELEMENTS", 200 * 12)
    monkeypatch.setattr(principal, "_FEWEST_AXES", 1)
    np.testing.assert_allclose(np.sort(strengths()), np.sort(every)[-12:])
