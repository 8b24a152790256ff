"""The normal likelihood with heavy tails, against SciPy's t."""

import numpy as np
import pytest
from scipy import stats

from tlmtl.likelihoods import Normal, normal
from tlmtl.likelihoods.base import Marginals

SIZE = 2000
Y = np.linspace(-1, 1, SIZE)


def expected(error, likelihood=None, variance=0.25):
    """Where every row is so many standard deviations off."""
    likelihood = likelihood or Normal(Y, np.ones(SIZE))
    y = likelihood.y
    return likelihood.expected(Marginals(y - error * variance**0.5, 0 * y, 0 * y), variance + 0 * y)


@pytest.mark.parametrize("error", [0.1, -2.5, 6.0, 22.0, 300.0])
def test_it_is_a_mixture_of_two_ts_and_its_working_values_have_that_slope(error):
    def log_density(errors):
        gross = normal.GROSS_LOG_ODDS + stats.cauchy.logpdf(errors, scale=0.5 * normal.GROSS_SCALE)
        return np.logaddexp(gross, stats.t.logpdf(errors, normal.DEGREES, scale=0.5))

    found, slope = expected(error), np.diff(log_density(0.5 * error + np.array([1e-5, -1e-5]))).item() / 2e-5
    assert found.value / SIZE == pytest.approx(log_density(0.5 * error))
    np.testing.assert_allclose(found.precision * 0.5 * error, slope, rtol=1e-5)


def test_a_gross_error_does_not_even_count_as_noise():
    assert expected(1e6).squares.max() < 2.5
    assert expected(2.0).squares.min() > 0.8 * 2.0**2


def test_the_noise_ratio_is_the_variance_of_the_errors():
    assert Normal(Y, np.ones(SIZE)).noise_ratio == pytest.approx(stats.t.var(normal.DEGREES))


def test_a_common_value_thins_the_tails_whether_it_is_repeated_or_counted():
    repeated = Normal(np.where(Y < 0.8, 0, Y), np.ones(SIZE))
    counted = Normal(np.r_[0, Y[Y >= 0.8]], np.r_[np.sum(Y < 0.8), np.ones(np.sum(Y >= 0.8))])
    assert counted.degrees == repeated.degrees
    assert expected(8.0, repeated).precision[0] > 2 * expected(8.0).precision[0]
