"""The factors Uⁿ. Each label's row has a normal posterior of its own, with a full covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.partition import Partition, numbered
from tlmtl.device import diagonals, inverted
from tlmtl.model import priors
from tlmtl.model.design import Design
from tlmtl.model.variances import Variances
from tlmtl.posterior.tables import combined

_PRIOR_STEPS = 12


class Rows(NamedTuple):
    """Of one dimension's J labels: their posteriors, and their prior."""

    mean: Tensor  # (J, K)
    covariance: Tensor  # (J, K, K)
    centre: Tensor  # (K,)
    prior_covariance: Tensor  # (K, K)

    @property
    def second_moment(self) -> Tensor:
        return self.mean[:, :, None] * self.mean[:, None] + self.covariance

    @property
    def scatter(self) -> Tensor:
        """The expected sum of the rows' products around the centre, (K, K)."""
        return (self.mean - self.centre).T @ (self.mean - self.centre) + self.covariance.sum(axis=0)

    def fitted(self, gram: Tensor, right: Tensor) -> tuple[Rows, Tensor]:
        """The rows and the centre together, from each label's normal equations (J, K, K) and (J, K).

        Also gives their divergence from their priors, with the prior's log determinant counted SHRINKAGE times more.
        """
        precision, of_prior = inverted(self.prior_covariance)
        covariance, of_rows = inverted(gram + precision)
        alone, size = (covariance @ right[:, :, None])[:, :, 0], len(gram)
        information = size * precision - precision @ covariance.sum(axis=0) @ precision
        diagonals(information)[:] += 1
        centre = inverted(information)[0] @ (precision @ alone.sum(axis=0))
        rows = Rows(alone + covariance @ (precision @ centre), covariance, centre, self.prior_covariance)
        twice = of_rows + (size + priors.SHRINKAGE) * of_prior + (precision * rows.scatter).sum() + centre @ centre
        return rows, (twice - size * len(centre)) / 2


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
    def rows(self) -> Rows:
        return Rows(self.mean, self.covariance, self.centre, self.prior_covariance)

    def choose(self, kept: np.ndarray, new: np.ndarray) -> None:
        """Keep some components, and add others that start at these rows (J, K′), as if they were all but sure."""
        extra, unit = ((0, new.shape[1]),) * 2, np.diag(np.r_[0 * kept, np.ones(new.shape[1])])
        self.mean, self.centre = np.c_[self.mean[:, kept], new], np.r_[self.centre[kept], new.mean(axis=0)]
        self.covariance = np.pad(self.covariance[:, kept][:, :, kept], ((0, 0), *extra)) + 1e-6 * unit
        self.variances.choose(kept, np.full(new.shape[1], priors.FACTOR_SCALE))
        shape = np.pad(self.shape[kept][:, kept], extra) + unit
        scale = np.sqrt(inverted(shape)[0].diagonal())
        self.shape = shape * np.outer(scale, scale)

    def log_prior(self) -> float:
        """Of the variances, and the part of the shape's that `Rows.fitted` leaves out."""
        return self.variances.log_prior() + priors.SHRINKAGE * float(self.variances.base.logs.sum()) / 2

    def costs(self) -> np.ndarray:
        """The divergence of each component's rows from their prior, given the other components: (K,)."""
        rows = device.upload(self.rows)
        precision, xp = inverted(rows.prior_covariance)[0], device.library(rows.mean)
        squares = (precision @ rows.scatter * precision).sum(axis=1) / diagonals(precision)
        ratios = diagonals(inverted(rows.covariance)[0]) / diagonals(precision)
        return np.asarray(device.download((xp.log(ratios) - 1).sum(axis=0) + squares + rows.centre**2)) / 2

    def draws(self, noise: np.ndarray) -> np.ndarray:
        """(J, D, K), from standard normals of that shape."""
        return np.asarray(self.mean[:, None] + noise @ np.linalg.cholesky(self.covariance).mT)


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
        self._n_tasks = len(design.tasks)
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
        means = [self.product([one.mean for one in self.factors.values()])] if self.rank else []
        return np.hstack([np.ones((self._n_tasks, 1)), *means])

    def product(self, by_label: list[Tensor]) -> Tensor:
        """Of each task's rows in a table (J, …) for each factor, as (T, …)."""
        return self._products(by_label, by_label[0])[0]

    def fitted(self, factors: list[Rows], gram: Tensor, right: Tensor) -> tuple[list[Rows], Tensor]:
        """Each factor in turn, from the tasks' normal equations for u, (T, K, K) and (T, K); and their divergence."""
        firsts = self._products([one.mean for one in factors[1:]], right)
        seconds = self._products([one.second_moment for one in factors[1:]], gram)
        found, total = list[Rows](), 0
        for rows, (label, rest), first, second in zip(factors, self.unfoldings, firsts, seconds, strict=True):
            rows, divergence = rows.fitted(label.sum(_times(gram, second, rest)), label.sum(_times(right, first, rest)))
            gram, right = rest.sum(_times(gram, rows.second_moment, label)), rest.sum(_times(right, rows.mean, label))
            found, total = [*found, rows], total + divergence
        return found, total

    def learn_priors(self) -> None:
        """Expectation maximisation, with the prior minorised. MacKay's step would overshoot."""
        if not self.rank:
            return
        factors = self.factors.values()
        start = [(one.rows.scatter, one.variances.values[0], len(one.mean) + priors.SHRINKAGE) for one in factors]
        scatters, variances, sizes = device.upload([np.array(same) for same in zip(*start, strict=True)])
        for _ in range(_PRIOR_STEPS):
            weight = priors.SHRINKAGE + priors.PRIOR_DF * (1 - (variances / priors.FACTOR_SCALE).clip(max=1))
            covariances = scatters / sizes[:, None, None]
            diagonals(covariances)[:] += weight * variances / sizes[:, None]
            variances = 1 / diagonals(inverted(covariances)[0])
        for factor, covariance, own in zip(factors, *device.download((covariances, variances)), strict=True):
            factor.shape, factor.variances.base.logs = covariance / np.sqrt(np.outer(own, own)), np.log(own)

    def _products(self, last: list[Tensor], like: Tensor) -> list[Tensor]:
        """Of the rows of each of the last dimensions and all later ones, by their joint keys; and then ones."""
        products = [1 + device.zeros(like, 1, *like.shape[1:])]
        for values, (label, rest) in zip(last[::-1], self.unfoldings[::-1], strict=False):
            products.append(_times(label.spread(values), products[-1], rest))
        return products[::-1]


def _times(values: Tensor, table: Tensor, keys: Partition) -> Tensor:
    product = keys.spread(table)
    product *= values
    return product
