"""The factors Uⁿ. Each label's row has a normal posterior of its own, with a full covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.core.partition import Partition, numbered
from tlmtl.model import priors
from tlmtl.model.design import Design
from tlmtl.model.variances import Variances
from tlmtl.posterior.tables import combined

_PRIOR_STEPS = 12


class LabelRows:
    """One dimension's factor, with K components. The prior's covariance is `shape`, scaled by `variances`.

    The inverse of `shape` has a unit diagonal, so those are the variances of each component given the others.
    """

    def __init__(self, size: int) -> None:
        self.mean, self.covariance = np.zeros((size, 0)), np.zeros((size, 0, 0))
        self.centre, self.shape = np.zeros(0), np.zeros((0, 0))
        self.variances = Variances(np.zeros(0), priors.PRIOR_DF, priors.FACTOR_SCALE)

    @property
    def prior_covariance(self) -> np.ndarray:
        return np.asarray(self.shape * np.sqrt(self.variances.values * self.variances.values.T))

    @property
    def second_moment(self) -> np.ndarray:
        return np.asarray(self.mean[:, :, None] * self.mean[:, None] + self.covariance)

    def choose(self, kept: np.ndarray, new: np.ndarray) -> None:
        """Keep some components, and add others that start at these rows (J, K′), as if they were all but sure."""
        extra, unit = ((0, new.shape[1]),) * 2, np.diag(np.r_[0 * kept, np.ones(new.shape[1])])
        self.mean, self.centre = np.c_[self.mean[:, kept], new], np.r_[self.centre[kept], new.mean(axis=0)]
        self.covariance = np.pad(self.covariance[:, kept][:, :, kept], ((0, 0), *extra)) + 1e-6 * unit
        self.variances.choose(kept, np.full(new.shape[1], priors.FACTOR_SCALE))
        self._use_shape(np.pad(self.shape[kept][:, kept], extra) + unit)

    def fit(self, gram: np.ndarray, right: np.ndarray) -> None:
        """The rows and their prior's mean together, from each label's normal equations (J, K, K) and (J, K)."""
        precision = np.linalg.inv(self.prior_covariance)
        roots = backend.inverse_cholesky(gram + precision)
        self.covariance = roots.mT @ roots
        alone = (self.covariance @ right[:, :, None])[:, :, 0]
        information = len(gram) * precision - precision @ self.covariance.sum(axis=0) @ precision
        self.centre = np.linalg.solve(information + np.eye(len(precision)), precision @ alone.sum(axis=0))
        self.mean = alone + self.covariance @ (precision @ self.centre)

    def learn_prior(self) -> None:
        """Expectation maximisation, with the prior minorised. MacKay's step would overshoot."""
        deviations, variances = self.mean - self.centre, self.variances.values[0]
        scatter = deviations.T @ deviations + self.covariance.sum(axis=0)
        for _ in range(_PRIOR_STEPS):
            weight = priors.SHRINKAGE + priors.PRIOR_DF * (1 - np.minimum(variances / priors.FACTOR_SCALE, 1))
            covariance = (scatter + np.diag(weight * variances)) / (len(deviations) + priors.SHRINKAGE)
            variances = 1 / np.linalg.inv(covariance).diagonal()
        self._use_shape(covariance)
        self.variances.base.logs = np.log(variances)

    def objective(self) -> float:
        """The log priors, less the rows' divergence from theirs."""
        deviations, (size, rank) = self.mean - self.centre, self.mean.shape
        scatter = deviations.T @ deviations + self.covariance.sum(axis=0)
        twice = np.linalg.slogdet(self.covariance)[1].sum() - size * np.linalg.slogdet(self.prior_covariance)[1]
        twice += size * rank - np.trace(np.linalg.solve(self.prior_covariance, scatter)) - self.centre @ self.centre
        return float(twice - priors.SHRINKAGE * np.linalg.slogdet(self.shape)[1]) / 2 + self.variances.log_prior()

    def costs(self) -> np.ndarray:
        """The divergence of each component's rows from their prior, given the other components: (K,)."""
        deviations, precision = self.mean - self.centre, np.linalg.inv(self.prior_covariance)
        squares = np.sum(precision @ (deviations.T @ deviations + self.covariance.sum(axis=0)) * precision, axis=1)
        ratios = np.einsum("jkk->jk", np.linalg.inv(self.covariance)) / precision.diagonal()
        return np.asarray(np.sum(np.log(ratios) - 1, axis=0) + squares / precision.diagonal() + self.centre**2) / 2

    def draws(self, noise: np.ndarray) -> np.ndarray:
        """(J, D, K), from standard normals of that shape."""
        return np.asarray(self.mean[:, None] + noise @ np.linalg.cholesky(self.covariance).mT)

    def _use_shape(self, covariance: np.ndarray) -> None:
        scale = np.sqrt(np.linalg.inv(covariance).diagonal())
        self.shape = covariance * np.outer(scale, scale)


class Unfolding(NamedTuple):
    """The joint keys of one dimension and all later ones: each one's label, and its joint key of the later ones."""

    label: Partition
    rest: Partition


class Loadings:
    """u_t for the T tasks of a design. A dimension with one label has no factor.

    Products and sums over tasks go one dimension at a time, the largest first, so most are over far fewer keys.
    """

    def __init__(self, design: Design, factors: dict[int, LabelRows] | None = None) -> None:
        shape, modes = design.rows.shape, design.by_size(design.modes)
        self.factors = factors or {mode: LabelRows(shape[mode]) for mode in modes if shape[mode] > 1}
        codes, self.unfoldings = [design.task_codes[:, mode] for mode in self.factors], list[Unfolding]()
        for mode in self.factors:
            label, *codes = codes
            rest = Partition(numbered(combined([0 * label, *codes])))
            self.unfoldings.append(Unfolding(Partition(label, shape[mode]), rest))
            codes = [code[rest.first] for code in codes]

    @property
    def rank(self) -> int:
        return max((len(factor.centre) for factor in self.factors.values()), default=0)

    def mean(self) -> np.ndarray:
        """E[u] (T, 1 + K), with the 1 of component 0."""
        mean = self._products([one.mean for one in self.factors.values()], 1)[0]
        return np.hstack([np.ones((len(mean), 1)), mean])

    def second_moment(self) -> np.ndarray:
        """E[u uᵀ] (T, K, K)."""
        return self._products([one.second_moment for one in self.factors.values()], 2)[0]

    def fit(self, gram: np.ndarray, right: np.ndarray) -> None:
        """Each factor in turn, from the tasks' normal equations for u, (T, K, K) and (T, K)."""
        factors = list(self.factors.values())
        firsts = self._products([one.mean for one in factors[1:]], 1)
        seconds = self._products([one.second_moment for one in factors[1:]], 2)
        for factor, (label, rest), first, second in zip(factors, self.unfoldings, firsts, seconds, strict=True):
            factor.fit(label.sum(_times(gram, second, rest)), label.sum(_times(right, first, rest)))
            gram, right = (
                rest.sum(_times(gram, factor.second_moment, label)),
                rest.sum(_times(right, factor.mean, label)),
            )

    def _products(self, last: list[np.ndarray], order: int) -> list[np.ndarray]:
        """Of the rows of each of the last dimensions and all later ones, by their joint keys; and then ones."""
        products = [np.ones((1, *[self.rank] * order))]
        for values, (label, rest) in zip(last[::-1], self.unfoldings[::-1], strict=False):
            products.append(_times(values.take(label.index, axis=0), products[-1], rest))
        return products[::-1]


def _times(values: np.ndarray, table: np.ndarray, keys: Partition) -> np.ndarray:
    product = table.take(keys.index, axis=0)
    product *= values
    return product
