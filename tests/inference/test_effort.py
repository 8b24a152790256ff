"""What a fit shows while it runs, and the memory that it asks for."""

import io
import sys

import numpy as np
import pytest
from bayes_cases import TASKS, noisy, table
from small_fits import small_state

from tlmtl import BayesianTensorLSSVR, backend, progress
from tlmtl.inference import fit
from tlmtl.inference.fit import Fitter
from tlmtl.inference.start import add_components
from tlmtl.inference.state import State
from tlmtl.kernels import principal
from tlmtl.model.kernel import AdditiveKernel


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "shows"), [(Terminal, 0, True), (Terminal, 1e6, False), (io.StringIO, 0, False)]
)
def test_a_long_fit_shows_progress_at_a_terminal(monkeypatch, stream, delay, shows):
    monkeypatch.setattr(progress, "LONG_FIT", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    rows, truth = table(60)
    BayesianTensorLSSVR(TASKS, kernel="linear").fit(rows, noisy(truth))
    assert ("sweeps [" in sys.stderr.getvalue()) == shows


def test_a_fit_too_large_for_memory_is_refused_before_its_first_sweep(monkeypatch):
    rows, truth = table(200_000)
    monkeypatch.setattr(backend, "free_bytes", lambda: 200_000_000)
    monkeypatch.setattr(State, "sweep", lambda *given: pytest.fail("it began"))
    with pytest.raises(
        MemoryError, match=r"200,000 rows .* needs [\d.]+ GB of memory and 0.2 GB is free. Fit on a sample"
    ):
        BayesianTensorLSSVR(TASKS).fit(rows, truth)


def test_very_many_inputs_keep_the_strongest_axes(monkeypatch):
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    kernel = AdditiveKernel(inputs, 200, False, True)
    given = kernel.basis(30), kernel.explicit_variances(), inputs, np.ones(200), 0.0

    def strengths():
        return (principal.PrincipalMap.of(*given).matrices(inputs, np.zeros((0, 0)))[0] ** 2).sum(axis=0)

    every = strengths()
    monkeypatch.setattr(principal, "_MAX_ELEMENTS", 200 * 12)
    monkeypatch.setattr(principal, "_MIN_AXES", 1)
    np.testing.assert_allclose(np.sort(strengths()), np.sort(every)[-12:])


@pytest.mark.parametrize(("objectives", "rank"), [([-10, 5], 2), ([-80, 5], 1)], ids=["catches up", "falls behind"])
def test_a_larger_rank_is_judged_only_once_it_has_stopped_catching_up(objectives, rank, monkeypatch):
    """The smaller rank has reached 0, and the larger starts its rounds from −100."""
    fitter, state = Fitter.__new__(Fitter), small_state((4, 3), rank=1)[0]
    fitter._most, fitter._on_sweep = 2, tuple

    def grow(larger, adapt):
        add_components(larger, 1)
        larger.measured = larger.measured._replace(objective=-100)
        return True

    fitter._grow, fitter._prune, rounds = grow, lambda _: False, iter(objectives)
    fitter._round = lambda *_, adapt: next(rounds)
    monkeypatch.setattr(fit, "ascent", lambda *_: iter([0]))
    assert fitter._at_best_rank(state).components.loadings.rank == rank
