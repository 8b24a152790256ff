"""Each family against SciPy's distribution, and its logistic factors against its own density."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit

from tlmtl.core.partition import Partition
from tlmtl.likelihoods import Amounts, NegativeBinomial, Ordered, PolyaGamma, counts
from tlmtl.likelihoods.polya_gamma import polya_gamma
from tlmtl.likelihoods.predictive import MixedPredictive

HURDLE, RATINGS = Amounts(np.array([0.4, -0.3, 0.5]), 0.2), Ordered(np.log([0.7, 1.6]))
FAMILIES = {"count": NegativeBinomial(), "positive": Amounts(np.array([-0.6])), "zeros": HURDLE, "ordered": RATINGS}
Y = np.array([0.0, 1, 2, 3])


def beta_prime(share_logit, mean, dispersion):
    share = 0.05 + 0.9 * expit(share_logit)
    shapes = 1 / (dispersion * (1 - share)), 2 + 1 / (dispersion * share)
    return stats.betaprime(*shapes, scale=mean / stats.betaprime.mean(*shapes))


@pytest.mark.parametrize(("mean", "dispersion"), [(0.1, 5.0), (4.0, 0.3), (3e6, 0.01)])
def test_counts_are_scipys_negative_binomial(mean, dispersion):
    known, family = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)), NegativeBinomial()
    y, moments = np.r_[Y, known.ppf([0.1, 0.9])], (np.log(mean), np.array(dispersion))
    np.testing.assert_allclose(family.log_density(y, *moments), known.logpmf(y), rtol=1e-7)
    np.testing.assert_allclose(family.cdf(y, *moments), known.cdf(y), atol=1e-9)
    np.testing.assert_allclose([mean, family.variance(*moments)], known.stats())


def test_counts_without_dispersion_are_poisson():
    found = NegativeBinomial().log_density(Y, np.log(2.0), np.array(0.0))
    np.testing.assert_allclose(found, stats.poisson.logpmf(Y, 2), rtol=1e-6)


def test_amounts_are_scipys_beta_prime_behind_a_hurdle():
    p, moments = expit(-0.3 + expit(0.5) * (1.1 - 0.2)), (np.array(1.1), np.array(0.8))
    size = beta_prime(0.4, np.exp(1.1) / p, 0.8)
    np.testing.assert_allclose(np.exp(HURDLE.log_density(Y, *moments)), np.r_[1 - p, p * size.pdf(Y[1:])])
    np.testing.assert_allclose(HURDLE.cdf(Y, *moments), 1 - p + p * size.cdf(Y))
    assert HURDLE.variance(*moments) == pytest.approx(p * size.moment(2) - np.exp(2.2))


def test_amounts_without_zeros_have_no_hurdle():
    found = FAMILIES["positive"].log_density(Y, np.array(0.5), np.array(0.4))
    np.testing.assert_allclose(found, np.r_[-np.inf, beta_prime(-0.6, np.exp(0.5), 0.4).logpdf(Y[1:])])


def test_ordered_classes_are_slices_of_scipys_logistic():
    below = stats.logistic(0.4, 1.5).cdf([-np.inf, -0.7, 0, 1.6, np.inf])
    np.testing.assert_allclose(RATINGS.log_density(Y, np.array(0.4), np.array(2.25)), np.log(np.diff(below)))
    binary = Ordered().log_density(Y[:2], np.array(0.4), np.array(1.0))
    np.testing.assert_allclose(binary, stats.bernoulli.logpmf([0, 1], expit(0.4)))


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_follow_the_distribution_function(name):
    moments = np.full(20_000, 0.6), np.array(0.7)
    y = FAMILIES[name].sample(np.random.default_rng(0), *moments)
    np.testing.assert_allclose((y[:, None] <= Y).mean(axis=0), FAMILIES[name].cdf(Y, 0.6, moments[1]), atol=0.012)


def log_factors(family, y, eta, dispersion):
    return sum(a * log_expit(z) + b * log_expit(-z) for a, b, z, _ in family.factors(y, eta, dispersion))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_factors_are_the_density_up_to_a_constant(name):
    family, eta, dispersion = FAMILIES[name], np.linspace(-3, 3, 7)[:, None], np.array(0.7)
    y = Y[1:] if name == "positive" else Y
    np.testing.assert_allclose(
        np.ptp(log_factors(family, y, eta, dispersion) - family.log_density(y, eta, dispersion), axis=0), 0, atol=1e-9
    )


@pytest.mark.parametrize(("y", "dispersion"), [(3.0, 1e-9), (5e6, 0.5), (2e6, 1e-9)])
def test_capped_counts_keep_their_peak_and_nearly_all_their_curvature(y, dispersion):
    (a, b, z, _), size = NegativeBinomial().factors(np.array(y), np.log(y), np.array(dispersion))[0], 1 / dispersion
    assert a == pytest.approx((a + b) * expit(z))
    assert 1 - 1 / counts.LARGEST_ODDS < a * b / (a + b) / (y * size / (y + size)) <= 1


@pytest.mark.parametrize(("shape", "tilt"), [(1.0, 0.0), (1.0, 3.0), (0.2, -1.0), (40.0, 12.0)])
def test_polya_gamma_draws_have_the_laplace_transform_of_the_distribution(shape, tilt):
    draws = polya_gamma(np.random.default_rng(0), np.full(100_000, shape), np.array(tilt))
    for t in np.array([0.3, 1.0, 2.0]) / draws.mean():
        exact = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** shape
        assert np.exp(-t * draws).mean() == pytest.approx(exact, abs=0.004)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_predictive_is_the_family_averaged_over_a_normal(name):
    family, y = FAMILIES[name], Y[1:]
    found = MixedPredictive(family, np.full(3, 0.5), np.full(3, 0.36), np.full(3, 0.4)).log_density(y)
    exact = integrate.quad_vec(
        lambda eta: np.exp(family.log_density(y, np.array(eta), np.array(0.4))) * stats.norm.pdf(eta, 0.5, 0.6), -6, 6
    )[0]
    np.testing.assert_allclose(np.exp(found), exact, rtol=0.01)


@pytest.mark.parametrize("name", ["count", "positive", "zeros"])
def test_the_predictives_moments_and_quantiles_are_those_of_its_samples(name):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    y = family.sample(rng, rng.normal(2.5, 0.4, 400_000), np.array(0.2))
    predictive = MixedPredictive(family, np.array([2.5]), np.array([0.16]), np.array([0.2]))
    np.testing.assert_allclose(np.r_[predictive.mean, predictive.std], [y.mean(), y.std()], rtol=0.01)
    found = [predictive.quantile(level)[0] for level in (0.05, 0.5, 0.9)]
    np.testing.assert_allclose(found, np.quantile(y, [0.05, 0.5, 0.9]), rtol=0.015)


@pytest.mark.parametrize("family", [Ordered(), RATINGS], ids=["binary", "ordered"])
@pytest.mark.parametrize("error", [-0.1, 0.1])
def test_the_shift_of_log_odds_leads_to_the_likeliest_level(family, error):
    rng = np.random.default_rng(0)
    eta, ones = rng.normal(-2, 1, 5000), np.ones(5000)
    likelihood = PolyaGamma(family, family.sample(rng, eta, ones), rng.integers(1, 4, 5000), 0 * ones)
    best = minimize_scalar(lambda shift: -likelihood.log_density(eta + shift, ones).sum(), (-1, 1)).x
    shift = likelihood.mean_shift(eta + best + error, ones, Partition(np.arange(5000) % 2))
    np.testing.assert_allclose(shift, [-error] * 2, rtol=0.06)


@pytest.mark.parametrize(("dispersion", "power"), [(0.5, 2.0), (0.05, 0.3), (2.0, 7.0)])
def test_a_weighted_amount_is_one_observation_whose_density_integrates_to_one(dispersion, power):
    logs = np.linspace(-40, 40, 20_001)
    ones = np.ones(len(logs))
    likelihood = PolyaGamma(Amounts(np.array([0.4])), np.exp(logs), power * ones, 0 * ones, n_observed=ones)
    of_logs = likelihood.log_density(0.7 * ones, dispersion * ones) + power * logs
    assert integrate.trapezoid(np.exp(of_logs), logs) == pytest.approx(1, rel=1e-6)
