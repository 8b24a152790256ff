"""The banded filter, against the dense covariance of the same process."""

import numpy as np
import pytest
from scipy import stats
from tiny_model import assert_moments, exact_moments

from tlmtl.core.partition import Partition
from tlmtl.core.walk import Filtered, Timeline
from tlmtl.kernels.additive import AdditiveBasis
from tlmtl.kernels.time import TimeBasis
from tlmtl.posterior.series import WalkTerm
from tlmtl.posterior.tables import Table, bare_keys
from tlmtl.posterior.terms import Batch

RNG = np.random.default_rng(0)
SERIES, TIMES = np.r_[RNG.integers(2, size=13), 3], RNG.integers(-9, 0, 14) * 0.7  # with ties, and an empty series
PRECISION, SCALE, RESIDUAL = RNG.uniform(0.3, 3, 14), np.array([0.5, 2, 1, 0.8]), RNG.normal(size=14)


def covariance(series, times, timescale):
    same = (series[:, None] == series) * SCALE[series] ** 2
    return same * timescale / 2 * np.exp(-np.abs(times[:, None] - times) / timescale)


def filtered(timescale, precision=PRECISION):
    return Filtered(Timeline(Partition(SERIES), TIMES), precision, SCALE, timescale)


@pytest.mark.parametrize("timescale", [0.3, 4.0, 2000.0])
def test_it_whitens_scores_and_draws_as_the_dense_normal_does(timescale):
    walk, rows = covariance(SERIES, TIMES, timescale), filtered(timescale)
    total, root = walk + np.diag(1 / PRECISION), rows.whiten(np.eye(14))
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(total), atol=1e-9)
    np.testing.assert_allclose(rows.whiten_transposed(np.eye(14)), root.T, atol=1e-12)
    assert rows.log_density(RESIDUAL) - 7 * np.log(2 * np.pi) == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(RESIDUAL)
    )
    gain = np.linalg.solve(total, walk).T
    assert_moments(exact_moments(lambda rng: rows.draw(rng, RESIDUAL)), (gain @ RESIDUAL, walk - gain @ walk))


def test_a_row_of_almost_no_precision_is_ignored():
    precision = np.where(np.arange(14) == 5, 1e-25, PRECISION)
    draws = [
        filtered(4.0, precision).draw(np.random.default_rng(0), RESIDUAL + size * (precision < 1e-20))
        for size in (0, 1e6)
    ]
    np.testing.assert_allclose(*draws, atol=1e-3)


def test_a_stored_walk_is_bridged_as_the_dense_normal_is():
    known, at, values = np.array([0, 0, 1]), np.array([-4.0, -1, -2]), np.array([1.0, -2, 0.5])
    task, times = np.array([0, 1, 0, 0, 2, 0, 0, 2, 0, 0]), np.array([3.0, 0, -2, -3, 1, 1, -6, 2, -1, 3])
    table = Table((0,), np.arange(2)[:, None], SCALE[:2, None, None], np.ones((1, 1)), np.zeros((1, 1)))
    term, keys = WalkTerm("walk", table, np.array([3.0]), known, at, values[:, None]), bare_keys(task[:, None])
    basis = AdditiveBasis(None, None, None, (), TimeBasis.of(np.array([[-4.0], [0]]), 0, 1.0, ()))
    batch = Batch(basis, times[:, None], None, np.arange(10), keys, np.ones(10))
    joint = covariance(np.r_[known, task], np.r_[at, times], 3.0)
    gain = np.linalg.solve(joint[:3, :3], joint[:3, 3:]).T
    expected = gain @ values, joint[3:, 3:] - gain @ joint[:3, 3:]
    assert_moments(
        exact_moments(lambda rng: term.mean(batch) + term.deviations(rng, keys, times, np.ones(10))), expected
    )
    np.testing.assert_allclose(term.variance(batch)[:, 0], expected[1].diagonal(), atol=1e-12)
