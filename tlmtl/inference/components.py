"""The CP term u_tᵀF, where F = c + Lᵀφ(x) + η_r + ζ_g has a column for each component, and one for f₀.

Each number in F has a normal posterior of its own. `cp_sweep` updates them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.partition import Partition
from tlmtl.inference import tuning
from tlmtl.inference.loadings import Loadings, Rows
from tlmtl.inference.shocks import Followers, ShockCovariance
from tlmtl.kernels.principal import Features
from tlmtl.model.design import Columns, Design
from tlmtl.model.terms import OwnTerm
from tlmtl.model.variances import Variances, log_bayes_factors
from tlmtl.posterior.tables import RECORD

Evidence = dict[Variances, tuple[np.ndarray, np.ndarray]]  # the squares and the degrees of freedom

INTERCEPT, CONSTANT, EFFECT = slice(0, 1), slice(1, None), slice(None)  # the columns of F that a term has


@dataclass(eq=False)
class Effect:
    """Numbers (J, W) for each key, which are added to some columns of F."""

    kind: str
    columns: Columns
    part: slice
    variances: Variances
    mean: np.ndarray
    unit: np.ndarray | None = None  # (m,), which multiplies them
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
        return self.columns in ((), (RECORD,)) and self.unit is None

    def in_units(self, values: Tensor, power: int = 1) -> Tensor:
        """Values (m,) or (m, c) times that power of the unit."""
        if self.unit is None:
            return values
        unit = device.constant(self.unit, values) ** power
        return values * (unit if values.ndim == 1 else unit[:, None])


class Update(NamedTuple):
    """What a sweep finds. The first lists have L's entry, and then each effect's."""

    means: list[Tensor]
    variances: list[Tensor]
    unfollowed: Tensor  # the share of a function of x that the records' effects leave
    tasks_follow: Tensor  # (r, 1 + K), 1 or 0
    by_key: Tensor  # the variance of Lᵀφ(x) at each of those effects
    shocks: dict[int, tuple[ShockCovariance, dict[OwnTerm, Tensor], Tensor]]  # with its `added` and `log_correlation`
    factors: list[Rows]
    divergence: Tensor  # of those


class Components:
    """`followed` has the own terms whose regressors are 1 and φ's leading axes. Their coefficients are f₀'s."""

    last: Update

    def __init__(
        self,
        design: Design,
        features: Features,
        followed: list[OwnTerm],
        loadings: Loadings,
        variances: Variances,
        effects: list[Effect],
    ) -> None:
        self.design, self.followed = design, followed
        self.loadings, self.variances, self.effects = loadings, variances, effects
        self.n_leading = sum(len(term.regressors) for term in followed) - 1
        self.use_features(features)

    def use_features(self, features: Features) -> None:
        self.features, self.leading = features, Features(features.matrix[:, : self.n_leading].copy())

    def reset(self) -> None:
        """Start F from zero."""
        self.mean, self.is_new = np.zeros((self.features.matrix.shape[1], 1 + self.loadings.rank)), True  # of L
        for effect in self.effects:
            effect.mean = np.zeros((len(effect.mean), self.mean[:, effect.part].shape[1]))

    def values(self, parts: list[Tensor] | None = None, u: Tensor | None = None) -> Tensor:
        """F (m, 1 + K), for these values of L and of each effect, or for their means. With u (m, 1 + K), uᵀF (m,)."""
        coefficients, *effects = parts or [self.mean, *(effect.mean for effect in self.effects)]
        return self.with_effects(self.features @ coefficients, effects, u)

    def with_effects(self, by_record: Tensor, effects: list[Tensor], u: Tensor | None) -> Tensor:
        """The same from ΦL, which it overwrites."""
        design, others = self.design, []
        for effect, table in zip(self.effects, effects, strict=True):
            if effect.adds_to_records:
                by_record[:, effect.part] += table
            else:
                others.append((effect, design.by(effect.columns), table))
        if u is None:
            values = design.records.spread(by_record)
            for effect, keys, table in others:
                values[:, effect.part] += effect.in_units(keys.spread(table))
            return values
        added = (effect.in_units(keys.dots(u[:, effect.part], table)) for effect, keys, table in others)
        return sum(added, design.records.dots(u, by_record))

    def use(self, update: Update) -> None:
        """Take on a sweep's update, once it has been downloaded."""
        self.last, self.is_new = update, False
        self.mean, self.variance = update.means[0], update.variances[0]
        for part, effect in enumerate(self.effects, start=1):
            effect.mean, effect.variance = update.means[part], update.variances[part]
            effect.covariance = update.shocks[part][0] if part in update.shocks else None
        for factor, rows in zip(self.loadings.factors.values(), update.factors, strict=True):
            factor.mean, factor.covariance, factor.centre, _ = rows

    def evidence(self) -> Evidence:
        """The squares and the degrees of freedom of L and of each effect."""
        prior = self.variances.values
        found = {self.variances: (self.mean**2 / prior, 1 - self.variance / prior)}
        for effect in self.effects:
            squares, prior = effect.mean**2, effect.variances.values
            if effect is self.of_records:
                squares = squares + (1 - self.last.unfollowed) ** 2 * self.last.by_key
            found[effect.variances] = squares / prior, 1 - effect.variance / prior
        found[self.variances][1][: self.n_leading, 0] = 0
        return found

    def objective(self, evidence: Evidence) -> float:
        """Given its `evidence`: the factors' log priors, less the divergence of its posterior from its prior."""
        twice = sum(np.sum(np.log1p(-free) + free - squares) for squares, free in evidence.values())
        twice += sum(log_correlation for *_, log_correlation in self.last.shocks.values())
        twice -= sum(one.sum() for one in self.added_to_own_terms().values())
        return float(twice / 2 - self.last.divergence) + sum(
            factor.log_prior() for factor in self.loadings.factors.values()
        )

    def added_to_own_terms(self) -> dict[OwnTerm, np.ndarray]:
        """The variance that those gain by following the shocks, over their priors."""
        return {term: one for _, added, _ in self.last.shocks.values() for term, one in added.items()}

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
        self.mean, self.is_new = np.pad(self.mean[:, columns], ((0, 0), (0, count))), count > 0
        for effect in (effect for effect in self.effects if effect.part != INTERCEPT):
            own, share = (kept, 1.0) if effect.part == CONSTANT else (columns, tuning.EFFECT_START)
            effect.variances.choose(own, np.full(count, share * variance))
            effect.mean = np.pad(effect.mean[:, own], ((0, 0), (0, count)))

    @property
    def of_records(self) -> Effect | None:
        """The effect that can stand in for any function of x, as each of its keys has one record."""
        return next((one for one in self.effects if one.kind == "effect" and one.records is not None), None)
