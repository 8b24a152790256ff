"""The shocks' posterior with the smooth terms following, against dense algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from tlmtl.core.partition import Partition
from tlmtl.inference.shocks import Followers, ShockCovariance
from tlmtl.model.terms import OwnTerm
from tlmtl.model.variances import Variances


@pytest.mark.parametrize("n_labels", [1, 3])
def test_it_is_the_marginal_of_the_joint_gaussian(n_labels):
    rng, size = np.random.default_rng(0), 8 * n_labels
    labels, functions, scales = np.arange(size) // 8, rng.normal(size=(size, 3)), np.array([0.3, 1, 4])
    information, prior = rng.uniform(1, 20, (size, 1)), rng.uniform(0.1, 2, (size, 1))
    term = OwnTerm("time", (), np.arange(3), Variances(scales, 1.0))
    followers = Followers([term], Partition(labels), functions)
    found = ShockCovariance(followers, followers.scales(), information, prior)

    design = np.c_[np.eye(size), block_diag(*np.split(functions, n_labels))]
    priors = np.r_[prior[:, 0], np.tile(scales, n_labels)]
    precision = design.T @ (information * design) + np.diag(1 / priors)
    joint = np.linalg.inv(precision)
    shocks, added = joint[:size, :size], joint.copy()
    added[size:, size:] -= np.linalg.inv(precision[size:, size:])

    np.testing.assert_allclose(found.times(np.eye(size)), shocks, atol=1e-9)
    np.testing.assert_allclose(found.variance[:, 0], shocks.diagonal())
    np.testing.assert_allclose(found.unfollowed[:, 0], np.diag(design @ added @ design.T))
    np.testing.assert_allclose(found.added[term].ravel(), (added.diagonal() / priors)[size:])
    assert found.log_correlation == pytest.approx(np.linalg.slogdet(shocks)[1] - np.log(shocks.diagonal()).sum())
    np.testing.assert_allclose(np.cov(found.draws(100_000, rng)), shocks, atol=0.03 * shocks.max())
