"""The kernel's marginal likelihood against a dense Gaussian, and its gradient against differences."""

import numpy as np
import pytest
import scipy.stats
from sklearn.gaussian_process.kernels import Matern

from tlmtl.bayes.basis import JITTER
from tlmtl.bayes.evidence import Evidence, StandIn

RNG = np.random.default_rng(0)
X, WEIGHT, GROUP = RNG.normal(size=(60, 2)), RNG.uniform(0.5, 2, 60), np.arange(60) % 7
OUTPUTS = np.column_stack([np.sin(2 * X[:, 0]), X[:, 0] * X[:, 1]]) + 0.4 * RNG.normal(size=(60, 2))
EXPLICIT, CENTRES = np.column_stack([X, np.ones(60)]), X[:15]
LOGS = np.log([0.2, 0.1, 0.3, 0.7, 0.4, 0.5, 0.1, 9.0])  # 3 explicit variances, 2 relevances, 3 for the Matérn


def evidence_at(logs, group):
    evidence = Evidence(StandIn(OUTPUTS, WEIGHT, group, 0.3, 1.0), X, EXPLICIT, CENTRES, np.float64)
    evidence.gradient(*np.split(np.exp(logs), [3, 5]))  # lets the signal-to-noise ratios settle
    return evidence, evidence.gradient(*np.split(np.exp(logs), [3, 5]))


def dense_value(logs, group, snr):
    variances, relevance, (long, short, ratio) = np.split(np.exp(logs), [3, 5])
    kernel = long * Matern(relevance**-0.5, nu=1.5) + short * Matern((ratio * relevance) ** -0.5, nu=1.5)
    cross = kernel(X, CENTRES) - kernel(X, CENTRES).mean(axis=0)
    explicit = EXPLICIT - np.r_[X.mean(axis=0), 0]
    signal = cross @ np.linalg.solve(kernel(CENTRES) + JITTER * (long + short) * np.eye(15), cross.T)
    signal += explicit * variances @ explicit.T
    noise = np.diag(1 / WEIGHT) + (0 if group is None else 0.3 * (group[:, None] == group))
    total = 0.0
    for output, ratio in zip(OUTPUTS.T, snr, strict=True):
        shape = noise + ratio * signal
        total += scipy.stats.multivariate_normal.logpdf(
            output, cov=shape * (output @ np.linalg.solve(shape, output)) / 60
        )
    return total


@pytest.mark.parametrize("group", [None, GROUP])
def test_the_value_changes_as_the_dense_density_does(group):
    points = LOGS, LOGS + np.cos(np.arange(8))
    found = [evidence_at(logs, group) for logs in points]
    dense = [dense_value(logs, group, evidence.snr) for logs, (evidence, _) in zip(points, found, strict=True)]
    assert found[0][1].value - found[1][1].value == pytest.approx(dense[0] - dense[1], abs=1e-5)


@pytest.mark.parametrize("group", [None, GROUP])
def test_the_gradient(group):
    evidence, found = evidence_at(LOGS, group)
    differences = [
        (dense_value(LOGS + step, group, evidence.snr) - dense_value(LOGS - step, group, evidence.snr)) / 2e-5
        for step in 1e-5 * np.eye(8)
    ]
    np.testing.assert_allclose(np.concatenate(found[1:]), differences, atol=2e-3)
