"""What only the sampler of release 0.1 fits: units for each label, and tasks fitted alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tlmtl.core.observations import Observations, recode
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.units import Units


@dataclass(frozen=True)
class OwnFit:
    """A fit of one task's rows alone, whose labels all have the code 0."""

    task: np.ndarray  # (N,) its codes in the joint fit
    share: float  # of its predictions that this fit gives
    posterior: Posterior


@dataclass(frozen=True)
class LegacyPosterior(Posterior):
    """Its `origin` and `scale` are those of a typical label."""

    origin: float = field(init=False)
    scale: float = field(init=False)
    units: Units
    own_fits: tuple[OwnFit, ...] = ()

    def __post_init__(self) -> None:
        origin, scale = self.units.at(np.full((1, len(self.factors)), -1))
        vars(self).update(origin=origin.item(), scale=scale.item())

    def units_at(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.units.at(codes)

    def predict(
        self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray, groups: np.ndarray | None, with_std: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        moments = np.array(super().predict(inputs, record, codes, groups, with_std))
        for own in self.own_fits:
            if len(cells := np.flatnonzero((codes == own.task).all(axis=1))):
                within = None if groups is None else groups[cells]
                alone = own.posterior.predict(inputs, record[cells], 0 * codes[cells], within, with_std)
                moments[:, cells] += own.share * (alone - moments[:, cells])
        return moments[0], moments[1]

    def with_units_for(self, rows: Observations, positions: Sequence[np.ndarray], by_label: bool) -> Self:
        """The units and own fits after known labels have moved to `positions`. New labels are judged by their rows."""
        own_fits = tuple(replace(own, task=recode(own.task[None], list(positions))[0]) for own in self.own_fits)
        units = self.units.extended(rows.y, rows.codes, rows.shape, positions, by_label)
        return replace(self, units=units, own_fits=own_fits)
