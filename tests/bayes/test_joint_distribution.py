"""The whole sweep, by the joint-distribution test of Geweke (2004), "Getting it right".

Draw the unknowns from the prior. Then draw y given them, and sweep, in turns. If every conditional is right, the
unknowns and y keep their joint distribution, under which each statistic here has mean 0. Short independent chains take
the place of one long one, so the standard errors are exact however slowly the sampler mixes.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf, gammainc, ndtr, stdtr
from tiny_model import add_time, all_terms, mean, noise_variance, parts, prior_scale, put, tiny_state

from tlmtl.bayes import priors, sweep
from tlmtl.bayes.chain import CORRELATION
from tlmtl.bayes.conditionals import dispersion, labels, leading, noise, shared
from tlmtl.core import marginal
from tlmtl.likelihoods import Amounts, NegativeBinomial, Normal, Ordered, PolyaGamma, amounts, counts, normal, ordered

# Priors under which every term is about as large as the noise, and other units are common.
TAME = {
    "LEVEL": 0.7,
    "FACTOR_MEAN": 0.7,
    "MISSING_NOISE": (1.0, 0.8),
    "SPARSITY": 3.0,
    "OTHER_UNITS_ODDS": 0.15,
    "OTHER_UNITS_SHAPE": 3.0,
    "OTHER_UNITS_RATE": 12.0,
}
TOP, FACTOR_SCALE, NOISE_SCALE, SHAPE_LIMITS, DEGREES = 0.1, 0.5, 1.2, (2.0, 20.0), 5.0
LENGTH, LIMIT = 10, 4.2  # of a chain; and of |z|, which all statistics of a right sampler keep about 99 times in 100


@pytest.fixture(autouse=True)
def tame_priors(monkeypatch):
    for module in (priors, labels, leading, noise, shared):
        for name in TAME.keys() & vars(module).keys():
            monkeypatch.setattr(module, name, TAME[name])
    monkeypatch.setattr(normal, "DEGREES", DEGREES)
    monkeypatch.setattr(normal, "GROSS_LOG_ODDS", -np.inf)
    monkeypatch.setattr(shared, "TOLERANCE", 1e-4)
    monkeypatch.setattr(leading, "MOST_LEADING", 4)


def draw_scale(rng, scale, width):
    """`width` is that of the half-normal prior of a scale that has no top."""
    size, odds = len(scale.values), priors.OTHER_UNITS_ODDS
    if scale.top is None:
        scale.width = np.full(size, width)
    else:  # a half-Cauchy is a half-normal whose width is a over a half-normal
        scale.top, scale.common = TOP * np.linspace(1, 2, size), np.sqrt(rng.chisquare(priors.SPARSITY))
        scale.width = scale.top * scale.common / np.abs(rng.normal(size=size))
    scale.values = scale.width * np.abs(rng.normal(size=size))
    for one in scale.multipliers:
        one.limits, one.shape, size = SHAPE_LIMITS, np.exp(rng.uniform(*np.log(SHAPE_LIMITS))), one.values.shape
        other = rng.gamma(priors.OTHER_UNITS_SHAPE, 1 / priors.OTHER_UNITS_RATE, size)
        one.values = np.where(rng.random(size) < odds / (1 + odds), other, rng.gamma(one.shape, 1 / one.shape, size))


def draw_prior(rng, state):
    state.level = rng.normal(0, priors.LEVEL)
    for factor in state.factors:
        factor.mean = rng.normal(0, priors.FACTOR_MEAN, state.rank)
    for term in all_terms(state):
        draw_scale(rng, term.scale, FACTOR_SCALE)
        put(term, prior_scale(state.design, term.columns, term.scale) * rng.normal(size=term.coefficients.shape))
    draw_scale(rng, state.noise, NOISE_SCALE)
    state.missing_noise = np.r_[priors.MISSING_NOISE[0] * rng.lognormal(0, priors.MISSING_NOISE[1], 2), 0]


def draw_data(rng, state):
    errors = np.sqrt(noise_variance(state)) * rng.standard_t(DEGREES, len(state.design))
    state.response = state.level + parts(state).sum(axis=0) + errors
    state.likelihood = Normal(state.response, state.design.count)
    state.refresh()


def size_rank(scores):
    """P(|Z| < |score|) for a standard normal Z."""
    return erf(np.abs(scores) / np.sqrt(2))


def scale_ranks(name, scale):
    yield f"{name}: s", size_rank(scale.values / scale.width)
    if scale.top is not None:
        yield f"{name}: width", size_rank(scale.common * scale.top / scale.width)
        yield f"{name}: a", gammainc(priors.SPARSITY / 2, scale.common**2 / 2)
    for one in scale.multipliers:
        other = priors.OTHER_UNITS_ODDS * gammainc(priors.OTHER_UNITS_SHAPE, priors.OTHER_UNITS_RATE * one.values)
        rank = (gammainc(one.shape, one.shape * one.values) + other) / (1 + priors.OTHER_UNITS_ODDS)
        yield f"{name}: multipliers {one.columns}", rank
        yield f"{name}: spread of multipliers {one.columns}", np.abs(2 * rank - 1)
        yield (
            f"{name}: ν {one.columns}",
            np.log(one.shape / SHAPE_LIMITS[0]) / np.log(SHAPE_LIMITS[1] / SHAPE_LIMITS[0]),
        )


def mean_ranks(state):
    """Named values of mean ½. Most are an unknown's rank in its prior, given those above it in the hierarchy."""
    yield "level", size_rank(state.level / priors.LEVEL)
    for mode, factor in enumerate(state.factors):
        yield f"μ {mode}", size_rank(factor.mean / priors.FACTOR_MEAN)
        yield f"μ {mode} by deviations", ndtr(factor.mean * factor.deviations.values.mean(axis=0) * 10)
    for term in all_terms(state):
        name = f"{term.name} {term.columns}"
        yield name, size_rank(term.coefficients / prior_scale(state.design, term.columns, term.scale))
        yield from scale_ranks(name, term.scale)


def ranks(state):
    yield from mean_ranks(state)
    yield from scale_ranks("noise", state.noise)
    scores = np.log(state.missing_noise[:2] / priors.MISSING_NOISE[0]) / priors.MISSING_NOISE[1]
    yield from [("h", ndtr(scores)), ("spread of h", size_rank(scores))]
    added, spread = parts(state), np.sqrt(noise_variance(state))
    errors = (state.response - state.level - added.sum(axis=0)) / spread
    yield "errors", 2 * stdtr(DEGREES, np.abs(errors)) - 1
    for term, part in zip(state.terms, added / spread, strict=True):
        yield f"errors by {term.name} {term.columns}", ndtr(errors @ part / np.linalg.norm(part))


def failures(n_chains, seed=0, model=None, correlation=0.0):
    """The statistics whose means are beyond chance, with their z."""
    rng, state, means = np.random.default_rng(seed), tiny_state(), []
    state = add_time(state) if isinstance(model, Timed) else state
    state.correlation = correlation
    prior, data, statistics = (
        (model.draw_prior, model.draw_data, model.ranks) if model else (draw_prior, draw_data, ranks)
    )
    for _ in range(n_chains):
        prior(rng, state)
        chain = []
        for _ in range(LENGTH):
            data(rng, state)
            sweep.sweep(state, rng)
            names, values = zip(*statistics(state), strict=True)
            chain.append([np.mean(value) - 0.5 for value in values])
        means.append(np.mean(chain, axis=0))
    z = np.mean(means, axis=0) / np.std(means, axis=0, ddof=1) * np.sqrt(n_chains)
    return {name: round(float(one), 1) for name, one in zip(names, z, strict=True) if not abs(one) < LIMIT}


@pytest.mark.parametrize("correlation", [0.0, CORRELATION])
def test_a_sweep_keeps_the_joint_distribution(correlation):
    assert not failures(150, correlation=correlation)


def test_it_fails_if_the_noise_ignores_the_likelihoods_weights(monkeypatch):
    monkeypatch.setattr(noise, "_scores", lambda state: state.residual**2 / state.dispersion())
    assert "errors" in failures(25)


def test_it_fails_if_a_factor_is_drawn_with_the_own_terms_left_in_the_noise(monkeypatch):
    draw_factor, whitened = labels.draw_factor, labels.TaskRows.whitened

    def broken(factor, rng, partition, z, target, rows, *more):
        draw_factor(factor, rng, partition, z, target, marginal.Weighted(), *more)

    def only_weighted(state, latent, terms, rows):
        return whitened(state, latent, terms, marginal.Weighted(state.precision))

    monkeypatch.setattr(labels, "draw_factor", broken)  # the labels' terms
    monkeypatch.setattr(labels.TaskRows, "whitened", only_weighted)  # and the tasks'
    assert any(name.startswith(("factor", "μ")) for name in failures(25))


def test_it_fails_if_the_leading_block_has_too_narrow_a_prior(monkeypatch):
    def broken(rng, design, target, scale):
        return marginal.regression_draw(rng, design, target, 0.6 * scale)

    monkeypatch.setattr(leading, "regression_draw", broken)
    assert "level" in failures(25)


class Logistic:
    """The model with a logistic family, whose parameters have normal priors of these scales."""

    def __init__(self, family, scales):
        self.family, self.scales = family, np.array(scales)

    def draw_prior(self, rng, state):
        draw_prior(rng, state)
        while self is LOGISTIC["positive with zeros"] and np.abs(mean(state)).max() > 500:  # y would overflow
            draw_prior(rng, state)
        family = replace(self.family, parameters=self.scales * rng.normal(size=len(self.scales)))
        state.likelihood = PolyaGamma(family, None, state.design.count, np.linspace(-1, 1, len(state.design)))
        state.missing_noise = np.zeros(3)
        state.noise.values = np.abs(rng.normal(0, priors.NOISE_SCALE, 1)) if family.learns_dispersion else np.ones(1)
        for one in state.noise.multipliers:
            one.shape = np.exp(rng.uniform(*np.log(SHAPE_LIMITS)))
            one.values = np.exp(rng.normal(0, family.dispersion_varies * one.shape**-0.5, one.values.shape))

    def draw_data(self, rng, state):
        likelihood = state.likelihood
        if self is LOGISTIC["positive"]:  # y in other units has the same likelihood, and cannot overflow
            likelihood.offset = -mean(state)
        likelihood.y = likelihood.family.sample(rng, likelihood.offset + mean(state), noise_variance(state))
        state.refresh()

    def ranks(self, state):
        yield from mean_ranks(state)
        likelihood, family = state.likelihood, state.likelihood.family
        for index, score in enumerate(family.parameters / self.scales):
            yield from [(f"parameter {index}", ndtr(score)), (f"spread of parameter {index}", size_rank(score))]
        if family.learns_dispersion:
            yield "dispersion", size_rank(state.noise.values / priors.NOISE_SCALE)
        for one in state.noise.multipliers * family.dispersion_varies:
            yield f"dispersion {one.columns}", size_rank(np.log(one.values) * one.shape**0.5)
            yield f"ν {one.columns}", np.log(one.shape / SHAPE_LIMITS[0]) / np.log(SHAPE_LIMITS[1] / SHAPE_LIMITS[0])
        # The y that the sweep saw is as likely, given its result, as one drawn from that.
        moments = likelihood.offset + mean(state), noise_variance(state)
        other = family.sample(np.random.default_rng(state.n_sweeps), *moments)
        yield "y", ndtr(family.log_density(likelihood.y, *moments) - family.log_density(other, *moments))


class Timed:
    """The normal model with terms of time, and a walk."""

    draw_data = staticmethod(draw_data)

    def draw_prior(self, rng, state):
        draw_prior(rng, state)
        (walk,) = state.walks
        draw_scale(rng, walk.scale, FACTOR_SCALE)
        walk.timescale = np.exp(rng.uniform(*self._limits(state)))
        walk.values = self._root(state) @ rng.normal(size=walk.values.shape)

    def ranks(self, state):
        (walk,), (least, most) = state.walks, self._limits(state)
        yield from ranks(state)
        yield from scale_ranks("walk", walk.scale)
        yield "timescale", (np.log(walk.timescale) - least) / (most - least)
        yield "walk", size_rank(np.linalg.solve(self._root(state), walk.values))

    def _limits(self, state):
        return np.log(np.array(priors.TIMESCALE_LIMITS) * [1, state.series.basis.span])

    def _root(self, state):
        (walk,), design = state.walks, state.design
        task, record = (partition.index[walk.partition.first] for partition in (design.tasks, design.records))
        steps = state.series.basis.steps(design.rows.inputs)[record]
        scale = (prior_scale(design, design.modes, walk.scale)[:, 0] * state.series.unit)[task]
        correlation = np.exp(-np.abs(steps[:, None] - steps) / walk.timescale) * (task[:, None] == task)
        return np.linalg.cholesky(correlation * scale**2 * walk.timescale / 2)


@pytest.mark.parametrize("correlation", [0.0, CORRELATION])
def test_a_sweep_keeps_the_joint_distribution_with_time(correlation, monkeypatch):
    monkeypatch.setattr(priors, "LEAST_SERIES_NOISE", 0.0)
    assert not failures(80, model=Timed(), correlation=correlation)


LOGISTIC = {
    "count": Logistic(NegativeBinomial(), []),
    "positive": Logistic(Amounts(), amounts._PRIOR_SCALES[:1]),
    "positive with zeros": Logistic(Amounts(), amounts._PRIOR_SCALES),
    "binary": Logistic(Ordered(), []),
    "ordered": Logistic(Ordered(), [ordered._GAP_SCALE] * 2),
}


@pytest.fixture
def tame_dispersion(monkeypatch):
    monkeypatch.setattr(priors, "DISPERSION_SHAPE_LIMITS", SHAPE_LIMITS)
    monkeypatch.setattr(priors, "NOISE_SCALE", 0.6)
    monkeypatch.setattr(counts, "LARGEST_ODDS", 1e9)  # the cap is an approximation, with a test of its own


@pytest.mark.parametrize("name", LOGISTIC)
def test_a_sweep_keeps_the_joint_distribution_of_each_logistic_family(name, tame_dispersion):
    assert not failures(60, model=LOGISTIC[name])


@pytest.mark.xfail(reason="the check has too little power on some random streams")
def test_it_fails_if_the_dispersion_is_not_drawn_from_its_conditional(monkeypatch, tame_dispersion):
    monkeypatch.setattr(dispersion, "slice_draw", lambda rng, log_density, now, narrowest: now + 0.2)
    assert "dispersion" in failures(20, model=LOGISTIC["count"])
