"""One update of the CP term, on the device: the variances of F, its means, and then each factor.

The inner levels of the own terms stay integrated out: they follow u, and any number that is constant within a task.
A leading axis of φ is followed either by them or by the records' effects, whichever leaves less of it. Without that,
terms that explain the same thing would mislead each other's variances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.keyed import Keyed
from tlmtl.core.partition import row_dots
from tlmtl.device import diagonals
from tlmtl.inference import tuning
from tlmtl.inference.components import Components, Effect, Update
from tlmtl.inference.gaussian import Gaussian
from tlmtl.inference.shocks import ShockCovariance


class Uncertainty(NamedTuple):
    """The posterior variance of F, by what follows it."""

    by_task: Tensor  # (T, 1 + K) of what is constant within tasks
    by_axis: Tensor  # (leading axes, 1 + K) of those that the inner levels follow
    by_row: Tensor  # (m, 1 + K) of the rest


class _Moments(NamedTuple):
    """Of the loadings."""

    mean: Tensor  # (T, 1 + K)
    squared: Tensor  # (T, 1 + K) E[u²]
    covariance: Tensor  # (T, K, K)


class CPSweep:
    """A list with an entry for each *part* of F has L's first, and then each effect's."""

    _unfollowed: Tensor  # these three are as in `Update`
    _tasks_follow: Tensor
    _by_key: Tensor

    def __init__(self, components: Components, gaussian: Gaussian, response: np.ndarray) -> None:
        self._components, self._gaussian, self._design = components, gaussian, components.design
        parts: list[Components | Effect] = [components, *components.effects]
        self.response, self._means, self._priors, self._factors, scales = device.upload(
            (
                response,
                [part.mean for part in parts],
                [part.variances.values for part in parts],
                [factor.rows for factor in components.loadings.factors.values()],
                [effect.followers and effect.followers.scales() for effect in components.effects],
            )
        )
        self._follower_scales, self._xp, self._rank = scales, device.library(self.response), components.loadings.rank
        follower = components.of_records  # the records' effects: their part, and the record of each of their keys
        self._follower, self._records = (parts.index(follower), follower.records) if follower else (0, None)
        self._variances, self._shocks = list[Tensor](), dict[int, ShockCovariance]()

    def run(self) -> tuple[Tensor, Tensor, Update]:
        """The term's mean (m,), its variance at the extended rows, and the new posterior."""
        components, gaussian, tasks = self._components, self._gaussian, self._design.tasks
        extended, precision, u, divergence = gaussian.layout.by(self._design.modes), gaussian.root**2, self._u(), 0.0
        squares = gaussian.extended_regressors(components.followed) ** 2
        information = extended.sum(squares)
        open_ = self._update_variances(precision, u.squared, information[:, 0], information[:, 1:])
        residuals = self._update_means(u)
        values = components.values(self._means)
        if self._rank:
            design = Keyed(extended, gaussian.extend(values[:, 1:]))
            gram = design.grams()
            right = design.sums(residuals)[:, :, 0] + (gram @ u.mean[:, 1:, None])[:, :, 0]
            spent = open_.by_task * information[:, :1] + information[:, 1:] @ open_.by_axis
            diagonals(gram)[:] += (spent + tasks.weighted_sum(precision, open_.by_row))[:, 1:]
            self._factors, divergence = components.loadings.fitted(self._factors, gram, right)
            u = self._u()
        by_task = self._xp.hstack([row_dots(u.squared, open_.by_task)[:, None], u.squared @ open_.by_axis.T])
        variance = extended.dots(squares, by_task)
        variance[: len(precision)] += precision * tasks.dots(open_.by_row, u.squared)
        if self._rank:
            variance += design.forms(u.covariance).clip(min=0)
        shocks = {part: (one, one.added, one.log_correlation) for part, one in self._shocks.items()}
        following = self._unfollowed, self._tasks_follow, self._by_key
        update = Update(self._means, self._variances, *following, shocks, self._factors, divergence)
        return tasks.dots(values, u.mean), variance, update

    def _u(self) -> _Moments:
        loadings, ones = self._components.loadings, 1 + device.zeros(self.response, len(self._design.tasks), 1)
        if not self._rank:
            return _Moments(ones, ones, device.zeros(ones, len(ones), 0, 0))
        mean = loadings.product([rows.mean for rows in self._factors])
        second = loadings.product([rows.second_moment for rows in self._factors])
        squared = self._xp.hstack([ones, diagonals(second)])
        second -= mean[:, :, None] * mean[:, None]
        return _Moments(self._xp.hstack([ones, mean]), squared, second)

    def _update_variances(self, precision: Tensor, squared: Tensor, of_level: Tensor, of_axes: Tensor) -> Uncertainty:
        """From E[u²] (T, 1 + K), and what each task tells of a constant (T,) and of the leading axes (T, ·)."""
        components, design, records = self._components, self._design, self._records
        features, n_leading = components.features, components.n_leading
        of_rows, self._variances = design.tasks.spread(squared), [0]
        by_task, by_row = 0 * squared, device.zeros(of_rows, *of_rows.shape)
        for part, effect in enumerate(components.effects, start=1):
            if effect.goes_by_task:
                keys, total = design.grouping(design.modes, effect.columns), by_task
                information = keys.weighted_sum(of_level, squared[:, effect.part])
            else:
                keys, total = design.by(effect.columns), by_row
                information = keys.weighted_sum(effect.in_units(precision, 2), of_rows[:, effect.part])
            total[:, effect.part] += effect.in_units(keys.spread(self._add_variance(part, information)), 2)
        keys, self._unfollowed = design.records, 1 + 0 * squared[:1, :1]
        if part := self._follower:
            keys = design.by(components.effects[part - 1].columns)
            self._unfollowed = self._variances[part] / self._priors[part]
        weight = keys.weighted_sum(precision, of_rows) * self._unfollowed
        information, within = features.squared_sums(records.sum(weight) if records else weight), of_axes.T @ squared
        self._tasks_follow = 0 * information
        self._tasks_follow[:n_leading] = within < information[:n_leading]
        information[:n_leading] = self._xp.minimum(information[:n_leading], within)
        self._variances[0] = variance = 1 / (information + 1 / self._priors[0])
        variance[:n_leading, 0] = 0
        by_record = features.squared_times((1 - self._tasks_follow) * variance)
        self._by_key = records.spread(by_record) if records else by_record
        by_row += keys.spread(self._unfollowed**2 * self._by_key)
        return Uncertainty(by_task, (self._tasks_follow * variance)[:n_leading], by_row)

    def _add_variance(self, part: int, information: Tensor) -> Tensor:
        """Of the next effect. Returns what of it stays in the rows."""
        prior, followers = self._priors[part], self._components.effects[part - 1].followers
        if not followers:
            self._variances.append(1 / (information + 1 / prior))
            return self._variances[part]
        self._shocks[part] = shocks = ShockCovariance(followers, self._follower_scales[part - 1], information, prior)
        self._variances.append(shocks.variance)
        return shocks.unfollowed

    def _update_means(self, moments: _Moments) -> Tensor:
        """Steps of conjugate gradients, with all own terms integrated out. Returns the extended residuals.

        Where rows are so many that u is all but sure, its variance counts in the first gradient and not in the bends.
        The steps are taken in coordinates in which the records' effects follow the axes that the tasks do not, as
        their variances assume, and are scaled by those variances.
        """
        u, variances = self._design.tasks.spread(moments.mean), diagonals(moments.covariance).sum(axis=0)
        is_sure = bool((variances < tuning.GRADIENT_TOLERANCE * moments.squared[:, 1:].sum(axis=0)).all())
        slope, residuals, _ = self._gradient(self._means, u, moments.covariance if self._rank else None, False)
        size, first, direction = float("inf"), 0.0, self._means
        for _ in range(tuning.FIRST_GRADIENT_STEPS if self._components.is_new else tuning.GRADIENT_STEPS):
            step = [
                self._shocks[part].times(one) if part in self._shocks else self._variances[part] * one
                for part, one in enumerate(slope)
            ]
            before, size = size, float(_dot(slope, step))
            if not size > max(tuning.GRADIENT_TOLERANCE * (first := first or size), tuning.NEGLIGIBLE_GAIN):
                break
            direction = _added(step, size / before, direction)
            bend, change, plain = self._gradient(direction, u, None if is_sure else moments.covariance, True)
            length = -_dot(slope, direction) / _dot(direction, bend)
            self._means, slope = _added(self._means, length, plain), _added(slope, length, bend)
            residuals = residuals + length * change
        return residuals

    def _gradient(
        self, parts: list[Tensor], u: Tensor, covariance: Tensor | None, is_bend: bool
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """Also gives the residuals, and the parts in plain coordinates. A bend is the gradient without the response."""
        components, design, root, m = self._components, self._design, self._gaussian.root, len(u)
        function, response = components.features @ parts[0], 0 if is_bend else self.response
        part, records = self._follower, self._records
        leading, tasks_follow = components.leading, self._tasks_follow[: components.n_leading]
        if records and is_bend:
            parts, by_tasks = parts.copy(), leading @ (tasks_follow * parts[0][: len(tasks_follow)])
            parts[part] = parts[part] - (1 - self._unfollowed) * records.spread(function - by_tasks)
        if covariance is None:
            left = response - components.with_effects(function, parts[1:], u)
            residuals = self._gaussian.solve(left[:, None]).residuals
            weight, by_value = root * residuals[:m, 0], u
        else:
            values = components.with_effects(function, parts[1:], None)
            values[:, 0] = response - row_dots(values, u)
            values = self._gaussian.solve(values, 1).residuals
            residuals, weight, by_value = values[:, :1], root, values[:m, :1] * u
            by_value[:, 1:] -= Keyed(design.tasks, values[:m, 1:]).times(covariance)
        by_record, sums = design.records.weighted_sum(weight, by_value), [0]
        for effect in components.effects:
            if effect.adds_to_records:
                sums.append((by_record if effect.columns else by_record.sum(axis=0)[None])[:, effect.part])
            else:
                sums.append(design.by(effect.columns).weighted_sum(effect.in_units(weight), by_value[:, effect.part]))
        slope = [one - mean / prior for one, mean, prior in zip(sums, parts, self._priors, strict=True)]
        if records:
            pull = records.sum((1 - self._unfollowed) * slope[part])
            by_record = by_record - pull
            slope[0][: len(tasks_follow)] += tasks_follow * leading.sums(pull)
        slope[0] += components.features.sums(by_record)
        return slope, residuals, parts


def _dot(parts: list[Tensor], others: list[Tensor]) -> Tensor:
    return sum(part.ravel() @ other.ravel() for part, other in zip(parts, others, strict=True))


def _added(parts: list[Tensor], length: Tensor, steps: list[Tensor]) -> list[Tensor]:
    return [part + length * step for part, step in zip(parts, steps, strict=True)]
