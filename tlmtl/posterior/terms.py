"""The terms of a fitted posterior, whose sum is the mean of y.

Given each of D draws, a term has a mean and a variance at b cells. The variance is that of what the draw leaves open,
such as the effect of an unseen label. A *latent* term gives (b, D, K), which u_t then multiplies; any other (b, D).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.core.keyed import Keyed
from tlmtl.core.partition import Partition, numbered
from tlmtl.core.unseen import task_shares
from tlmtl.kernels.additive import AdditiveBasis
from tlmtl.posterior.tables import GROUP, RECORD, Table, combined


class Batch(NamedTuple):
    """b cells over n distinct inputs, at which the basis is evaluated once for all terms."""

    basis: AdditiveBasis
    inputs: np.ndarray  # (n, d)
    centred: Tensor  # (n, p), basis(x) − its mean in training
    record: np.ndarray  # (b,) each cell's row of those
    keys: np.ndarray  # (b, N + 3)
    unit: np.ndarray  # (b,) of each cell's terms of time

    @property
    def steps(self) -> np.ndarray:
        """Each cell's time, (b,)."""
        assert self.basis.time
        return np.asarray(self.basis.time.steps(self.inputs)[self.record])

    def project(self, coefficients: np.ndarray) -> np.ndarray:
        """The first functions of the centred basis times their coefficients (·, …), as (b, …)."""
        size, *shape = coefficients.shape
        flat = backend.tensor(coefficients.reshape(size, math.prod(shape)))
        values = backend.as_numpy(self.centred[:, :size] @ flat)
        if not np.isfinite(values).all():
            raise ValueError("Some features are so large that the prediction overflows. Check their units.")
        return np.asarray(values, float).reshape(len(values), *shape)[self.record]


@dataclass(frozen=True)
class Term:
    name: str
    is_latent: ClassVar[bool] = False
    draw_axes: ClassVar[dict[str, int]] = {}

    def mean(self, batch: Batch) -> np.ndarray:
        raise NotImplementedError

    def variance(self, batch: Batch) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True)
class CPTerm(Term):
    """u_tᵀ (Lᵀφ(x) + constant), with Lᵀφ written in the centred basis."""

    coefficients: np.ndarray  # (p, D, K)
    constant: np.ndarray  # (D, K)
    prior_scale: np.ndarray  # (D, K) of L, for the part of the kernel that the basis cannot express
    usual_unexplained: float  # that part's variance on training inputs, which the noise already holds
    dropped: np.ndarray  # (p, s) functions whose squares sum to the prior variance along the axes that the fit dropped
    is_latent = True
    draw_axes: ClassVar[dict[str, int]] = {"coefficients": 1, "constant": 0, "prior_scale": 0}

    def mean(self, batch: Batch) -> np.ndarray:
        return batch.project(self.coefficients) + self.constant

    def unexplained(self, batch: Batch) -> np.ndarray:
        return np.asarray(np.maximum(batch.basis.unexplained(batch.inputs) - self.usual_unexplained, 0)[batch.record])

    def variance(self, batch: Batch) -> np.ndarray:
        variance = self.unexplained(batch) + (batch.project(self.dropped) ** 2).sum(axis=1)
        return variance[:, None, None] * self.prior_scale**2


@dataclass(frozen=True)
class TableTerm(Term):
    """An effect that each cell looks up by its key."""

    table: Table


@dataclass(frozen=True)
class LatentTerm(TableTerm):
    """u_tᵀ η[key], for a table of width K."""

    is_latent = True

    def mean(self, batch: Batch) -> np.ndarray:
        return self.table.mean(batch.keys)

    def variance(self, batch: Batch) -> np.ndarray:
        return self.table.variance(batch.keys)


@dataclass(frozen=True)
class LoadingTerm(TableTerm):
    """δ[key], for a table of width K. It is added to u_t, so it gives no part of the mean on its own."""

    n_fitted: int = 0  # the first so many keys are the fit's own. Later ones came with `add_tasks`

    def mean(self, batch: Batch) -> np.ndarray:
        return np.zeros(())

    variance = mean

    def loadings(self, keys: np.ndarray) -> np.ndarray:
        """E[δ | draw], (b, D, K). An unseen label gets the average of the fit's labels, as it does of their rows."""
        values, codes = self.table.mean(keys), keys[:, : len(self.table.columns)]
        if self.n_fitted > 0 and (is_unseen := (codes < 0).any(axis=1)).any():
            held, draws, codes = self.table.keys[: self.n_fitted], self.table.values[: self.n_fitted], codes[is_unseen]
            shape = 1 + np.maximum(held.max(axis=0), codes.max(axis=0))
            shares, slot = task_shares(held, tuple(shape.tolist()), codes)
            gain = np.where(codes < 0, shape / [len(np.unique(labels)) for labels in held.T], 1).prod(axis=1)
            averages = (shares @ draws.reshape(len(held), -1))[slot] * gain[:, None]
            values[is_unseen] += averages.reshape(-1, *draws.shape[1:])
        return values


@dataclass(frozen=True)
class InterceptTerm(TableTerm):
    """β[key], for a table of width 1."""

    def mean(self, batch: Batch) -> np.ndarray:
        return self.table.mean(batch.keys)[:, :, 0]

    def variance(self, batch: Batch) -> np.ndarray:
        return self.table.variance(batch.keys)[:, :, 0]


@dataclass(frozen=True)
class RegressionTerm(TableTerm):
    """Some functions of the inputs, with coefficients [key]."""

    def regressors(self, batch: Batch) -> np.ndarray:
        """(b, W)."""
        raise NotImplementedError

    def mean(self, batch: Batch) -> np.ndarray:
        return self._product(batch, 1, self.table.mean)

    def variance(self, batch: Batch) -> np.ndarray:
        return self._product(batch, 2, self.table.variance)

    def _product(self, batch: Batch, power: int, look_up: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        columns = [*self.table.columns, *[RECORD] * (GROUP in self.table.columns)]  # a group may have no name
        distinct = Partition(numbered(combined([0 * batch.keys[:, 0], *batch.keys.T[columns]])))
        table = look_up(batch.keys[distinct.first])
        if table.any() and (regressors := self.regressors(batch)).any():
            return np.asarray(Keyed(distinct, regressors**power).times(table.mT))
        return np.zeros((len(batch.keys), 1))


@dataclass(frozen=True)
class SlopeTerm(RegressionTerm):
    """ψ(x)ᵀ w[key], for a table of width q, where ψ is the centred basis times `projection`."""

    projection: np.ndarray  # (p, q)

    def regressors(self, batch: Batch) -> np.ndarray:
        return batch.project(self._leading)

    @cached_property
    def _leading(self) -> np.ndarray:
        """Without the last rows if they are zeros, as those of the kernels' centres mostly are."""
        return self.projection[: 1 + np.flatnonzero(self.projection.any(axis=1)).max(initial=0)]


@dataclass(frozen=True)
class GroupTrend(Term):
    """Takes back the part of the CP term that guesses a group's effect, where that effect is known."""

    groups: np.ndarray  # (G,) the codes of those groups
    coefficients: np.ndarray  # (p, D, K)
    constant: np.ndarray  # (D, K)
    is_latent = True

    def mean(self, batch: Batch) -> np.ndarray:
        known = np.isin(batch.keys[:, GROUP], self.groups)[:, None, None]
        return known * -(batch.project(self.coefficients) + self.constant) if known.any() else self.variance(batch)

    def variance(self, batch: Batch) -> np.ndarray:
        return np.broadcast_to(0.0, (len(batch.keys), *self.constant.shape))
