"""Amounts with zeros, whose mean is the chance of being positive times the size if so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np
from scipy.special import log_expit

from tlmtl.core.observations import Observations
from tlmtl.likelihoods import Chance
from tlmtl.likelihoods.predictive import HurdlePredictive, MixedPredictive, predictive_of
from tlmtl.posterior.posterior import Posterior


@dataclass(frozen=True)
class TwoParts(Posterior):
    """Its own terms give the size. The mean for each unit of exposure is that times the chance at the usual one."""

    chance: Posterior = field(kw_only=True)

    @classmethod
    def of(cls, size: Posterior, chance: Posterior) -> TwoParts:
        return cls(**_fields(size), chance=chance)

    @property
    def size(self) -> Posterior:
        return Posterior(**_fields(self))

    def predict(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, with_std: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, std = super().predict(inputs, record, codes, groups, with_std)
        return mean + log_expit(self.chance.predict(inputs, record, codes, groups, False)[0]), std

    def predictive(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, offset: np.ndarray
    ) -> HurdlePredictive:
        log_odds, offset = split_exposure(self.chance, inputs, record, codes, groups, offset)
        size = super().predictive(inputs, record, codes, groups, offset)
        assert isinstance(size, MixedPredictive)
        return HurdlePredictive(log_odds, size)

    def recoded(self, positions: Sequence[np.ndarray]) -> Self:
        return replace(super().recoded(positions), chance=self.chance.recoded(positions))


def split_exposure(
    chance: Posterior,
    inputs: np.ndarray,
    record: np.ndarray,
    codes: np.ndarray,
    groups: np.ndarray | None,
    offset: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The log odds of a positive amount, and the size's offset, which keeps the mean proportional to the exposure."""
    assert isinstance(chance.family, Chance)
    family = replace(chance.family, parameters=chance.family.parameters.mean(axis=0))
    (mean, variance, dispersion), ones = chance.moments(inputs, record, codes, groups, True), np.ones(len(record))
    own, usual = (predictive_of(family, mean, variance, dispersion, one) for one in (offset, family.centre * ones))
    positive = own.log_density(ones)
    return positive - own.log_density(0 * ones), offset + usual.log_density(ones) - positive


def positive_rows(chance: Posterior, rows: Observations) -> Observations:
    """Those that tell the size, each with the exposure that is left for it."""
    rows = rows.take(np.flatnonzero(rows.y > 0))
    if rows.exposure is None or not len(rows):
        return rows
    offset = split_exposure(chance, rows.inputs, rows.record, rows.codes, rows.groups, rows.offset)[1]
    return replace(rows, exposure=np.exp(offset))


def _fields(posterior: Posterior) -> dict:
    return {one.name: getattr(posterior, one.name) for one in fields(Posterior)}
