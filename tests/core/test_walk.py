"""A stored walk, against the dense covariance of the same process."""

import numpy as np
from dense import assert_moments, exact_moments

from tlmtl.kernels.additive import AdditiveBasis
from tlmtl.kernels.time import TimeBasis
from tlmtl.posterior.series import WalkTerm
from tlmtl.posterior.tables import Table, bare_keys
from tlmtl.posterior.terms import Batch

SCALE = np.array([0.5, 2, 1, 0.8])


def covariance(series, times, timescale):
    same = (series[:, None] == series) * SCALE[series] ** 2
    return same * timescale / 2 * np.exp(-np.abs(times[:, None] - times) / timescale)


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
