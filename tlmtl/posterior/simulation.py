"""Joint draws of new observations. Cells that share a label, a record or a group share the draw of its effect."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.special import ndtri

from tlmtl import backend
from tlmtl.posterior.own_fits import WithOwnFits
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import WalkTerm
from tlmtl.posterior.tables import GROUP, RECORD, Table, bare_keys, combined, product_of
from tlmtl.posterior.terms import Batch
from tlmtl.posterior.two_parts import TwoParts, split_exposure


class JointDraws:
    """R repetitions, each at one of the D stored draws, with what that draw leaves open drawn too."""

    def __init__(self, posterior: Posterior, n_repetitions: int, rng: np.random.Generator) -> None:
        self._posterior, self._rng, self._size = posterior, rng, n_repetitions
        self._order = rng.permutation(posterior.n_draws)
        self._chance = JointDraws(posterior.chance, n_repetitions, rng) if isinstance(posterior, TwoParts) else None
        seeds = rng.integers(1 << 62, size=-(-n_repetitions // posterior.n_draws))
        self._rounds = [_Completed.of(posterior, int(seed)) for seed in seeds]

    def at(
        self,
        inputs: np.ndarray,
        record: np.ndarray,
        codes: np.ndarray,
        groups: np.ndarray | None,
        offset: np.ndarray,
        noise: bool,
    ) -> np.ndarray:
        """(R, b) values of y or, without `noise`, of its mean. Distinct unseen labels have distinct negative codes."""
        posterior, chance = self._posterior, np.ones(1)
        if self._chance:
            chance = self._chance.at(inputs, record, codes, groups, offset, noise)
            offset = split_exposure(self._chance._posterior, inputs, record, np.maximum(codes, -1), groups, offset)[1]
        values = np.empty((len(self._rounds), posterior.n_draws, len(record)))
        walks = np.zeros((len(self._rounds), len(record), posterior.n_draws))
        for term in (term for term in posterior.terms if isinstance(term, WalkTerm)):
            assert posterior.basis.time
            keys, steps = bare_keys(codes), posterior.basis.time.steps(inputs)[record]
            for one in walks:
                one += term.deviations(self._rng, keys, steps, product_of(posterior.series_units, keys))
        with backend.threads_for(len(inputs) * len(posterior.basis_mean)):
            for cells, batch in posterior.batches(inputs, record, codes, groups):
                means = posterior.drawn_means(batch, posterior.centre.mean(batch))
                dispersion = posterior.noise.variance(batch, means.mean(axis=1))
                (origin, scale), error = posterior.calibration(batch, means), means - posterior.mean(batch)
                family, shift = posterior.family.given(offset[cells, None])
                for drawn, walk, completed in zip(values, walks, self._rounds, strict=True):
                    eta = shift + origin + scale * (completed.mean(batch) + walk[cells] + error)
                    y = family.sample(self._rng, eta, dispersion) if noise else family.mean(eta)
                    drawn[:, cells] = y.T[self._order]
        known = inputs, record, np.maximum(codes, -1), groups
        origin, scale = posterior.units_at(known[2])
        if isinstance(posterior, WithOwnFits):  # its tasks' own fits move the centre
            origin = origin + posterior.predict(*known, False)[0] - Posterior.predict(posterior, *known, False)[0]
        return np.asarray(origin + scale * chance * values.reshape(-1, len(record))[: self._size])


def keyed_normals(keys: np.ndarray, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Standard normals (b, *shape) that are a hash of each row of keys, so that batches agree without keeping any."""
    hashes, position = np.unique(combined([*keys.T, np.full(len(keys), seed)]), return_inverse=True)
    words = combined([(hashes[:, None] + np.arange(math.prod(shape))).ravel()])
    return np.asarray(ndtri(((words >> 12) + 0.5) / 2**52 + 0.5).reshape(-1, *shape)[position])


@dataclass(frozen=True)
class _CompletedTable(Table):
    """A table whose `mean` is a draw."""

    source: Table
    seed: int

    def mean(self, keys: np.ndarray) -> np.ndarray:
        mean, variance = self.source.mean(keys), self.source.variance(keys)
        if not variance.any():
            return mean
        keys, shape = keys.copy(), self.prior_mean.shape
        keys[:, GROUP] = np.where(keys[:, GROUP] == -1, keys[:, RECORD], keys[:, GROUP])  # no name: a group of its own
        return np.asarray(mean + np.sqrt(variance) * keyed_normals(keys[:, list(self.columns)], shape, self.seed))


@dataclass(frozen=True)
class _Completed(Posterior):
    """A posterior whose draws leave nothing open."""

    seed: int

    @classmethod
    def of(cls, known: Posterior, seed: int) -> _Completed:
        seeds = count(seed + 1)
        whole = cls(known.basis, known.basis_mean, known.factors, known.terms, known.noise, 0.0, 1.0, seed)
        drawn = whole.with_tables(
            lambda one: _CompletedTable(
                one.columns, one.keys, one.values, one.prior_mean, one.prior_scale, one, next(seeds)
            )
        )
        return replace(drawn, noise=known.noise)

    def loading(self, keys: np.ndarray, own: bool = True) -> np.ndarray:
        return np.asarray(math.prod(U.mean(keys) for U in self.factors) + self.own_loading(keys))

    def latent(self, batch: Batch) -> np.ndarray:
        scores = keyed_normals(batch.keys[:, [RECORD]], self.cp.constant.shape, self.seed)
        along = keyed_normals(np.arange(self.cp.dropped.shape[1])[:, None], self.cp.constant.shape, self.seed)
        left_open = np.sqrt(self.cp.unexplained(batch))[:, None, None] * scores
        left_open += np.tensordot(batch.project(self.cp.dropped), along, 1)
        return np.asarray(super().latent(batch) + left_open * self.cp.prior_scale)
