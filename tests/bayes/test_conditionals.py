"""Each conditional of the sampler against the same thing computed with dense matrices, or by quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from bayes_cases import observations
from tlmtl.bayes.factors import Factor, LabelSums, draw_factor
from tlmtl.bayes.latent import Features, Marginal, draw_shared
from tlmtl.bayes.noise import Multiplier
from tlmtl.bayes.offsets import Effect, Offsets
from tlmtl.bayes.variates import gaussian, rescaling, spread_of

from tlmtl.bayes.design import Design
from tlmtl.bayes.warp import filled

RANK = 2
LAYOUTS = {
    "few tasks, groups": {"n_rows": 60, "n_inputs": 20, "shape": (3, 2), "n_groups": 4},
    "many tasks": {"n_rows": 40, "n_inputs": 15, "shape": (9, 8)},
    "common patterns": {"n_rows": 160, "n_inputs": 200, "shape": (2, 1), "n_groups": 5, "weighted": False},
}


def dense_problem(layout):
    """The sampler's sums, beside y = Z vec(v) + noise written out row by row."""
    rng = np.random.default_rng(0)
    design = Design(observations(rng, **LAYOUTS[layout]))
    factors = [rng.normal(size=(size, RANK)) for size in design.shape]
    table, tau = design.table(factors), rng.uniform(0.5, 2, design.n_tasks)
    precision, n = design.weight * tau[design.task], design.n_records
    loadings = factors[0][design.codes[:, 0]] * factors[1][design.codes[:, 1]]
    Z = (np.eye(n)[design.record][:, :, None] * loadings[:, None, :]).reshape(len(design.y), -1)
    of_record, of_group = np.array([0.3, 0.8]), np.array([0.5, 0.2]) * (design.groups is not None)
    same_group = 0 * np.eye(n) if design.groups is None else design.group_labels[:, None] == design.group_labels
    priors = np.kron(np.eye(n), np.diag(of_record)), np.kron(same_group, np.diag(of_group))
    inverse = np.linalg.inv(np.diag(1 / precision) + Z @ sum(priors) @ Z.T)
    marginal = Marginal(design.curvature(table, tau), of_record, of_group)
    pull = design.by_record(precision * design.y) @ table
    return SimpleNamespace(**locals())


@pytest.fixture(params=LAYOUTS)
def problem(request):
    return dense_problem(request.param)


def assert_moments(draws, mean, covariance, tolerance):
    """In the coordinates where the claimed distribution is standard normal."""
    scores = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), (draws - mean).T, lower=True)
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=tolerance)
    np.testing.assert_allclose(np.cov(scores), np.eye(len(mean)), atol=1.5 * tolerance)


def test_the_layouts_reach_every_path():
    designs = [dense_problem(layout).design for layout in LAYOUTS]
    assert [design.few_tasks for design in designs] == [True, False, True]
    assert [bool(design.common) for design in designs] == [False, False, True]


def test_integrating_out_records_and_groups(problem):
    p = problem
    values, curvature = p.rng.normal(size=(p.n, RANK)), p.Z.T @ p.inverse @ p.Z
    np.testing.assert_allclose(p.marginal.pull(p.pull).ravel(), p.Z.T @ p.inverse @ p.design.y, atol=1e-10)
    np.testing.assert_allclose(p.marginal.product(values).ravel(), curvature @ values.ravel(), atol=1e-10)
    columns = (values[:, :, None] * np.eye(RANK)).reshape(-1, RANK)
    np.testing.assert_allclose(p.marginal.between_columns(values), columns.T @ curvature @ columns, atol=1e-9)


def test_means_of_record_and_group_effects(problem):
    p = problem
    by_record, by_group = p.marginal.effects(p.pull)
    found = by_record, p.marginal.at_records(by_group) + 0 * by_record
    for effect, prior in zip(found, p.priors, strict=True):
        np.testing.assert_allclose(effect.ravel(), prior @ p.Z.T @ p.inverse @ p.design.y, atol=1e-10)


def test_joint_draw_of_the_shared_factor_and_the_effects():
    p = dense_problem("few tasks, groups")
    design, rng, spread = p.design, p.rng, np.array([0.7, 0.2])
    phi = rng.normal(size=(p.n, 3))
    features, curvature = Features(phi, np.ones(p.n), design.groups), design.curvature(p.table, p.tau)
    draws, state = [], (np.zeros((3, RANK)), np.zeros((p.n, RANK)))
    for _ in range(1200):
        noise = design.by_record(np.sqrt(p.precision) * rng.normal(size=len(design.y))) @ p.table
        pull, by_record, by_group = p.marginal.perturbed(rng, p.pull + noise)
        state = draw_shared(rng, features, p.marginal, pull, spread, state, 0.1)
        more = p.marginal.effects(pull - curvature @ state[1])
        draws.append(np.r_[state[0].ravel(), (by_record + more[0])[0], p.marginal.at_records(by_group + more[1])[0]])
    np.testing.assert_allclose(state[1], phi @ state[0], atol=1e-9)

    prior = scipy.linalg.block_diag(np.diag(np.tile(spread**2, 3)), *p.priors)
    rows = np.hstack([p.Z @ np.kron(phi, np.eye(RANK)), p.Z, p.Z])
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + np.diag(1 / p.precision))
    watched = np.r_[:8, 6 + p.n * RANK : 8 + p.n * RANK]
    covariance = (prior - gain @ rows @ prior)[np.ix_(watched, watched)]
    assert_moments(np.array(draws), (gain @ design.y)[watched], covariance, 0.11)


@pytest.mark.parametrize("mode", [0, 1])
def test_each_labels_regression(problem, mode):
    p, design = problem, problem.design
    latent = p.rng.normal(size=(p.n, RANK))
    grams, pulls = LabelSums(design, latent, p.tau, p.precision * design.y).of(p.factors, mode)
    z = latent[design.record] * p.factors[1 - mode][design.codes[:, 1 - mode]]
    for label in range(design.shape[mode]):
        weight = p.precision * (design.codes[:, mode] == label)
        np.testing.assert_allclose(grams[label], z.T @ (weight[:, None] * z), atol=1e-10)
        np.testing.assert_allclose(pulls[label], z.T @ (weight * design.y), atol=1e-10)
    np.testing.assert_allclose(design.fitted(latent, p.table), p.Z @ latent.ravel(), atol=1e-12)


def test_gaussian_draws():
    precision, pull = np.array([[2.0, 1.2], [1.2, 1.0]]), np.array([1.0, -2.0])
    draws = gaussian(np.random.default_rng(0), np.tile(precision, (20_000, 1, 1)), np.tile(pull, (20_000, 1)))
    assert_moments(draws, np.linalg.solve(precision, pull), np.linalg.inv(precision), 0.03)


def mean_by_quadrature(grid, log_density):
    values = np.array([log_density(point) for point in grid])
    return np.average(grid, weights=np.exp(values - values.max()))


def test_a_columns_spread_under_both_moves():
    """y = v + noise of variance 1, with v ~ N(0, s²) and s ~ half-N(0, 0.8²)."""
    rng, y = np.random.default_rng(0), np.array([[1.5], [-2.0], [0.3], [2.4]])
    spread, draws = np.ones(1), []
    for _ in range(4000):
        shrink = spread**2 / (1 + spread**2)
        values = shrink * y + np.sqrt(shrink) * rng.normal(size=y.shape)
        multiplier, spread = rescaling(rng, values.T @ values, (values * y).sum(axis=0), spread, 0.8)
        spread = spread_of(rng, values * multiplier, spread, 0.8)
        draws.append(spread[0])
    exact = mean_by_quadrature(
        np.linspace(0.005, 5, 500), lambda s: scipy.stats.norm.logpdf(y, 0, np.hypot(1, s)).sum() - s**2 / 1.28
    )
    assert np.mean(draws) == pytest.approx(exact, rel=0.04)


def test_a_factors_rows_mean_and_spread():
    rng, estimates, weight = np.random.default_rng(0), np.array([2.0, 0.5, 1.0, -0.5]), np.array([4.0, 1.0, 9.0, 2.0])
    factor, draws = Factor.fresh(rng, 4, 1), []
    for _ in range(3000):
        factor = draw_factor(rng, factor, weight[:, None, None], (weight * estimates)[:, None])
        draws.append([factor.spread[0], factor.mean[0], factor.rows[1, 0]])
    grid, exact = np.linspace(0.005, 5, 400), []
    for spread in grid:
        prior = 1 + spread**2 * np.eye(4)
        covariance = prior + np.diag(1 / weight)
        alpha = np.linalg.solve(covariance, estimates)
        density = scipy.stats.multivariate_normal.pdf(estimates, cov=covariance) * np.exp(-(spread**2) / 2)
        exact.append([density, spread, alpha.sum(), (prior @ alpha)[1]])
    exact = np.array(exact)
    np.testing.assert_allclose(np.mean(draws, axis=0), np.average(exact[:, 1:], 0, exact[:, 0]), atol=0.05)


def test_an_effects_spread():
    rng, index = np.random.default_rng(0), np.repeat(np.arange(6), 3)
    y, precision = np.linspace(-4, 4, 6)[index] + rng.normal(size=18), rng.uniform(0.5, 2, 18)
    effect, residual, draws = Effect((0,), np.arange(6)[:, None], index, np.zeros(6)), y, []
    for _ in range(4000):
        residual = effect.draw(rng, precision, residual)
        draws.append(effect.spread)

    def log_density(spread):
        covariance = np.diag(1 / precision) + spread**2 * (index[:, None] == index)
        prior = scipy.stats.cauchy.logpdf(spread, 0, 0.5) - np.log(spread) - 0.004 / spread
        return scipy.stats.multivariate_normal.logpdf(y, cov=covariance) + prior

    assert np.mean(draws) == pytest.approx(mean_by_quadrature(np.linspace(0.005, 12, 600), log_density), rel=0.03)


def test_all_intercepts_together_at_fixed_spreads(monkeypatch):
    monkeypatch.setattr("tlmtl.bayes.offsets.positive_walk", lambda rng, value, log_density: 0.6)
    p = dense_problem("few tasks, groups")
    design, offsets = p.design, Offsets(p.design, p.design.y)
    assert offsets.of_tasks is not None
    assert offsets.of_records
    residual, draws = design.y - offsets.task_values()[design.task], []
    for _ in range(3000):
        residual = offsets.draw(p.rng, p.precision, residual)
        draws.append(np.r_[offsets.level, np.concatenate([effect.values for effect in offsets.by_task])])
    indices = [effect.index[design.task] for effect in offsets.by_task] + [e.index for e in offsets.of_records]
    rows = np.hstack([np.ones((len(design.y), 1)), *(np.eye(index.max() + 1)[index] for index in indices)])
    prior = np.diag(np.r_[0, np.full(rows.shape[1] - 1, 0.6**-2)])
    covariance, size = np.linalg.inv(rows.T @ (p.precision[:, None] * rows) + prior), len(draws[0])
    mean = covariance @ rows.T @ (p.precision * design.y)
    assert_moments(np.array(draws[20:]), mean[:size], covariance[:size, :size], 0.13)


def test_noise_factors_and_their_shape():
    rng, counts, squares = np.random.default_rng(0), np.array([6, 20, 3]), np.array([1.0, 60.0, 2.0])
    multiplier, draws = Multiplier((0,), np.arange(3)[:, None], np.arange(3), np.ones(3)), []
    for _ in range(5000):
        multiplier.draw(rng, counts, squares * multiplier.values)
        draws.append(multiplier.values)
    shapes, factors = np.geomspace(0.02, 1e4, 150)[:, None, None], np.linspace(0.002, 30, 6000)[:, None]
    joint = scipy.stats.gamma.pdf(factors, shapes, scale=1 / shapes) * factors ** (counts / 2)
    joint = joint * np.exp(-factors * squares / 2)
    weight = joint.sum(axis=1).prod(axis=1) * (shapes**-0.5 * np.exp(-0.3 / shapes)).ravel()
    exact = np.average((joint * factors).sum(axis=1) / joint.sum(axis=1), 0, weight)
    np.testing.assert_allclose(np.mean(draws, axis=0), exact, rtol=0.05)


def test_holes_get_their_conditional_mean():
    rng = np.random.default_rng(0)
    root, values = rng.normal(size=(5, 5)), rng.normal(size=(30, 5))
    covariance, values[rng.random(values.shape) < 0.4] = root @ root.T + np.eye(5), np.nan
    for row, found in zip(values, filled(values, np.linalg.inv(covariance)), strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(found, covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], row[seen]))
