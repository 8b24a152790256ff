"""The conditionals of scales, multipliers and noise, against quadrature of the priors as stated."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp
from tiny_model import N_ROWS, mean, noise_variance, tiny_state

from tlmtl.bayes import priors
from tlmtl.bayes.conditionals.noise import draw_missing_noise, draw_noise, draw_response
from tlmtl.bayes.conditionals.term_scales import draw_scales
from tlmtl.bayes.scales import Multiplier, Scale, draw_multipliers
from tlmtl.core.partition import Partition
from tlmtl.likelihoods import Working

# Positive unknowns are integrated on this grid, which is even in the logarithm.
GRID = np.exp(np.linspace(-12, 6, 721))
COUNT = 1.0 + np.arange(N_ROWS) % 3


def integral(log_density, axis):
    """The logarithm of an integral over `GRID`, up to a constant factor."""
    return logsumexp(np.moveaxis(log_density, axis, -1) + np.log(GRID), axis=-1)


def assert_follows(draws, log_density, grid=GRID, n_batches=40):
    """Each of five quantiles of the density holds its share of the draws, within 4 standard errors by batch means."""
    mass = cumulative_trapezoid(np.exp(log_density - log_density.max()) * grid, np.log(grid), initial=0)
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    below = np.asarray(draws)[:, None] < np.exp(np.interp(levels, mass / mass[-1], np.log(grid)))
    shares = below.reshape(n_batches, -1, len(levels)).mean(axis=1)
    error = shares.std(axis=0, ddof=1) / np.sqrt(n_batches)
    assert error.max() < 0.025, "the draws mix too slowly to tell"
    np.testing.assert_array_less(np.abs(shares.mean(axis=0) - levels), 4 * error)


def chain(step, read, length=4000):
    rng, draws = np.random.default_rng(0), []
    for _ in range(100 + length):
        step(rng)
        draws.append(read())
    return np.array(draws[100:])


def log_normal(squares, count, variance):
    """The log density of so many normal values, with this sum of squares."""
    return -(squares / variance + count * np.log(variance)) / 2


@pytest.fixture
def other_units(monkeypatch):
    """Makes other units common, and gives the log prior of a multiplier on the grid, for a shape ν."""
    for name, value in {"ODDS": 0.2, "SHAPE": 0.8, "RATE": 20.0}.items():
        monkeypatch.setattr(priors, f"OTHER_UNITS_{name}", value)
    other = np.log(0.2) + stats.gamma.logpdf(GRID, 0.8, scale=1 / 20)
    return lambda shape: np.logaddexp(stats.gamma.logpdf(GRID, shape, scale=1 / shape), other)


def test_a_scale_with_a_half_normal_prior():
    values, scale = np.array([[0.3, 2.0], [-1.0, 1.5], [0.1, -1.0]]), Scale(np.ones(2), np.array([0.6, 1.0]))
    draws = chain(lambda rng: scale.draw(rng, values**2), lambda: scale.values, 12_000)
    for own, squares, width in zip(draws.T, (values**2).sum(axis=0), (0.6, 1.0), strict=True):
        assert_follows(own, stats.halfnorm.logpdf(GRID, scale=width) + log_normal(squares, 3, GRID**2))


def test_half_cauchy_scales_and_what_they_have_in_common():
    values, top = np.array([[0.03, 0.9], [-0.1, 0.5], [0.05, -0.2]]), np.array([0.5, 2.0])
    scale = Scale(np.ones(2), np.ones(2), top)
    draws = chain(lambda rng: scale.draw(rng, values**2), lambda: [scale.common, *scale.values], 12_000)
    first, second = (
        stats.halfcauchy.logpdf(GRID, scale=its * GRID[:, None]) + log_normal(squares, 3, GRID**2)
        for its, squares in zip(top, (values**2).sum(axis=0), strict=True)
    )  # by a and s
    prior = stats.chi.logpdf(GRID, priors.SPARSITY)
    assert_follows(draws[:, 0], prior + integral(first, 1) + integral(second, 1))
    assert_follows(draws[:, 1], integral((prior + integral(second, 1))[:, None] + first, 0))
    assert_follows(draws[:, 2], integral((prior + integral(first, 1))[:, None] + second, 0))


@pytest.mark.parametrize(("count", "squares"), [(1, 0.2), (3, 14.0), (6, 200.0)])
def test_a_multiplier_given_its_shape(other_units, count, squares):
    halves = (np.full((20_000, 1), value / 2) for value in (count, squares))
    draws = draw_multipliers(np.random.default_rng(0), np.array([4.0]), *halves)[1]
    assert_follows(draws[:, 0], other_units(4.0) + log_normal(squares, count, 1 / GRID))


def test_a_key_far_from_the_others_is_found_to_be_in_other_units():
    half_squares = np.repeat([[15.0, 15e12, 15e-12]], 2000, axis=0)
    draws = draw_multipliers(np.random.default_rng(0), np.array([50.0]), np.full((2000, 3), 15.0), half_squares)[1]
    np.testing.assert_allclose(draws.mean(axis=0), [1, 1e-12, 1e12], rtol=0.05)


def test_multipliers_by_part_and_block_and_their_shape(other_units):
    part, block, counts = np.array([0, 1, 1, 2, 3, 3]), np.array([0, 1, 0]), np.array([3.0, 1, 4, 6, 2, 2])
    squares = counts[:, None] * np.random.default_rng(1).lognormal(0, 1, (6, 3))
    one = Multiplier((0,), Partition(part), block, np.ones((4, 2)), (1.0, 30.0))
    draws = chain(
        lambda rng: one.draw(rng, squares * one.values[part][:, block], counts),
        lambda: [one.shape, one.values[1, 0]],
        8000,
    )
    shapes, joint = np.geomspace(1, 30, 100), {}
    for key in np.ndindex(4, 2):
        rows, columns = part == key[0], block == key[1]
        data = log_normal(squares[rows][:, columns].sum(), counts[rows].sum() * columns.sum(), 1 / GRID)
        joint[key] = other_units(shapes[:, None]) + data
    evidence = sum(integral(density, 1) for density in joint.values())
    assert_follows(draws[:, 0], evidence - np.log(shapes), shapes)
    assert_follows(draws[:, 1], logsumexp(joint[1, 0] + (evidence - integral(joint[1, 0], 1))[:, None], axis=0))


def test_a_terms_size_and_scale_move_together():
    """The step keeps the direction v of a term's J values. In polar coordinates t v, the density gains |t|^(J − 1)."""
    state = tiny_state()
    term = state.own[1]
    term.scale = Scale(np.ones(1), np.array([0.8]))
    state.own, state.functions, state.effects, state.own_loadings, state.visits = [term], [], [], [], []
    for factor in state.factors:  # so that the constant has no effect
        factor.mean, factor.deviations.values = 0 * factor.mean, 0 * factor.deviations.values
    direction = term.values[:, 0] / np.linalg.norm(term.values)
    column = direction[term.partition.index]
    state.response, state.precision = state.response + column, state.precision / 4
    state.refresh()
    draws = chain(lambda rng: draw_scales(state, rng), lambda: [np.linalg.norm(term.values), term.scale.values[0]])
    errors = state.response - state.level - np.multiply.outer([GRID, -GRID], column)
    by_size = logsumexp(-(errors**2) @ state.precision / 2, axis=0) + (len(direction) - 1) * np.log(GRID)
    joint = by_size[:, None] + log_normal(GRID[:, None] ** 2, len(direction), GRID**2)
    joint += stats.halfnorm.logpdf(GRID, scale=0.8)
    assert_follows(draws[:, 0], integral(joint, 1))
    assert_follows(draws[:, 1], integral(joint, 0))


def noisy_state():
    state = tiny_state(count=COUNT)
    state.residual = np.random.default_rng(1).normal(size=N_ROWS) * (1 + state.design.tasks.index % 3)
    return state


def test_the_noise_and_a_tasks_multiplier(other_units):
    state = noisy_state()
    design, one = state.design, state.noise.multipliers[-1]
    one.shape, one.limits, state.noise.multipliers = 3.0, (3.0, 3.0), [one]
    inflation = 1 + np.isnan(design.rows.inputs[design.rows.record]) @ state.missing_noise
    squares = state.weight * design.rows.weight * state.residual**2 / inflation
    joint = [  # by σ and the multiplier
        other_units(3.0) + log_normal(squares[rows].sum(), COUNT[rows].sum(), GRID[:, None] ** 2 / GRID)
        for rows in design.tasks.index == np.arange(len(design.tasks))[:, None]
    ]
    by_noise = stats.halfnorm.logpdf(GRID, scale=state.noise.width[0]) + sum(integral(task, 1) for task in joint)
    draws = chain(lambda rng: draw_noise(state, rng), lambda: [state.noise.values[0], one.values[2, 0]], 8000)
    assert_follows(draws[:, 0], by_noise)
    assert_follows(draws[:, 1], integral(joint[2] + (by_noise - integral(joint[2], 1))[:, None], 0))


def test_the_noise_is_no_less_than_the_rounding_of_the_targets():
    state = noisy_state()
    state.residual, state.resolution, state.noise.multipliers = 0 * state.residual, np.full(8, 0.02), []
    draws = chain(lambda rng: draw_noise(state, rng), lambda: state.noise.values[0])
    prior = stats.halfnorm.logpdf(GRID, scale=state.noise.width[0])
    assert_follows(draws, prior + log_normal(8 * 0.02, COUNT.sum(), GRID**2))


def test_the_noise_of_missing_values():
    state = noisy_state()
    rows, state.missing_noise, state.residual = state.design.rows, np.zeros(3), 2 * state.residual
    squares, grid = COUNT * state.weight * state.residual**2 / noise_variance(state), GRID[::2]
    prior = stats.lognorm.logpdf(grid, priors.MISSING_NOISE[1], scale=priors.MISSING_NOISE[0])
    joint = prior[:, None] + prior
    for lacks, square, count in zip(np.isnan(rows.inputs[rows.record]), squares, COUNT, strict=True):
        joint += log_normal(square, count, 1 + lacks[0] * grid[:, None] + lacks[1] * grid)
    state.missing_noise = np.array([1.0, 1.0, 0.0])
    draws = chain(lambda rng: draw_missing_noise(state, rng), lambda: state.missing_noise, 12_000)
    assert_follows(draws[:, 0], logsumexp(joint + np.log(grid), axis=1), grid)
    assert_follows(draws[:, 1], logsumexp(joint.T + np.log(grid), axis=1), grid)
    assert not draws[:, 2].any()


def test_the_likelihood_is_given_the_mean_and_variance_and_sets_the_response_and_precision():
    state, working = (
        tiny_state(count=COUNT),
        Working(np.linspace(-1, 1, N_ROWS), *np.linspace([0.1, 1], [2, 3], N_ROWS).T),
    )

    class Fixed:
        count = state.design.count

        def draw(self, rng, *moments):
            np.testing.assert_allclose(moments, [mean(state), noise_variance(state)])
            return working

    state.likelihood = Fixed()
    draw_response(state, np.random.default_rng(0))
    np.testing.assert_allclose(state.residual, working.response - mean(state))
    np.testing.assert_allclose([state.precision, state.weight], working[1:])
