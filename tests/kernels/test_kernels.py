import numpy as np
import pytest
import tensorly as tl
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from tlmtl.kernels import choose_landmarks, kernel_matrix

REFERENCES = {
    "rbf": lambda X, Z: rbf_kernel(X, Z, gamma=0.25),
    "poly": lambda X, Z: polynomial_kernel(X, Z, gamma=0.25),
    "matern": Matern(length_scale=2.0, nu=1.5),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_kernels_match_scikit_learn(backend, name):
    X = np.random.default_rng(0).normal(size=(9, 4))
    np.testing.assert_allclose(tl.to_numpy(kernel_matrix(name, X, X[:5], 0.25)), REFERENCES[name](X, X[:5]), rtol=1e-12)


def test_landmarks_cover_the_inputs_better_than_a_sample():
    X = np.random.default_rng(0).normal(size=(600, 2))
    means, sample = (choose_landmarks(X, 30, np.random.default_rng(1), cluster=cluster) for cluster in (True, False))
    assert rbf_kernel(X, means).max(axis=1).mean() > rbf_kernel(X, sample).max(axis=1).mean()
    assert np.isin(sample, X).all()


@pytest.mark.parametrize("name", ["rbf", "matern"])
def test_clusters_far_apart_keep_the_distances_within_each(backend, name):
    near = np.random.default_rng(0).integers(-8, 8, size=(6, 2)) / 4
    X = np.r_[near, near + 1e9]
    expected = np.kron(np.eye(2), REFERENCES[name](near, near))
    np.testing.assert_allclose(tl.to_numpy(kernel_matrix(name, X, X, 0.25)), expected, atol=1e-12)
