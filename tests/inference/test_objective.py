"""The evidence lower bound, against a dense computation, and the sweeps that raise it."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats
from small_fits import own_design, small_state, walk_covariance

from tlmtl.inference.ascent import ascent
from tlmtl.inference.cp_sweep import CPSweep
from tlmtl.likelihoods import Amounts, NegativeBinomial, Ordered, normal
from tlmtl.model import priors


@pytest.fixture
def exactly_normal(monkeypatch):
    monkeypatch.setattr(normal, "DEGREES", 1e9)
    monkeypatch.setattr(normal, "GROSS_LOG_ODDS", -1e9)


def divergence(mean, covariance, prior):
    """Of N(mean, covariance) from N(0, prior)."""
    inside = np.linalg.solve(prior, covariance + np.outer(mean, mean))
    return (np.trace(inside) - len(mean) + np.linalg.slogdet(prior)[1] - np.linalg.slogdet(covariance)[1]) / 2


def log_priors(variances):
    """Of the logarithms, from SciPy's gamma densities, less their largest values."""

    def of_logs(logs, shape, mean):
        density = stats.gamma(shape, scale=mean / shape).logpdf
        return np.sum(density(np.exp(logs)) + logs - density(mean) - np.log(mean))

    of_base = (
        of_logs(variances.base.logs, variances.prior_df / 2, variances.global_scale) if variances.is_learned else 0
    )
    return of_base + sum(of_logs(-one.logs, one.shape / 2, 1) for one in variances.multipliers.values())


def cp_moments(state):
    """The CP term's mean (m,) and second moment (m, m), where the two rows are of one task."""
    components, codes, m = state.components, state.design.rows.codes, len(state.design)
    constant, phi = components.effects[0], components.features.matrix
    regressors = np.c_[np.ones(m), phi]
    mean, variance = np.r_[constant.mean, components.mean[:, 1:]], np.r_[constant.variance, components.variance[:, 1:]]
    u, second = 1, 1
    for mode, factor in components.loadings.factors.items():
        rows = factor.mean[codes[:, mode]]
        u, second = u * rows, second * (rows[:, :, None] * rows[:, None] + factor.covariance[codes[:, mode]])
    values = regressors @ mean
    moment = np.einsum("ikl,ik,jl->ij", second, values, values)
    moment += np.einsum("ikk,ia,ak,ja->ij", second, regressors, variance, regressors)
    spent = divergence(
        mean.ravel(),
        np.diag(variance.ravel()),
        np.diag(np.r_[constant.variances.values, np.tile(state.function.values[:, 1:], (phi.shape[1], 1))].ravel()),
    )
    return np.sum(u * values, axis=1), moment, spent


@pytest.mark.parametrize(("shape", "timed"), [((5,), False), ((4, 3), False), ((3, 2, 2), False), ((3, 2), True)])
def test_the_objective_is_the_dense_bound(shape, timed, exactly_normal, backend):
    """The tasks' terms are integrated out, and the outer coefficients have their best normal posterior."""
    state = small_state(shape, timed=timed)[0]
    inner, design = state.layout.inner.terms, state.design
    (of_tasks, task_variances), (outer, variances) = (
        own_design(state, [term for term in state.plan.terms if (term in inner) == is_inner])
        for is_inner in (True, False)
    )
    within = of_tasks * task_variances @ of_tasks.T + np.diag(state.noise.values)
    if timed:
        point = state.series.points.rows.index
        within += walk_covariance(state)[point][:, point]
    (mean, moment, spent), inverse = cp_moments(state), np.linalg.inv(within)
    covariance = np.linalg.inv(outer.T @ inverse @ outer + np.diag(1 / variances))
    coefficients = covariance @ outer.T @ inverse @ (design.rows.y - mean)

    bound = stats.multivariate_normal(mean + outer @ coefficients, within).logpdf(design.rows.y)
    bound -= np.sum(inverse * (moment - np.outer(mean, mean) + outer @ covariance @ outer.T)) / 2
    bound -= spent + divergence(coefficients, covariance, np.diag(variances))
    for factor in state.components.loadings.factors.values():
        prior, precision = factor.prior_covariance, np.linalg.inv(factor.prior_covariance)
        bound -= sum(
            divergence(row - factor.centre, own, prior) for row, own in zip(factor.mean, factor.covariance, strict=True)
        )
        partial = precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
        bound += priors.SHRINKAGE / 2 * np.linalg.slogdet(partial)[1] - factor.centre @ factor.centre / 2
        bound += log_priors(factor.variances)
    bound += sum(map(log_priors, state.named_variances().values()))
    assert state.measured.objective == pytest.approx(bound, abs=1e-3)


@pytest.mark.parametrize("settings", [{}, {"n_inputs": 25, "linear": False}, {"timed": True, "n_inputs": 25}])
@pytest.mark.parametrize("seed", range(3))
def test_at_fixed_variances_every_sweep_raises_it(seed, settings, exactly_normal):
    state = small_state((4, 3), seed, **settings)[0]
    gains = np.diff([state.sweep() for _ in range(8)])
    assert gains.min() > -1e-6
    assert gains.sum() > 0.1


@pytest.mark.parametrize("family", [None, NegativeBinomial, Amounts, Ordered])
@pytest.mark.parametrize("seed", range(2))
def test_the_ascent_never_falls_and_ends_where_no_variance_could_do_better(seed, family):
    state = small_state((4, 3), seed, rank=0, family=family)[0]
    objectives = list(islice(ascent(state, tuple), 60))
    assert np.diff(objectives).min() >= 0
    for variances in (one for one in state.named_variances().values() if one.is_learned and one.base.logs.size):
        best = variances.base.logs
        for variances.base.logs in (best - 0.3, best + 0.3):
            assert state.sweep() < objectives[-1]
        variances.base.logs = best


def test_no_axis_bends_more_than_the_variance_that_scales_its_steps_allows():
    """Or conjugate gradients would crawl. The tasks' slopes follow these axes, so the records' effects must not."""
    state = small_state((4, 3), n_inputs=500, size=3000)[0]
    components = state.components
    for variances in (components.of_records.variances, state.layout.inner.terms[-1].variances):
        variances.base.logs = 0 * variances.base.logs
    sweep = CPSweep(components, state.gaussian(), state.response)
    u, update = sweep._u().mean[state.design.tasks.index], sweep.run()[2]
    assert update.tasks_follow[:, 1:].all()
    for axis, component in np.argwhere(update.variances[0]):
        direction = [0 * part for part in update.means]
        direction[0][axis, component] = 1
        bend = sweep._gradient(direction, u, None, True)[0][0]
        assert 0 < -bend[axis, component] * update.variances[0][axis, component] <= 1


def test_a_components_cost_is_what_it_adds_to_the_divergence_of_the_rows():
    loadings = small_state((6, 4), rank=3)[0].components.loadings
    loadings.learn_priors()
    factor = loadings.factors[0]

    def spent(kept):
        prior, centre = factor.prior_covariance[kept][:, kept], factor.centre[kept]
        rows = zip(factor.mean[:, kept] - centre, factor.covariance[:, kept][:, :, kept], strict=True)
        return sum(divergence(row, covariance, prior) for row, covariance in rows) + centre @ centre / 2

    np.testing.assert_allclose(factor.costs(), [spent([0, 1, 2]) - spent(kept) for kept in ([1, 2], [0, 2], [0, 1])])
