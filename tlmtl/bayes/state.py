"""Every unknown of the model. A conditional replaces arrays and never writes to them, so a draw is kept as it is."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from tlmtl.bayes.design import Design
from tlmtl.bayes.scales import Scale
from tlmtl.core.by_key import ALL, ByKey, Index, Matrix, at, products, row_dots
from tlmtl.core.partition import Partition
from tlmtl.core.walk import Timeline
from tlmtl.kernels.principal import Features
from tlmtl.kernels.time import TimeBasis
from tlmtl.likelihoods import Likelihood, Normal
from tlmtl.posterior.noise import NoiseTrend


class Times(Enum):
    """What a term's values multiply."""

    ONE = "1"
    LOADINGS = "u_t"
    COMPONENTS = "Lᵀφ(x) + η + ζ"
    OWN_FEATURES = "ψ(x)"
    TIME = "the task's unit, and functions of time"


@dataclass(eq=False)
class Term:
    """Values (J, W) for each key of a partition, with independent normal priors of mean 0."""

    name: str
    columns: tuple[int, ...]  # of a row's key
    partition: Partition
    times: Times
    values: np.ndarray
    scale: Scale
    features: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # its columns of ψ, or of the time basis

    @property
    def coefficients(self) -> np.ndarray:
        """What the prior is on."""
        return self.values

    @property
    def prior_scale(self) -> np.ndarray:
        """Of each value, (J, W), or one row if all keys are alike. The columns of a term of time have one scale."""
        scale = self.scale.at_keys(1)
        return scale.repeat(len(self.features), axis=1) if self.times is Times.TIME else scale

    @property
    def by_row(self) -> ByKey:
        return ByKey(self.values, self.partition.index)

    def at_rows(self, rows: Index = ALL) -> np.ndarray:
        return self.values.take(self.partition.index[rows], axis=0)

    def multiply(self, factors: np.ndarray) -> None:
        """Multiply each column, and its scale."""
        self.values = self.values * factors
        self.scale.multiply(factors)

    def keep(self, columns: np.ndarray) -> None:
        self.values = self.values[:, columns]
        self.scale.keep(columns)
        if self.times is Times.OWN_FEATURES:
            self.features = self.features[columns]

    def mix(self, columns: np.ndarray, mixing: np.ndarray) -> None:
        """Keep some columns, with the others added to them by `mixing` (W, W′)."""
        before, values = np.linalg.norm(self.values, axis=0)[columns], self.values @ mixing
        self.keep(columns)
        self.values = values
        self.scale.multiply((np.linalg.norm(values, axis=0) + 1e-100) / (before + 1e-100))

    def append(self, scales: np.ndarray) -> None:
        """Add columns of zeros."""
        self.values = np.pad(self.values, ((0, 0), (0, len(scales))))
        self.scale.append(scales)


class Function(Term):
    """A term whose values are Φ L, with the prior on L (r, K)."""

    basis: Features
    weights: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        return self.weights

    def use(self, basis: Features) -> None:
        """Change Φ, and keep as much of the values as it can express."""
        self.basis = basis
        self.set(basis.sums(self.values * basis.weight[:, None]) / (basis.squares[:, None] + 1))

    def set(self, weights: np.ndarray) -> None:
        self.weights, self.values = weights, self.basis @ weights

    def multiply(self, factors: np.ndarray) -> None:
        super().multiply(factors)
        self.weights = self.weights * factors

    def mix(self, columns: np.ndarray, mixing: np.ndarray) -> None:
        super().mix(columns, mixing)
        self.weights = self.weights @ mixing

    def append(self, scales: np.ndarray) -> None:
        super().append(scales)
        self.weights = np.pad(self.weights, ((0, 0), (0, len(scales))))


class Walk(Term):
    """A mean-reverting walk for each task. Its scale goes by task, and is that of one step, in the task's unit."""

    timescale: float  # in steps


@dataclass(eq=False)
class Series:
    """What the terms of time share."""

    basis: TimeBasis
    units: dict[tuple[int, ...], np.ndarray]  # the factors of `unit`, by the columns of their keys
    unit: np.ndarray  # (T,)
    volatility: np.ndarray  # (T,) what the steps to come are expected to be, over the usual ones
    features: np.ndarray = field(init=False)  # the basis at the records, (n, c)
    timeline: Timeline = field(init=False)

    def use(self, design: Design) -> None:
        self.features = self.basis.evaluate(design.rows.inputs)
        self.timeline = Timeline(design.tasks, self.basis.steps(design.rows.inputs)[design.rows.record])


@dataclass(eq=False)
class Factor:
    """Uⁿ: a mean row μ (K,), and each label's deviation from it."""

    mean: np.ndarray
    deviations: Term

    @property
    def rows(self) -> np.ndarray:
        return self.mean + self.deviations.values


@dataclass(eq=False)
class State:
    design: Design
    likelihood: Likelihood
    level: float
    factors: list[Factor]
    constant: Term  # the row of L for the constant in φ
    functions: list[Function]  # the rest of L; and Γ, if there are groups
    effects: list[Term]  # η and ζ, in that order, where the rows have them
    own: list[Term]  # β, w and s of labels and tasks
    own_loadings: list[Term]  # δ, where tasks have it
    visits: list[Term]  # β of a label within a record
    noise: Scale  # by task
    missing_noise: np.ndarray  # (d,) what the lack of each feature adds to the noise variance, as a share of it
    noise_trend: NoiseTrend
    task_units: np.ndarray  # (T,) how much each task's y varies about its level
    own_features: np.ndarray = field(init=False)  # ψ, (n, q)
    resolution: np.ndarray = field(init=False)  # (T,) the least sum of squares that a task's noise has
    # Of each row:
    loadings: ByKey = field(init=False)  # u_t, (m, K)
    response: np.ndarray = field(init=False)
    residual: np.ndarray = field(init=False)
    weight: np.ndarray = field(init=False)  # from the likelihood
    precision: np.ndarray = field(init=False)
    noise_factor: np.ndarray = field(init=False)  # the trend, at the mean as it was when that was set
    n_sweeps: int = 0  # light ones apart, or they would take the same turns of the leading block each time
    correlation: float = 0.0  # of a normal draw with the last one: see `relaxation.py`
    series: Series | None = None
    walks: list[Walk] = field(default_factory=list)  # one, where there is time

    @property
    def timed(self) -> Series:
        assert self.series is not None
        return self.series

    @property
    def rank(self) -> int:
        return len(self.factors[0].mean)

    @property
    def shared(self) -> list[Term]:
        """The terms that act through u_t."""
        return [self.constant, *self.functions, *self.effects]

    @property
    def intercepts(self) -> list[Term]:
        """β of labels and tasks."""
        return [term for term in self.own if term.times is Times.ONE]

    @property
    def terms(self) -> list[Term]:
        """Their sum, with the level, is the mean. δ is not among them, since it acts through u_t."""
        return [*self.shared, *self.own, *self.visits, *self.walks]

    def latent(self) -> ByKey:
        """What u_t multiplies, (m, K)."""
        cells, table = self.design.records_in_groups, self.constant.values
        for term in self.shared[1:]:
            table = table + (term.values if term.partition is cells else term.at_rows(cells.first))
        return ByKey(np.broadcast_to(table, (len(cells), self.rank)).copy() if len(table) == 1 else table, cells.index)

    def regressors(self, term: Term, rows: Index = ALL) -> Matrix:
        """What a term's values multiply at each row, (m, W)."""
        design = self.design
        if term.times is Times.OWN_FEATURES:
            return ByKey(self.own_features.take(term.features, axis=1), design.records.index[rows])
        if term.times is Times.TIME:
            features = ByKey(self.timed.features.take(term.features, axis=1), design.records.index[rows])
            units = ByKey(self.timed.unit[:, None].repeat(len(term.features), axis=1), design.tasks.index[rows])
            return products([(features, units)])
        if term.times is Times.COMPONENTS:
            return at(self.latent(), rows)
        return at(self.loadings if term.times is Times.LOADINGS else design.ones, rows)

    def own_columns(self, n_features: int) -> list[Matrix]:
        """1 and the first columns of ψ, at each row."""
        return [self.design.ones, ByKey(self.own_features[:, :n_features], self.design.records.index)]

    def part(self, term: Term, rows: Index = ALL) -> np.ndarray:
        """A term's part of each row's mean, (m,)."""
        design = self.design
        if term.times is Times.ONE:
            return term.at_rows(rows)[:, 0]
        if term.times is Times.TIME:
            features = ByKey(self.timed.features.take(term.features, axis=1), design.records.index[rows])
            return np.asarray(row_dots(features, at(term.by_row, rows)) * self.timed.unit[design.tasks.index[rows]])
        return row_dots(self.regressors(term, rows), at(term.by_row, rows))

    def update_loadings(self) -> None:
        table = self.design.table([factor.rows for factor in self.factors])
        self.loadings = ByKey(sum((term.values for term in self.own_loadings), table), self.design.tasks.index)

    def refresh(self) -> None:
        """Work out the loadings and the residual anew, after a change that was not a conditional's."""
        self.update_loadings()
        self.residual = self.response - self.level - sum(map(self.part, self.terms))

    def use_noise_trend(self, trend: NoiseTrend) -> None:
        rows = self.design.rows
        self.noise_trend, self.noise_factor = trend, trend.factor(rows.inputs, rows.record, self.mean)

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.response - self.residual)

    @property
    def noise_std(self) -> float:
        """How far a usual observation leaves its mean open."""
        if isinstance(self.likelihood, Normal):
            return float(self.noise.values[0])
        return float(np.sqrt(self.design.count.sum() / self.precision.sum()))

    def dispersion(self) -> np.ndarray:
        """Of one observation in each row, (m,). For the normal likelihood it is the noise variance."""
        design, rows, count = self.design, self.design.rows, self.likelihood.count
        variance = (self.noise.at_keys(len(design.tasks)) ** 2).take(design.tasks.index) * count / rows.weight
        if self.missing_noise.any():
            variance *= (1 + design.missing @ self.missing_noise).take(rows.record)
        return np.asarray(variance * self.noise_factor)
