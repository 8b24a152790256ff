"""The normal likelihood's weights, against quadrature of its scale mixture."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from tlmtl.likelihoods import Normal, normal

SIZE, GRID = 20_000, np.geomspace(1e-14, 30, 20_000)
Y = np.linspace(-1, 1, SIZE)


def weights(error, likelihood=None, variance=0.25):
    likelihood = likelihood or Normal(Y, np.ones(SIZE))
    working = likelihood.draw(np.random.default_rng(0), likelihood.y - error * variance**0.5, np.full(SIZE, variance))
    np.testing.assert_array_equal(working.response, likelihood.y)
    np.testing.assert_allclose(working.precision, working.weight * likelihood.count / variance)
    return working.weight


@pytest.mark.parametrize("log_odds", [normal.GROSS_LOG_ODDS, -1.0])
@pytest.mark.parametrize("error", [0.0, -2.5, 6.0, 22.0, 300.0])
def test_a_weight_has_its_posterior(error, log_odds, monkeypatch):
    """A t with ν degrees and scale c is a normal whose precision is Gamma(ν/2, νc²/2)."""
    monkeypatch.setattr(normal, "GROSS_LOG_ODDS", log_odds)
    usual = stats.gamma.logpdf(GRID, normal.DEGREES / 2, scale=2 / normal.DEGREES)
    gross = log_odds + stats.gamma.logpdf(GRID, 1 / 2, scale=2 / normal.GROSS_SCALE**2)
    density = np.logaddexp(usual, gross) + stats.norm.logpdf(error, scale=GRID**-0.5)
    mass = cumulative_trapezoid(np.exp(density - density.max()), GRID, initial=0)
    assert stats.kstest(weights(error), lambda weight: np.interp(weight, GRID, mass / mass[-1])).pvalue > 1e-3


def test_a_gross_error_does_not_even_count_as_noise():
    assert np.mean(weights(1e6) * 1e12) < 2.5
    assert np.mean(weights(2.0)) > 0.8


def test_the_noise_ratio_is_the_variance_of_the_errors():
    assert Normal(Y, np.ones(SIZE)).noise_ratio == pytest.approx(stats.t.var(normal.DEGREES))


def test_a_common_value_thins_the_tails_whether_it_is_repeated_or_counted():
    repeated = Normal(np.where(Y < 0.8, 0, Y), np.ones(SIZE))
    counted = Normal(np.r_[0, Y[Y >= 0.8]], np.r_[np.sum(Y < 0.8), np.ones(np.sum(Y >= 0.8))])
    assert counted.degrees == repeated.degrees
    assert weights(8.0, repeated).mean() > 2 * weights(8.0).mean()
