"""Features as the kernel sees them: standardised, with a logarithm for a skewed one, and missing values filled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from tlmtl.kernels.bases import row_blocks
from tlmtl.kernels.scaling import Scaling

_SKEWED = 0.1  # the gain in squared correlation with its normal scores, for which a feature gets a logarithm
_MAX_CORRELATED = 300  # features, beyond which a missing value is filled with the mean


@dataclass(frozen=True)
class Warp:
    """d features to e columns: one for each, a second for each skewed one, and a flag for each with missing values.

    A skewed feature's first column is its logarithm. The second keeps its tail, in case y follows that.
    """

    source: np.ndarray  # (c,) the feature behind each column but the flags
    centre: np.ndarray  # (c,)
    multiplier: np.ndarray  # (c,), 0 for a constant feature
    limit: np.ndarray  # (c,) where the logarithm takes over
    mean: np.ndarray  # (c,) after that
    gain: np.ndarray  # (c,)
    flagged: np.ndarray  # the features that had missing values in training
    precision: np.ndarray  # (d, d) of the first d columns, or (0, 0)

    @classmethod
    def of(cls, inputs: np.ndarray, *, standardise: bool, compress: bool) -> Warp:
        size, missing = inputs.shape[1], np.isnan(inputs)
        with np.errstate(over="ignore"):
            centre, std, extreme, binary = np.array([_describe(column) for column in inputs.T]).reshape(-1, 4).T
        if not np.isfinite(std).all():
            raise ValueError("Some features are too large to square in float64. Rescale them, or take logarithms.")
        scale, limit, skewed = std, np.full(size, np.inf), {}
        if not standardise:
            scale = np.linalg.norm(std) / np.sqrt(size or 1) * (std > 0)
        elif compress:
            scale = np.where(binary, extreme / 2, std)
            skewed = {j: found for j in np.flatnonzero(std * (1 - binary)) if (found := _logarithm(inputs[:, j]))}
        source = np.r_[np.arange(size), np.array(list(skewed), int)]
        centre, scale, limit = centre[source], scale[source], limit[source]
        for column, (origin, unit) in skewed.items():
            centre[column], scale[column], limit[column] = origin, unit, 0
        multiplier = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        flagged = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
        warp = cls(source, centre, multiplier, limit, 0 * scale, 1 + 0 * scale, flagged, np.zeros((0, 0)))

        standard = Scaling.of(warp._columns(inputs))
        plain = binary[source].astype(bool) | (standard.multiplier == 0) | (not standardise)
        warp = replace(warp, mean=standard.offset, gain=np.where(plain, 1, standard.multiplier))
        if size > _MAX_CORRELATED:
            return warp
        return replace(warp, precision=_precision(warp._columns(inputs)[:, :size]))

    @property
    def size(self) -> int:
        return len(self.source) + len(self.flagged)

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        """Inputs (n, d), perhaps with NaN, as (n, e)."""
        values, missing = self._columns(inputs), np.isnan(inputs)
        if len(self.precision) and missing.any():
            values[:, : len(self.precision)] = filled(values[:, : len(self.precision)], self.precision)
        return np.hstack([np.where(np.isnan(values), 0.0, values), missing[:, self.flagged]])

    def _columns(self, inputs: np.ndarray) -> np.ndarray:
        values = (inputs[:, self.source] - self.centre) * self.multiplier
        size = np.abs(values)
        far = size > self.limit
        limit = np.broadcast_to(self.limit, far.shape)[far]
        values[far] = np.sign(values[far]) * (limit + np.log1p(size[far] - limit))
        return np.asarray((values - self.mean) * self.gain)


def filled(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Replace each NaN by its mean given the rest of its row, if rows are N(0, precision⁻¹)."""
    missing = np.isnan(values)
    values, counts = np.where(missing, 0.0, values), missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for block in row_blocks(len(alike), count * count):
            rows = alike[block]
            places = np.nonzero(missing[rows])[1].reshape(-1, count)
            information = np.take_along_axis(values[rows] @ precision, places, axis=1)
            system = precision[places[:, :, None], places[:, None, :]]
            values[rows[:, None], places] = -np.linalg.solve(system, information[:, :, None])[:, :, 0]
    return values


def _describe(column: np.ndarray) -> tuple[float, float, float, bool]:
    """A feature's median, standard deviation, largest distance from the median, and whether it has two values."""
    seen = column[~np.isnan(column)]
    if not len(seen) or np.ptp(seen) <= 16 * np.finfo(float).eps * abs(seen[0]):
        return float(seen[0]) if len(seen) else 0.0, 0.0, 0.0, False
    low, centre, high = np.quantile(seen, [0, 0.5, 1], method="lower")
    return centre, seen.std(), np.abs(seen - centre).max(), bool(((seen == low) | (seen == high)).all())


def _logarithm(column: np.ndarray) -> tuple[float, float] | None:
    """The origin and unit of the signed log1p that makes a feature most nearly normal, if it is far more so."""
    values = np.sort(column[~np.isnan(column)])
    scores, found = ndtri(rankdata(values) / (len(values) + 1)), None
    best = np.corrcoef(values, scores)[0, 1] ** 2 + _SKEWED
    for origin in values[[0, len(values) // 2, -1]] if best < 1 else ():
        distance = np.abs(values - origin)
        for unit in np.quantile(distance[distance > 0], [0.02, 0.1, 0.3, 0.7]):
            fit = np.corrcoef(np.sign(values - origin) * np.log1p(distance / unit), scores)[0, 1] ** 2
            if fit > best:
                best, found = fit, (float(origin), float(unit))
    return found


def _precision(values: np.ndarray) -> np.ndarray:
    """The inverse of a shrunken covariance of centred rows with missing values, which are filled in turn."""
    count, size = values.shape
    missing = np.isnan(values)
    complete = np.where(missing, 0.0, values)
    variance = (complete**2).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1) + 1e-9
    for step in range(3 if missing.any() else 1):
        covariance = complete.T @ complete / (1.01 * count + 2 * size)
        covariance[np.diag_indices(size)] = np.maximum(variance, (complete**2).mean(axis=0))
        precision = np.linalg.inv(covariance)
        if step < 2:
            complete = filled(values, precision)
    return precision
