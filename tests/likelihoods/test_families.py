"""Each family against SciPy's distribution, and the working values that quadrature gives it."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, log_softmax, softmax

from tlmtl.core.partition import Partition
from tlmtl.likelihoods import Amounts, BetaBinomial, Categorical, NegativeBinomial, Ordered, Quadrature, Softmax
from tlmtl.likelihoods.base import Marginals
from tlmtl.likelihoods.predictive import HurdlePredictive, MixedPredictive, predictive_of
from tlmtl.storage.linked_amounts import LinkedAmounts

HURDLE, RATINGS = LinkedAmounts(np.array([0.4, -0.3, 0.5]), 0.2), Ordered(np.log([0.7, 1.6]))
COUNTS = NegativeBinomial(np.array([0.8]), 1.2)
FAMILIES = {"count": COUNTS, "positive": Amounts(np.array([-0.6])), "zeros": HURDLE, "ordered": RATINGS}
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


@pytest.mark.parametrize("mean", [0.1, 4.0, 3e4])
def test_a_counts_excess_variance_is_a_power_of_its_mean(mean):
    variance = mean + 0.6 * np.exp(1.2) ** expit(0.8) * mean ** (2 - expit(0.8))
    known, moments = stats.nbinom(mean**2 / (variance - mean), mean / variance), (np.log(mean), np.array(0.6))
    y = np.r_[Y, known.ppf([0.1, 0.9])]
    np.testing.assert_allclose(COUNTS.log_density(y, *moments), known.logpmf(y), rtol=1e-7)
    np.testing.assert_allclose(COUNTS.cdf(y, *moments), known.cdf(y), atol=1e-9)
    assert COUNTS.variance(*moments) == pytest.approx(variance)


def test_counts_without_dispersion_are_poisson():
    found = NegativeBinomial().log_density(Y, np.log(2.0), np.array(0.0))
    np.testing.assert_allclose(found, stats.poisson.logpmf(Y, 2), rtol=1e-6)


def test_the_amounts_of_format_3_are_scipys_beta_prime_behind_a_hurdle():
    p, moments = expit(-0.3 + expit(0.5) * (1.1 - 0.2)), (np.array(1.1), np.array(0.8))
    size = beta_prime(0.4, np.exp(1.1) / p, 0.8)
    np.testing.assert_allclose(np.exp(HURDLE.log_density(Y, *moments)), np.r_[1 - p, p * size.pdf(Y[1:])])
    np.testing.assert_allclose(HURDLE.cdf(Y, *moments), 1 - p + p * size.cdf(Y))
    assert HURDLE.variance(*moments) == pytest.approx(p * size.moment(2) - np.exp(2.2))


def test_amounts_are_scipys_beta_prime():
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


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("y", [1.0, 3.0])
def test_the_working_values_have_the_derivatives_of_the_expected_log_density(name, y):
    def exact(mean=0.5, variance=0.2, dispersion=0.7):
        normal = stats.norm(mean + 0.1, variance**0.5)
        return 2 * normal.expect(
            lambda eta: FAMILIES[name].log_density(np.array(y), eta, np.array(dispersion)), lb=-9, ub=9
        )

    likelihood = Quadrature(FAMILIES[name], *np.array([[y], [2], [2], [0.1]]))
    found = likelihood.expected(Marginals(*np.array([[0.5], [0.2], [0]])), np.array([0.7]))
    assert found.value + np.sum((likelihood.parameters / FAMILIES[name].prior_scales) ** 2) / 2 == pytest.approx(
        exact(), abs=1e-4
    )
    by_mean, by_variance = (exact(0.51) - exact(0.49)) / 0.02, (exact(variance=0.21) - exact(variance=0.19)) / 0.02
    by_dispersion = (exact(dispersion=0.707) - exact(dispersion=0.693)) / 0.02
    derivatives = found.precision * (found.response - 0.5), -found.precision / 2, (found.squares - found.freedom) / 2
    np.testing.assert_allclose(np.ravel(derivatives), [by_mean, by_variance, by_dispersion], atol=2e-3)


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


@pytest.mark.parametrize(("dispersion", "power"), [(0.5, 2.0), (0.05, 0.3), (2.0, 7.0)])
def test_a_weighted_amount_is_one_observation_whose_density_integrates_to_one(dispersion, power):
    logs = np.linspace(-40, 40, 20_001)
    ones = np.ones(len(logs))
    likelihood = Quadrature(family := Amounts(np.array([0.4])), np.exp(logs), power * ones, ones, 0 * ones)
    of_logs = likelihood._log_density(family, 0.7 * ones[None], dispersion * ones)[0] + power * logs
    assert integrate.trapezoid(np.exp(of_logs), logs) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("trials", "chance", "dispersion"), [(1, 0.3, 0.5), (12, 0.8, 0.2), (400, 0.02, 1e-3)])
def test_successes_are_scipys_beta_binomial(trials, chance, dispersion):
    known, y = stats.betabinom(trials, chance / dispersion, (1 - chance) / dispersion), np.arange(min(trials, 20) + 1.0)
    family, moments = BetaBinomial().given(np.log(trials))[0], (np.log(chance / (1 - chance)), np.array(dispersion))
    np.testing.assert_allclose(family.log_density(y, *moments), known.logpmf(y), rtol=1e-4)
    np.testing.assert_allclose(family.cdf(y, *moments), known.cdf(y), atol=2e-3)
    np.testing.assert_allclose([family.mean(moments[0]), family.variance(*moments)], known.stats(), rtol=1e-4)


def test_the_predictive_of_successes_has_the_moments_and_quantiles_of_its_samples():
    rng, offset = np.random.default_rng(0), np.log([60.0])
    y = BetaBinomial().given(offset)[0].sample(rng, rng.normal(0.8, 0.4, 400_000), np.array(0.05))
    predictive = predictive_of(BetaBinomial(), np.array([0.8]), np.array([0.16]), np.array([0.05]), offset)
    np.testing.assert_allclose(np.r_[predictive.mean, predictive.std], [y.mean(), y.std()], rtol=0.005)
    found = [predictive.quantile(level)[0] for level in (0.05, 0.5, 0.9)]
    np.testing.assert_allclose(found, np.quantile(y, [0.05, 0.5, 0.9]), atol=1)


def test_the_predictive_of_two_parts_has_the_moments_and_quantiles_of_its_samples():
    rng, family = np.random.default_rng(0), FAMILIES["positive"]
    y = family.sample(rng, rng.normal(2.5, 0.4, 400_000), np.array(0.2)) * (rng.random(400_000) < expit(0.5))
    size = MixedPredictive(family, np.array([2.5]), np.array([0.16]), np.array([0.2]))
    predictive = HurdlePredictive(np.array([0.5]), size)
    np.testing.assert_allclose(np.r_[predictive.mean, predictive.std], [y.mean(), y.std()], rtol=0.01)
    found = [predictive.quantile(level)[0] for level in (0.05, 0.5, 0.9)]
    np.testing.assert_allclose(found, np.quantile(y, [0.05, 0.5, 0.9]), rtol=0.015)
    assert np.exp(predictive.log_density(np.zeros(1))) == pytest.approx(expit(-0.5))


def test_the_softmaxs_bound_lies_just_below_its_expectation_and_the_working_values_have_its_derivatives():
    mean, variance, y = np.array([0.5, -1, 2, 0]), np.array([0.3, 0.8, 0.2, 0.5]), np.array([0.0, 1, 0, 0])
    likelihood = Softmax(Partition(np.zeros(4, int)), np.arange(4), y, np.full(4, 2.0))

    def at(mean, variance):
        return likelihood.expected(Marginals(mean, variance, 0 * mean), np.ones(4))

    eta, found = np.random.default_rng(0).normal(mean, variance**0.5, (400_000, 4)), at(mean, variance)
    assert 0 < 2 * log_softmax(eta, axis=1)[:, 1].mean() - found.value < 0.05
    by_mean = [(at(mean + step, variance).value - found.value) / 1e-6 for step in 1e-6 * np.eye(4)]
    by_variance = [(at(mean, variance + step).value - found.value) / 1e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(found.precision * (found.response - mean), by_mean, atol=1e-4)
    np.testing.assert_allclose(-found.precision / 2, by_variance, atol=1e-4)
    averaged = Categorical.probabilities(mean[:, None], variance[:, None])[:, 0]
    np.testing.assert_allclose(averaged, softmax(eta, axis=1).mean(axis=0), atol=0.015)
