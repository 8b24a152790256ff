"""Tasks that were also fitted alone. Only the models in files of formats 1 and 2 have them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tlmtl.core.observations import recode
from tlmtl.posterior.posterior import Posterior


@dataclass(frozen=True)
class OwnFit:
    """A fit of one task's rows alone, whose labels all have the code 0."""

    task: np.ndarray  # (N,) its codes in the joint fit
    share: float  # of its predictions that this fit gives
    posterior: Posterior


@dataclass(frozen=True)
class WithOwnFits(Posterior):
    own_fits: tuple[OwnFit, ...] = field(kw_only=True)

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

    def recoded(self, positions: Sequence[np.ndarray]) -> Self:
        own_fits = tuple(replace(own, task=recode(own.task[None], list(positions))[0]) for own in self.own_fits)
        return replace(super().recoded(positions), own_fits=own_fits)
