"""Normal distributions by dense linear algebra, to check the fit against."""

import numpy as np


class Scripted:
    """Stands for a generator, and hands out these numbers as its standard normals. After them come zeros."""

    def __init__(self, numbers=()):
        self._numbers, self.used = np.asarray(numbers, float), 0

    def standard_normal(self, size):
        count = int(np.prod(size))
        numbers = self._numbers[self.used : self.used + count]
        self.used += count
        return np.r_[numbers, np.zeros(count - len(numbers))].reshape(size)


def exact_moments(draw):
    """The mean and covariance of `draw(rng)`, which is affine in its standard normals, with no sampling error."""
    centre = np.ravel(draw(zeros := Scripted()))
    root = np.array([np.ravel(draw(Scripted(unit))) - centre for unit in np.eye(zeros.used)])
    return centre, root.T @ root


def assert_moments(found, expected, atol=1e-7):
    for name, one, other in zip(("mean", "covariance"), found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=atol, err_msg=name)


def regression_posterior(design, target, noise_covariance, scale):
    """Of θ, where target ~ N(design θ, noise_covariance) and θ ~ N(0, scale²)."""
    weighted = np.linalg.solve(noise_covariance, design).T
    covariance = np.linalg.inv(weighted @ design + np.diag(np.ravel(scale) ** -2.0))
    return covariance @ weighted @ target, covariance
