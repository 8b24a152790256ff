"""The logarithm of the largest rate that was seen, in a table for each dimension. A cell has its labels' highest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tlmtl.core.observations import Observations
from tlmtl.posterior.tables import Table


def ceilings_of(rows: Observations, n_draws: int) -> tuple[Table, ...]:
    """All the labels of a fit have the same one, and so does an unseen label."""
    ceiling = np.full((n_draws, 1), _log_rates(rows).max() if rows.y.any() else -rows.offset.max())
    return tuple(
        Table((mode,), np.zeros((1, 1), np.int64), ceiling[None], ceiling, 0 * ceiling)
        for mode in range(len(rows.shape))
    )


def extended_ceilings(tables: Sequence[Table], rows: Observations, is_new: Sequence[np.ndarray]) -> tuple[Table, ...]:
    """A new label's own rates may be higher."""

    def extended(table: Table) -> Table:
        (mode,) = table.columns
        highest, keys = np.full(rows.shape[mode], table.prior_mean[0, 0]), np.flatnonzero(is_new[mode])
        np.maximum.at(highest, rows.codes[:, mode], _log_rates(rows))
        return table.extended(keys[:, None], highest[keys, None, None] + 0 * table.prior_mean)

    return tuple(map(extended, tables))


def _log_rates(rows: Observations) -> np.ndarray:
    return np.asarray(np.log(rows.y, out=np.full(len(rows), -np.inf), where=rows.y > 0) - rows.offset)
