"""The state of the Gibbs sampler, and one sweep over it."""

from __future__ import annotations

import numpy as np

from tlmtl.bayes.design import Blocks, Design
from tlmtl.bayes.factors import Factor, LabelSums, draw_factor
from tlmtl.bayes.latent import Features, Marginal, draw_shared, group_trend
from tlmtl.bayes.noise import Noise, Tamer
from tlmtl.bayes.offsets import Offsets
from tlmtl.bayes.variates import cauchy_scales, rescaling, spread_of

# Of conjugate gradients: from the last draw, the same where a product with Φ is costly, and from nothing.
_TOLERANCE, _COSTLY_TOLERANCE, _COLD_TOLERANCE = 0.03, 0.1, 0.003
_CAUTION = 0.4


class Chain:
    """Every unknown of the model. A sweep replaces arrays and never writes to them, so a draw can be kept as it is."""

    features: Features
    shared: np.ndarray  # L, (r, K)
    values: np.ndarray  # ΦL, (n, K)

    def __init__(self, design: Design, rank: int, resolution: np.ndarray, rng: np.random.Generator) -> None:
        self.design, self.rng, self._resolution = design, rng, resolution
        self._start(rank)

    def _start(self, rank: int) -> None:
        design, rng = self.design, self.rng
        self.tamer = Tamer(design.y)
        self.y = self.tamer.tamed(np.zeros(len(design.y)), np.ones(len(design.y)))
        self.offsets = Offsets(design, self.y)
        residual = self.y - self.offsets.task_values()[design.task]
        self.unit = max(float(np.sqrt(np.mean(residual**2))), 1e-6)
        self.noise = Noise(design, self.unit**2 / 2, self._resolution)
        self.rmse = self.leftover = self.unit  # the error without the effects of records and groups, and with them
        self.errors = residual  # of each row, without them

        self.factors = [Factor.fresh(rng, size, rank) for size in design.shape]
        for rows, mean, spread in self.factors:  # the first component starts as what all tasks have in common
            rows[:, 0], mean[0], spread[0] = 1.0, 1.0, 0.1
        self.shared_spread = self.unit * np.r_[0.5, np.full(rank - 1, 0.2)]
        self.shared_prior = self.unit / 2  # the scale of the half-Cauchy prior on those, under which spare ones fade
        self.record_spread = np.full(rank, 0.15 * self.unit * design.shares_records)
        self.group_spread = np.full(rank, 0.15 * self.unit * (design.groups is not None))
        self.by_record = np.zeros((design.n_records, rank))  # η
        self.by_group = np.zeros((len(design.groups or ()), rank))  # ζ
        self.activity = np.zeros(rank)

    @property
    def rank(self) -> int:
        return len(self.shared_spread)

    @property
    def table(self) -> np.ndarray:
        return self.design.table([factor.rows for factor in self.factors])

    def use(self, features: Features) -> None:
        """Change the feature map. L starts again."""
        self.features, self._cold = features, True
        self.shared = self.rng.standard_normal((features.size, self.rank)) * self.shared_spread
        self.values = features.values(self.shared)

    def restart(self, rank: int) -> None:
        """Forget all but the feature map."""
        self._start(rank)
        self.use(self.features)

    def continue_from(self, pilot: Chain) -> None:
        """Take over the factors and spreads that a chain of the same rank found on part of the rows."""
        self.factors, self.shared_spread, self.shared_prior = pilot.factors, pilot.shared_spread, pilot.shared_prior
        for name in ("record_spread", "group_spread"):
            if getattr(self, name).any() and getattr(pilot, name).any():
                setattr(self, name, getattr(pilot, name))
        self.noise.level = float(np.median(pilot.noise.precision))
        self.noise.precision = np.full(self.design.n_tasks, self.noise.level)

    def resize(self, keep: np.ndarray, n_new: int) -> None:
        """Keep some components, and add faint new ones."""
        faint = 0.3 / np.sqrt(np.median(self.noise.precision))

        def joined(old: np.ndarray, new: np.ndarray | float) -> np.ndarray:
            return np.concatenate([old[..., keep], np.broadcast_to(new, (*old.shape[:-1], n_new))], axis=-1)

        self.factors = [Factor(*map(joined, f, Factor.fresh(self.rng, len(f.rows), n_new))) for f in self.factors]
        self.shared_spread, self.record_spread, self.group_spread = (
            joined(spread, faint * spread.any())
            for spread in (self.shared_spread, self.record_spread, self.group_spread)
        )
        self.shared = joined(self.shared, faint * self.rng.standard_normal((len(self.shared), n_new)))
        self.values = self.features.values(self.shared)
        self.by_record, self.by_group, self.activity = (
            joined(old, 0.0) for old in (self.by_record, self.by_group, self.activity)
        )

    def likelihood(self) -> tuple[Marginal, np.ndarray]:
        """What the rows now say about ΦL: the marginal curvature, and the raw pull."""
        design, table, precision = self.design, self.table, self.noise.precision
        pull = design.by_record(design.weight * precision[design.task] * self._target()) @ table
        return self._cautious(design.curvature(table, precision)), pull

    def trend(self) -> np.ndarray | None:
        """What to add to L for a record of a new group."""
        if self.design.groups is None:
            return None
        return group_trend(self.features, self.design.groups, self.by_group, self.shared_spread, self.group_spread)

    def sweep(self) -> None:
        design, rng, table = self.design, self.rng, self.table
        precision, target = design.weight * self.noise.precision[design.task], self._target()
        weighted = precision * target
        curvature, pull = design.curvature(table, self.noise.precision), design.by_record(weighted) @ table

        def noisy_pull() -> np.ndarray:
            return pull + design.by_record(np.sqrt(precision) * rng.standard_normal(len(target))) @ table

        marginal = self._cautious(curvature)
        perturbed = marginal.perturbed(rng, noisy_pull())
        self._draw_shared(marginal, pull, perturbed[0])
        if design.groups is not None:
            marginal = Marginal(curvature, self.record_spread**2, self.group_spread**2)
            perturbed = marginal.perturbed(rng, noisy_pull())
        latent = self.values + self._draw_effects(marginal, curvature, pull, perturbed)

        sums = LabelSums(design, latent, self.noise.precision, weighted)
        for mode, factor in enumerate(self.factors):
            drawn = draw_factor(rng, factor, *sums.of([factor.rows for factor in self.factors], mode))
            self.factors = [*self.factors[:mode], drawn, *self.factors[mode + 1 :]]
        table = self.table
        residual = self.offsets.draw(rng, precision, target - design.fitted(latent, table))
        self.noise.draw(rng, residual)
        self.leftover = float(np.sqrt(np.mean(design.weight * residual**2)))
        self._tame(table)
        strength = np.diag(curvature.between_columns(latent - latent.mean(axis=0))) / len(target)
        self.activity = 0.6 * self.activity + 0.4 * strength

    def _target(self) -> np.ndarray:
        return np.asarray(self.y - self.offsets.task_values()[self.design.task] - self.offsets.record_values())

    def _cautious(self, curvature: Blocks) -> Marginal:
        """The likelihood that L is drawn from: as if each record had part of its group's noise again, on its own.

        Otherwise the nearly noiseless contrasts within groups decide L, and they need not hold between groups.
        """
        of_record, of_group = self.record_spread**2, self.group_spread**2
        return Marginal(curvature, of_record + _CAUTION * of_group, of_group)

    def _draw_shared(self, marginal: Marginal, pull: np.ndarray, perturbed_pull: np.ndarray) -> None:
        rng, shared, values, spread = self.rng, self.shared, self.values, self.shared_spread
        prior, self.shared_prior = cauchy_scales(rng, spread, self.shared_prior, self.unit / 2)
        if not self._cold:
            gain = np.einsum("ik,ik->k", values, marginal.pull(pull))
            multiplier, spread = rescaling(rng, marginal.between_columns(values), gain, spread, prior)
            shared, values = shared * multiplier, values * multiplier
        tol = _COLD_TOLERANCE if self._cold else _COSTLY_TOLERANCE if self.features.is_large else _TOLERANCE
        start, self._cold = (shared, values), False
        self.shared, self.values = draw_shared(rng, self.features, marginal, perturbed_pull, spread, start, tol)
        self.shared_spread = spread_of(rng, self.shared, spread, prior)

    def _draw_effects(
        self, marginal: Marginal, curvature: Blocks, pull: np.ndarray, perturbed: tuple[np.ndarray, ...]
    ) -> np.ndarray | float:
        """Draw η, ζ and their spreads. Returns each record's η + ζ."""
        design, rng, prior = self.design, self.rng, self.unit / 2
        if not design.shares_records and design.groups is None:
            return 0.0
        explained = curvature @ self.values
        by_record, by_group = marginal.effects(perturbed[0] - explained)
        self.by_record, self.by_group, pull = by_record + perturbed[1], by_group + perturbed[2], pull - explained

        def redrawn(draws: np.ndarray, own: np.ndarray, left: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
            gain = np.einsum("ik,ik->k", own, left)
            multiplier, spread = rescaling(rng, curvature.between_columns(own), gain, spread, prior)
            return draws * multiplier, spread_of(rng, draws * multiplier, spread, prior)

        if design.groups is not None:
            own, left = marginal.at_records(self.by_group), pull - curvature @ self.by_record
            self.by_group, self.group_spread = redrawn(self.by_group, own, left, self.group_spread)
            pull = pull - curvature @ marginal.at_records(self.by_group)
        if design.shares_records:
            self.by_record, self.record_spread = redrawn(self.by_record, self.by_record, pull, self.record_spread)
        return self.by_record + marginal.at_records(self.by_group)

    def _tame(self, table: np.ndarray) -> None:
        """Judge each row without its record's effects, which would hide a wild value by absorbing it."""
        design = self.design
        shared = table**2 @ (self.record_spread**2 + self.group_spread**2)
        shared += sum(effect.spread**2 for effect in self.offsets.of_records)
        spread = np.sqrt(shared[design.task] + 1 / (design.weight * self.noise.precision[design.task]))
        fitted = design.fitted(self.values, table) + self.offsets.task_values()[design.task]
        self.y = self.tamer.tamed(fitted, spread)
        self.errors = self.y - fitted
        self.rmse = float(np.sqrt(np.mean(design.weight * self.errors**2)))
