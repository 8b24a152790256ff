"""One draw of a term as it is kept, and the table of all its draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from tlmtl.bayes.design import Columns, Design
from tlmtl.bayes.state import Term, Times, Walk
from tlmtl.core.by_key import ALL
from tlmtl.core.unseen import with_average
from tlmtl.posterior.tables import Table


class Drawn(NamedTuple):
    """One draw of a term, and the mean and scale that it gives an unseen key."""

    values: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    own_scale: np.ndarray = np.zeros(0)  # (J, 1) of each known key, for a term of time
    timescale: float = 0.0  # of a walk

    @classmethod
    def of(cls, term: Term, offset: np.ndarray | float = 0.0) -> Drawn:
        """An unseen label gets the known ones' average. The scale is that of a normal with the prior's 90% interval."""
        values, scale = term.coefficients + offset, term.scale.values
        for multiplier in term.scale.multipliers:
            scale = scale * stdtrit(2 * multiplier.shape, 0.95) / ndtri(0.95)
        if isinstance(term, Walk) or term.times is Times.TIME:
            timescale = term.timescale if isinstance(term, Walk) else 0.0
            return cls(values.astype(np.float32), 0 * scale, scale, term.scale.at_keys(1), timescale)
        if term.times is Times.OWN_FEATURES:  # a few large slopes may hold nearly all their variance
            scale = np.maximum(scale, np.sqrt(np.mean(values**2, axis=0)))
        if len(term.columns) != 1 or term.columns[0] < 0:
            return cls(values.astype(np.float32), 0 * scale, scale)
        return cls(values, with_average(values)[-1], np.maximum(scale, values.std(axis=0)))


def table_of(design: Design, columns: Columns, draws: Sequence[Drawn], is_whole: bool) -> Table:
    """Keys without rows are left out, so that they get their prior exactly."""
    has_rows = (design.by(columns).counts > 0) | (len(columns) == 1)
    seen = ALL if has_rows.all() else has_rows  # a mask would copy the draws
    keys, values = design.keys(columns)[seen], [draw.values[seen] for draw in draws]
    mean, scale = np.array([draw.mean for draw in draws]), np.array([draw.scale for draw in draws])
    if is_whole:
        return Table(columns, keys, np.stack(values, axis=1, dtype=np.float32), mean, scale)
    return replace(Table.of(columns, keys, values, scale), prior_mean=mean)
