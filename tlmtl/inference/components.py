"""The CP term u_tᵀF, where F = c + Lᵀφ(x) + η_r + ζ_g has a column for each component, and one for f₀.

Each number in F has a normal posterior of its own. The inner levels of the own terms stay integrated out: they follow
u, and any number that is constant within a task. A leading axis of φ is followed either by them or by the records'
effects, whichever leaves less of it. Without that, terms that explain the same thing would mislead each other's
variances.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tlmtl.core.partition import Keyed, Partition, row_dots
from tlmtl.inference import tuning
from tlmtl.inference.gaussian import Gaussian
from tlmtl.inference.loadings import Loadings
from tlmtl.inference.shocks import Followers, ShockCovariance
from tlmtl.kernels import row_blocks
from tlmtl.kernels.principal import Features
from tlmtl.model.design import Columns, Design
from tlmtl.model.terms import OwnTerm
from tlmtl.model.variances import Variances, log_bayes_factors
from tlmtl.posterior.tables import RECORD

INTERCEPT, CONSTANT, EFFECT = slice(0, 1), slice(1, None), slice(None)  # the columns of F that a term has


@dataclass(eq=False)
class Effect:
    """Numbers (J, W) for each key, which are added to some columns of F."""

    kind: str
    columns: Columns
    part: slice
    variances: Variances
    mean: np.ndarray
    unit: np.ndarray | float = 1.0  # (m, 1), which multiplies them
    records: Partition | None = None  # of the keys, if each has only one
    followers: Followers | None = None
    covariance: ShockCovariance | None = None  # if it has those; any other's numbers are independent
    variance: np.ndarray = field(init=False)

    @property
    def name(self) -> tuple[str, Columns]:
        return self.kind, self.columns

    @property
    def goes_by_task(self) -> bool:
        return min(self.columns, default=0) >= 0

    @property
    def adds_to_records(self) -> bool:
        """Whether it is the same in all rows of each record, so that it can join ΦL."""
        return self.columns in ((), (RECORD,)) and not np.ndim(self.unit)

    def update_variance(self, information: np.ndarray) -> np.ndarray:
        """Returns what of it stays in the rows."""
        if not self.followers:
            self.variance = 1 / (information + 1 / self.variances.values)
            return self.variance
        self.covariance = ShockCovariance(self.followers, information, self.variances.values)
        self.variance = self.covariance.variance
        return self.covariance.unfollowed

    def times_covariance(self, values: np.ndarray) -> np.ndarray:
        return self.covariance.times(values) if self.covariance else self.variance * values


class Uncertainty(NamedTuple):
    """The posterior variance of F, by what follows it."""

    by_task: np.ndarray  # (T, 1 + K) of what is constant within tasks
    by_axis: np.ndarray  # (leading axes, 1 + K) of those that the inner levels follow
    by_row: np.ndarray  # (m, 1 + K) of the rest


class Components:
    """`leading` has the columns of the pool that are φ's first axes. For f₀ their coefficients are own terms."""

    def __init__(
        self,
        design: Design,
        features: Features,
        leading: np.ndarray,
        loadings: Loadings,
        variances: Variances,
        effects: list[Effect],
    ) -> None:
        self.design, self.features, self.leading = design, features, leading
        self.loadings, self.variances, self.effects = loadings, variances, effects

    def reset(self) -> None:
        """Start F from zero."""
        self.mean, self._is_new = np.zeros((self.features.matrix.shape[1], 1 + self.loadings.rank)), True  # of L
        for effect in self.effects:
            effect.mean = np.zeros((len(effect.mean), self.mean[:, effect.part].shape[1]))

    def values(self, parts: list[np.ndarray] | None = None, u: np.ndarray | None = None) -> np.ndarray:
        """F (m, 1 + K), for these values of L and of each effect, or for their means. With u (m, 1 + K), uᵀF (m,)."""
        coefficients, *effects = parts or [self.mean, *(effect.mean for effect in self.effects)]
        return self._with_effects(self.features @ coefficients, effects, u)

    def _with_effects(self, by_record: np.ndarray, effects: list[np.ndarray], u: np.ndarray | None) -> np.ndarray:
        """The same from ΦL, which it overwrites."""
        design, others = self.design, []
        for effect, table in zip(self.effects, effects, strict=True):
            if effect.adds_to_records:
                by_record[:, effect.part] += table
            else:
                others.append((effect, table.take(design.by(effect.columns).index, axis=0) * effect.unit))
        found = np.empty((len(design), by_record.shape[1]) if u is None else len(design))
        for rows in row_blocks(len(design), 8 * by_record.shape[1]):
            values = by_record.take(design.records.index[rows], axis=0)
            for effect, added in others:
                values[:, effect.part] += added[rows]
            found[rows] = values if u is None else row_dots(values, u[rows])
        return found

    def sweep(self, gaussian: Gaussian, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Update F and then U. Returns the term's mean (m,), and its variance at the extended rows."""
        tasks, extended = self.design.tasks, gaussian.layout.by(self.design.modes)
        u, second = self.loadings.mean(), self.loadings.second_moment()
        squares = gaussian.extend(gaussian.pool.take(np.r_[0, self.leading], axis=1)) ** 2
        of_level, of_axes = squares[:, 0], squares[:, 1:]
        information = extended.sum(of_level), extended.sum(of_axes)
        open_ = self._update_variances(gaussian.root**2, _squared(second), *information)
        n_steps, self._is_new = tuning.FIRST_GRADIENT_STEPS if self._is_new else tuning.GRADIENT_STEPS, False
        residuals = self._update_means(gaussian, response, u, second, n_steps)
        values = self.values()
        if self.loadings.rank:
            design = Keyed(extended, gaussian.extend(values[:, 1:]))
            gram = design.grams()
            right = design.sums(residuals)[:, :, 0] + (gram @ u[:, 1:, None])[:, :, 0]
            spent = open_.by_task * information[0][:, None] + information[1] @ open_.by_axis
            np.einsum("tkk->tk", gram)[:] += (spent + tasks.weighted_sum(gaussian.root**2, open_.by_row))[:, 1:]
            self.loadings.fit(gram, right)
            u, second = self.loadings.mean(), self.loadings.second_moment()
        squared = _squared(second)
        variance = of_level * row_dots(squared, open_.by_task)[extended.index]
        variance += extended.dots(of_axes, squared @ open_.by_axis.T)
        variance[: len(response)] += gaussian.root**2 * tasks.dots(open_.by_row, squared)
        if self.loadings.rank:
            variance += np.maximum(design.forms(_covariance(u, second)), 0)
        return tasks.dots(values, u), variance

    def evidence(self) -> dict[Variances, tuple[np.ndarray, np.ndarray]]:
        """The squares and the degrees of freedom of L and of each effect."""
        prior = self.variances.values
        found = {self.variances: (self.mean**2 / prior, 1 - self.variance / prior)}
        for effect in self.effects:
            squares, prior = effect.mean**2, effect.variances.values
            if effect is self.of_records:
                squares = squares + (1 - self.unfollowed) ** 2 * self._by_key
            found[effect.variances] = squares / prior, 1 - effect.variance / prior
        found[self.variances][1][: len(self.leading), 0] = 0
        return found

    def objective(self) -> float:
        """Less the divergence of F's posterior from its prior, and the factors' part."""
        twice = sum(np.sum(np.log1p(-free) + free - squares) for squares, free in self.evidence().values())
        twice += sum(one.covariance.log_correlation for one in self.effects if one.covariance)
        twice -= sum(one.sum() for one in self.added_to_own_terms().values())
        return float(twice) / 2 + sum(factor.objective() for factor in self.loadings.factors.values())

    def added_to_own_terms(self) -> dict[OwnTerm, np.ndarray]:
        """The variance that those gain by following the shocks, over their priors."""
        return dict(pair for one in self.effects if one.covariance for pair in one.covariance.added.items())

    def log_bayes_factors(self) -> np.ndarray:
        """About what the objective would lose without each component: the evidence for its F, less its rows' cost."""
        gains = (log_bayes_factors(*both).sum(axis=0)[-self.loadings.rank :] for both in self._by_component())
        return np.asarray(sum(gains) - sum(factor.costs() for factor in self.loadings.factors.values()))

    def _by_component(self) -> list[tuple[np.ndarray, np.ndarray]]:
        evidence = self.evidence()
        return [evidence[self.variances], *(evidence[one.variances] for one in self.effects if one.part != INTERCEPT)]

    def choose(self, kept: np.ndarray, new: dict[int, np.ndarray], variance: float) -> None:
        """Keep some of the K components, and add others with these factor rows."""
        count = max((rows.shape[1] for rows in new.values()), default=0)
        for mode, factor in self.loadings.factors.items():
            factor.choose(kept, new.get(mode, factor.mean[:, :0]))
        columns = np.r_[0, kept + 1]
        self.variances.choose(columns, np.full(count, variance))
        self.mean, self._is_new = np.pad(self.mean[:, columns], ((0, 0), (0, count))), count > 0
        for effect in (effect for effect in self.effects if effect.part != INTERCEPT):
            own, share = (kept, 1.0) if effect.part == CONSTANT else (columns, tuning.EFFECT_START)
            effect.variances.choose(own, np.full(count, share * variance))
            effect.mean = np.pad(effect.mean[:, own], ((0, 0), (0, count)))

    @property
    def of_records(self) -> Effect | None:
        """The effect that can stand in for any function of x, as each of its keys has one record."""
        return next((one for one in self.effects if one.kind == "effect" and one.records is not None), None)

    def _update_variances(
        self, precision: np.ndarray, squared: np.ndarray, of_level: np.ndarray, of_axes: np.ndarray
    ) -> Uncertainty:
        """From E[u²] (T, 1 + K), and what each task tells of a constant (T,) and of the leading axes (T, ·)."""
        design, n_leading = self.design, len(self.leading)
        of_rows, by_task, by_row = squared[design.tasks.index], 0 * squared, np.zeros((len(design), squared.shape[1]))
        for effect in self.effects:
            if effect.goes_by_task:
                keys = Partition(design.parents(design.modes, effect.columns), len(effect.mean))
                information, total = keys.sum((of_level[:, None] * squared)[:, effect.part]), by_task
            else:
                keys = design.by(effect.columns)
                information, total = (
                    keys.weighted_sum(precision * np.ravel(effect.unit) ** 2, of_rows[:, effect.part]),
                    by_row,
                )
            total[:, effect.part] += effect.update_variance(information)[keys.index] * effect.unit**2
        keys, records = design.records, Partition(np.arange(len(design.records)))
        self.unfollowed = np.ones((1, 1))
        if (follower := self.of_records) and follower.records:
            keys, records = design.by(follower.columns), follower.records
            self.unfollowed = follower.variance / follower.variances.values
        weight = records.sum(keys.weighted_sum(precision, of_rows) * self.unfollowed).astype(self.features.matrix.dtype)
        information = np.asarray(sum(squares.T @ weight[block] for block, squares in self.features.squared()), float)
        within = of_axes.T @ squared
        self.tasks_follow = np.pad(within < information[:n_leading], ((0, len(information) - n_leading), (0, 0)))
        information[:n_leading] = np.minimum(information[:n_leading], within)
        self.variance = 1 / (information + 1 / self.variances.values)
        self.variance[:n_leading, 0] = 0
        rest = np.where(self.tasks_follow, 0, self.variance).astype(weight.dtype)
        by_record = np.concatenate([squares @ rest for _, squares in self.features.squared()], dtype=float)
        self._by_key = by_record[records.index]
        by_row += (self.unfollowed**2 * self._by_key)[keys.index]
        return Uncertainty(by_task, (self.tasks_follow * self.variance)[:n_leading], by_row)

    def _update_means(
        self, gaussian: Gaussian, response: np.ndarray, u: np.ndarray, second: np.ndarray, n_steps: int
    ) -> np.ndarray:
        """Steps of conjugate gradients, with all own terms integrated out. Returns the extended residuals.

        Where rows are so many that u is all but sure, its variance counts in the first gradient and not in the bends.
        The steps are taken in coordinates in which the records' effects follow L, and scaled by the variances.
        """
        design, root, m, covariance = self.design, gaussian.root, len(response), _covariance(u, second)
        is_sure = np.all(np.einsum("tkk->k", covariance) < tuning.GRADIENT_TOLERANCE * np.einsum("tkk->k", second))
        priors, u = (
            [self.variances.values, *(effect.variances.values for effect in self.effects)],
            u.take(design.tasks.index, axis=0),
        )
        records = self.of_records.records if self.of_records else None
        follower, followed = 1 + self.effects.index(self.of_records) if self.of_records else 0, 1 - self.unfollowed

        def gradient(parts: list[np.ndarray], is_bend: bool) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray]]:
            """Also gives the residuals, and the parts in plain coordinates."""
            is_exact, function = self.loadings.rank and not (is_bend and is_sure), self.features @ parts[0]
            if records and is_bend:
                parts = parts.copy()
                parts[follower] = parts[follower] - followed * function.take(records.index, axis=0)
            values = self._with_effects(function, parts[1:], None if is_exact else u)
            left = (0 if is_bend else response) - (row_dots(values, u) if is_exact else values)
            residuals = gaussian.solve(gaussian.extend(left[:, None])).residuals
            by_value = u
            if is_exact:
                spent = Keyed(design.tasks, gaussian.extend(values[:, 1:])[:m]).times(covariance)
                by_value = np.multiply(residuals[:m], u, out=values)
                by_value[:, 1:] -= spent
            weight = root if is_exact else root * residuals[:m, 0]
            by_record = design.records.weighted_sum(weight, by_value)
            sums = [0 * parts[0]]
            for effect in self.effects:
                if effect.adds_to_records:
                    sums.append((by_record if effect.columns else by_record.sum(axis=0)[None])[:, effect.part])
                else:
                    keys = design.by(effect.columns)
                    sums.append(keys.weighted_sum(weight * np.ravel(effect.unit), by_value[:, effect.part]))
            slope = [one - part / prior for one, part, prior in zip(sums, parts, priors, strict=True)]
            if records:
                by_record = by_record - records.sum(followed * slope[follower])
            slope[0] += self.features.sums(by_record)
            return slope, residuals, parts

        parts = [self.mean, *(effect.mean for effect in self.effects)]
        (slope, residuals, _), size, first, direction = gradient(parts, False), np.inf, 0.0, parts
        for _ in range(n_steps):
            step, before = [self.variance * slope[0], *map(Effect.times_covariance, self.effects, slope[1:])], size
            size = sum(map(np.vdot, slope, step))
            if not size > max(tuning.GRADIENT_TOLERANCE * (first := first or size), tuning.NEGLIGIBLE_GAIN):
                break
            direction = _added(step, size / before, direction)
            bend, change, plain = gradient(direction, True)
            length = -sum(map(np.vdot, slope, direction)) / sum(map(np.vdot, direction, bend))
            parts, slope = _added(parts, length, plain), _added(slope, length, bend)
            residuals = residuals + length * change
        self.mean = parts[0]
        for effect, part in zip(self.effects, parts[1:], strict=True):
            effect.mean = part
        return residuals


def _squared(second: np.ndarray) -> np.ndarray:
    """E[u²] (T, 1 + K)."""
    return np.hstack([np.ones((len(second), 1)), np.einsum("tkk->tk", second)])


def _covariance(u: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of the K components' loadings, (T, K, K)."""
    return np.asarray(second - u[:, 1:, None] * u[:, None, 1:])


def _added(parts: list[np.ndarray], length: float, steps: list[np.ndarray]) -> list[np.ndarray]:
    return [part + length * step for part, step in zip(parts, steps, strict=True)]
