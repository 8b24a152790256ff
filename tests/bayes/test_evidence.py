"""The kernel's objective against a dense normal density, its gradients against differences, and its feature map."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from tiny_model import N_ROWS, add_time, loadings, prior_scale, tiny_state

from tlmtl.bayes import priors
from tlmtl.bayes.covariances import KeyedCovariance
from tlmtl.bayes.evidence import NOISE_FLOOR, OWN_START, Evidence
from tlmtl.bayes.kernel import AdditiveKernel
from tlmtl.bayes.state import Times
from tlmtl.kernels.principal import PrincipalMap

KERNELS = pytest.mark.parametrize("linear", [False, True], ids=["curved", "linear"])
BLOCKS = pytest.mark.parametrize("rows", [np.arange(N_ROWS), np.array([1, 4, 5, 9, 17, 18, 28])], ids=["all", "some"])


def some_kernel(inputs, linear):
    kernel = AdditiveKernel(inputs, N_ROWS, linear, True)
    kernel.unknowns = np.random.default_rng(2).normal(0, 0.5, len(kernel.unknowns))
    assert linear or len(kernel.ramps.column)
    return kernel


def dense_kernel(kernel, inputs):
    """Lines, walks that are centred on the training inputs, and two Matérn-3/2 kernels."""
    (lines, walks, *inverse_squares), variances, step_factors, _ = kernel.parameters
    points, ramps = kernel.warp.apply(inputs), kernel.ramps
    gram = points * lines @ points.T
    for column in np.unique(ramps.column):
        own = ramps.column == column
        steps = np.clip((points[:, [column]] - ramps.start[own]) / ramps.width[own], 0, 1)
        steps -= steps.mean(axis=0)
        variance = walks[column] * 6 / own.sum()  # a centred Brownian motion has mean variance 1/6
        gram += steps * (variance * step_factors[own]) @ steps.T
    for inverse_square, variance in zip(inverse_squares, variances, strict=True):
        distance = np.sqrt(3) * cdist(*[points * np.sqrt(inverse_square)] * 2)
        gram += variance * (1 + distance) * np.exp(-distance)
    return gram


def problem(linear, dtype=np.float64):
    state = tiny_state()
    kernel = some_kernel(state.design.rows.inputs, linear)
    evidence = Evidence(state, kernel, dtype)
    return state, kernel, evidence, np.random.default_rng(3).uniform(0.3, 2, evidence.size)


@KERNELS
@BLOCKS
def test_the_value_is_a_dense_normal_density(linear, rows):
    state, kernel, evidence, multipliers = problem(linear)
    design, u, record = state.design, loadings(state), state.design.rows.record
    gram = dense_kernel(kernel, design.rows.inputs)[np.ix_(record, record)]
    noise = 1 / state.precision + NOISE_FLOOR / np.median(state.precision)
    unit = OWN_START * prior_scale(design, design.modes, state.noise)[design.tasks.index]
    intercepts = [term for term in state.own if term.times is Times.ONE]

    def same(term):
        return np.equal.outer(term.partition.index, term.partition.index)

    covariances = [gram * (u * state.functions[0].scale.values ** 2 @ u.T)]
    covariances += [gram * (unit @ unit.T) * same(term) for term in intercepts] + [np.diag(noise)]
    for term in [state.constant, *state.effects, *intercepts, *state.visits]:
        scale = np.broadcast_to(prior_scale(design, term.columns, term.scale), term.values.shape)[term.partition.index]
        scale = scale * u if term.times is Times.LOADINGS else scale
        covariances.append(scale @ scale.T * same(term))
    covariance = np.tensordot(multipliers, covariances, 1)[np.ix_(rows, rows)]
    expected = stats.multivariate_normal.logpdf(state.response[rows] - state.level, cov=covariance)
    constant = np.log(2 * np.pi * noise[rows]).sum() / 2
    assert evidence.gradient(evidence.block(rows), multipliers)[0] - constant == pytest.approx(expected, abs=1e-4)


def differences(function, point, step=1e-5):
    return np.array([function(point + one) - function(point - one) for one in step * np.eye(len(point))]) / (2 * step)


@KERNELS
@BLOCKS
def test_the_gradient_matches_differences(linear, rows):
    _, kernel, evidence, multipliers = problem(linear)
    block, split = evidence.block(rows), len(kernel.unknowns)
    _, by_kernel, by_multipliers = evidence.gradient(block, multipliers)

    def value(point):
        kernel.unknowns = point[:split]
        return evidence.gradient(block, np.exp(point[split:]))[0]

    expected = differences(value, np.r_[kernel.unknowns, np.log(multipliers)])
    np.testing.assert_allclose(np.r_[kernel.by_unknowns(by_kernel), by_multipliers], expected, atol=1e-6)


def test_the_gradient_matches_differences_with_time():
    state = add_time(tiny_state())
    kernel = AdditiveKernel(state.design.rows.inputs, N_ROWS, False, True, state.series.basis)
    evidence, split = Evidence(state, kernel), len(kernel.unknowns)
    block = evidence.block(np.arange(N_ROWS))
    _, by_kernel, by_multipliers = evidence.gradient(block, np.ones(evidence.size))
    found = np.r_[kernel.by_unknowns(by_kernel), by_multipliers]

    def value(point):
        kernel.unknowns = point[:split]
        return evidence.gradient(block, np.exp(point[split:]))[0]

    np.testing.assert_allclose(found, differences(value, 0 * found), atol=1e-6)
    assert by_kernel.time.all()


def test_single_precision_gives_nearly_the_same_gradient():
    found = []
    for dtype in (np.float32, np.float64):
        _, kernel, evidence, multipliers = problem(False, dtype)
        _, by_kernel, by_multipliers = evidence.gradient(evidence.block(np.arange(N_ROWS)), multipliers)
        found.append(np.r_[kernel.by_unknowns(by_kernel), by_multipliers])
    np.testing.assert_allclose(*found, atol=0.02)


def test_the_priors_gradient_matches_differences():
    def log_prior(unknowns):
        common, by_feature, steps = np.split(unknowns, [6, -len(kernel.ramps.column)])
        return (
            stats.norm.logpdf(common, scale=priors.KERNEL_SCALE).sum()
            + stats.cauchy.logpdf(by_feature, scale=priors.FEATURE_SCALE).sum()
            + stats.norm.logpdf(steps, scale=priors.STEP_SCALE).sum()
        )

    kernel = problem(False)[1]
    np.testing.assert_allclose(kernel.log_prior_gradient(), differences(log_prior, kernel.unknowns), atol=1e-6)


@KERNELS
def test_normalising_only_divides_the_kernel(linear):
    state, kernel, *_ = problem(linear)
    before = dense_kernel(kernel, state.design.rows.inputs)
    np.testing.assert_allclose(kernel.normalise() * dense_kernel(kernel, state.design.rows.inputs), before)
    assert kernel.normalise() == pytest.approx(1)


@KERNELS
def test_with_all_axes_the_feature_map_gives_the_centred_kernel(linear):
    rng = np.random.default_rng(0)
    inputs, weight = rng.normal(size=(25, 3)), rng.uniform(0.5, 2, 25)
    kernel = some_kernel(inputs, linear)
    basis = kernel.basis(10 * len(inputs), rng)  # each Matérn kernel gets a tenth at least, so all inputs are centres
    features = PrincipalMap.of(basis, kernel.explicit_variances(), inputs, weight, 0.0)
    phi, centring = features.matrices(inputs, np.zeros((0, 0)))[0], np.eye(25) - weight / weight.sum()
    np.testing.assert_allclose(phi @ phi.T, centring @ dense_kernel(kernel, inputs) @ centring.T, atol=1e-4)
    squares = phi.T * weight @ phi
    np.testing.assert_allclose(squares, np.diag(squares.diagonal()), atol=1e-8)


def test_the_dropped_axes_come_back_with_their_prior():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(25, 3))
    kernel = some_kernel(inputs, False)
    features = PrincipalMap.of(kernel.basis(10, rng), kernel.explicit_variances(), inputs, np.ones(25), 1.0)
    size, kept = features.axes.shape
    assert 0 < kept < 10
    scores = np.array([np.linalg.solve(features.root, features.dropped(rng)) for _ in range(125)])
    np.testing.assert_allclose(features.axes.T @ scores, 0, atol=1e-8)
    dropped = np.eye(size) - features.axes @ features.axes.T
    np.testing.assert_allclose(np.mean(scores @ scores.swapaxes(1, 2), axis=0), dropped, atol=0.1)


def test_probes_estimate_the_gradient_without_bias():
    """The estimate is linear in PPᵀ, so over the columns of a scaled orthogonal matrix its mean is exact."""
    _, kernel, evidence, multipliers = problem(False)
    block, orthogonal = evidence.block(np.arange(N_ROWS)), stats.ortho_group.rvs(N_ROWS, random_state=0)

    def gradient(probes=None):
        _, by_kernel, by_multipliers = evidence.gradient(block, multipliers, probes)
        return np.r_[kernel.by_unknowns(by_kernel), by_multipliers]

    estimates = [gradient(np.sqrt(N_ROWS) * column[:, None]) for column in orthogonal]
    np.testing.assert_allclose(np.mean(estimates, axis=0), gradient(), atol=1e-8)
    assert np.std(estimates, axis=0).max() > 0.1


def test_a_covariance_that_rounding_has_made_indefinite_gets_more_jitter():
    _, _, evidence, multipliers = problem(False)
    block = evidence.block(np.arange(N_ROWS))

    def with_covariance(common, own):
        """Of each two rows, and what is added on the diagonal."""
        ones = np.ones((N_ROWS, 1))
        block.plain[:2] = (KeyedCovariance.of(ones, keys, float) for keys in (0 * ones[:, 0], np.arange(N_ROWS)))
        multipliers[len(block.with_kernel) + 1 :][:2] = common, own
        return evidence.gradient(block, multipliers)[0]

    assert np.isfinite(with_covariance(1e12, -1e5))
    with pytest.raises(np.linalg.LinAlgError):
        with_covariance(0, -1e9)
