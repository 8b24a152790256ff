"""The regressors of a design under one kernel, and the terms that are given room in the exact Gaussian."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl import device
from tlmtl.backend import Tensor
from tlmtl.core.partition import Partition
from tlmtl.inference import tuning
from tlmtl.inference.components import CONSTANT, EFFECT, INTERCEPT, Effect
from tlmtl.inference.layout import elimination_keys
from tlmtl.inference.shocks import Followers
from tlmtl.kernels.principal import Features, PrincipalMap
from tlmtl.model import priors, terms
from tlmtl.model.design import Columns, Design
from tlmtl.model.kernel import AdditiveKernel, OwnFeatures
from tlmtl.model.series import Series
from tlmtl.model.terms import OwnTerm
from tlmtl.model.variances import Variances, best_log_bayes_factors, outlying_variances
from tlmtl.posterior.tables import GROUP, RECORD, TIME

Name = tuple[str, Columns]
_MIN_LABELS = 10  # to tell what their mean features add


class PlanOptions(NamedTuple):
    n_centres: int
    shared: float  # the share of the rows that records and groups must be fewer than, to have effects
    without: Collection[Name] = ()
    psi: OwnFeatures | None = None
    map: PrincipalMap | None = None


class Plan:
    """The `pool` (m, w) has all regressors of the own terms: 1, then those of time, ψ, φ's leading axes and φ̄.

    `signal` (n,) is each input's precision times the prior variance of its function.
    """

    _room: int  # for more coefficients in the root
    _most_slopes: int
    _resident: Tensor | None = None

    def __init__(
        self, design: Design, series: Series | None, kernel: AdditiveKernel, signal: np.ndarray, options: PlanOptions
    ) -> None:
        self.design, self.series, self.pool = design, series, np.ones((len(design), 1))
        self.keys, self._pairs = terms.own_keys(design.observed, series is not None)
        self.time_functions = np.concatenate([part.past for part in series.basis.parts]) if series else np.zeros(0, int)
        self.terms = [terms.fixed("level", 0)]
        if series:
            values = series.basis.evaluate(design.rows.inputs)[:, self.time_functions]
            self._add(values[design.records.index] * series.unit[:, None])
            self.terms.append(terms.fixed("unit", self._add(series.unit[:, None] / series.unit.mean()).item()))
        self._use_kernel(kernel, signal, options)
        self.effects = [_effect("constant", (), CONSTANT, design)]
        self._place()
        self.cohorts = dict[OwnTerm, tuple[Columns, np.ndarray]]()
        self._add_cohorts(options.without)
        shocks, latent, plain = terms.shared_keys(design.observed, self.keys, options.shared, series is not None)
        for columns in shocks:
            self._add_shocks(columns)
        self.effects += [_effect("effect", one, EFFECT, design) for one in latent]
        self.effects += [_effect("intercept", one, INTERCEPT, design) for one in plain]
        self.effects = [effect for effect in self.effects if effect.name not in options.without]

    @property
    def resident_pool(self) -> Tensor:
        """On the device."""
        self._resident = device.resident(self.pool) if self._resident is None else self._resident
        return self._resident

    def _add(self, regressors: np.ndarray) -> np.ndarray:
        """Returns their columns in the pool."""
        start, self.pool, self._resident = self.pool.shape[1], np.hstack([self.pool, regressors]), None
        return np.arange(start, self.pool.shape[1])

    def _use_kernel(self, kernel: AdditiveKernel, signal: np.ndarray, options: PlanOptions) -> None:
        design, room = self.design, max(tuning.POOL_ELEMENTS // len(self.design), 12)
        self.map = options.map or principal_map(kernel, design.rows.inputs, signal, options.n_centres)
        self.mean_maps: dict[OwnTerm, tuple[Columns, np.ndarray, np.ndarray]] = {}
        self.psi = options.psi or kernel.own_features(tuning.OWN_FEATURES)
        phi, self._psi = self.map.matrices(design.rows.inputs, self.psi.coefficients)
        self.features, self.slopes, self._most_slopes = Features(phi), dict[Columns, np.ndarray](), room // 3
        self._psi_in_pool = np.zeros(self._psi.shape[1], int)  # each one's column, once some term has it
        leading = phi[:, : min(tuning.LEADING_AXES, room // 2)].astype(float)[design.records.index]
        self.leading = self._add(leading)
        self.function = OwnTerm(
            "function", (), self.leading, Variances(1.0, prior_df=0)
        )  # it follows the variance of L
        self.terms += [self.function] * bool(len(self.leading))
        self.followed = [term for term in self.terms if term.kind in ("level", "function")]
        keys = [one for one in self.keys if len(one) == 1 and len(design.by(one)) >= _MIN_LABELS and not self.series]
        keys += [(GROUP,)] * (design.groups is not None and options.shared > 0)
        for columns in (one for one in keys if len(self.leading) and not design.by(one).lies_within(design.records)):
            means = design.by(columns).mean(leading[:, : min(tuning.MEAN_AXES, room // 6)])
            term = terms.of_labels("means", columns, np.arange(means.shape[1]), priors.PRIOR_DF)
            if term.name not in options.without:
                self.terms.append(term := replace(term, regressors=self._add(means[design.by(columns).index])))
                self.mean_maps[term] = columns, means, _ridge(leading, self.pool[:, term.regressors])

    def use_pseudo_regressors(self, values: np.ndarray) -> None:
        """φ and then ψ for each pseudo-row, in place. Those are the last rows, and the last records."""
        matrix, last = self.features.matrix, slice(-len(values), None)
        matrix[last], self._psi[last] = np.split(values, [matrix.shape[1]], axis=1)
        self.features, self.pool[last, self.leading] = Features(matrix), matrix[last, : len(self.leading)]
        used, self._resident = np.flatnonzero(self._psi_in_pool), None
        self.pool[last, self._psi_in_pool[used]] = self._psi[last, used]

    def _add_shocks(self, columns: Columns) -> None:
        design, series, (time, *label) = self.design, self.series, columns
        assert series
        keys, unit = design.by(columns), series.unit[:, None]
        variances, zeros = terms.shock_variances(design, series, columns), np.zeros((len(keys), 1))
        self.effects.append(effect := Effect("shock", columns, INTERCEPT, variances, zeros, series.unit))
        smooth = [term for term in self.terms if term.name in (("time", tuple(label)), ("unit", tuple(label)))]
        if time == TIME and smooth:
            functions = self.pool[np.ix_(keys.first, np.concatenate([term.regressors for term in smooth]))]
            labels = Partition(design.parents(columns, tuple(label)), len(design.by(tuple(label))))
            effect.followers = Followers(smooth, labels, functions / unit[keys.first])

    def _add_cohorts(self, without: Collection[Name]) -> None:
        for columns in (one for one in self.keys if len(one) == 1 and len(self.design.by(one)) >= _MIN_LABELS):
            if (f"cohorts {columns[0]}", ()) not in without and (scores := terms.cohorts(self.design, *columns)).size:
                regressors = self._add(scores[self.design.by(columns).index])
                self.terms.append(term := terms.of_labels("cohorts", columns, regressors, priors.WEAK_PRIOR_DF))
                self.cohorts[term] = columns, scores

    def slopes_called_for(self, residuals: np.ndarray, precision: np.ndarray) -> dict[Columns, np.ndarray]:
        """For each partition, the best first: the ψ of the features whose effect differs, by the residuals V⁻¹r."""
        psi, evidence, records = self._psi, {}, self.design.records.members.T
        if not (psi.size and self.keys):
            return {}
        squares = psi**2
        for columns in self.keys:
            keys = self.design.by(columns)
            weights, scores = ((keys.members * one) @ records for one in (precision, residuals))  # by key and record
            whole = weights @ squares
            within = whole - (weights @ psi) ** 2 / (keys.sum(precision)[:, None] + 1e-300)
            found = best_log_bayes_factors(scores @ psi, np.maximum(within, 0))
            varies = within.sum(axis=0) > 1e-9 * whole.sum(axis=0)  # or the intercept does the same
            evidence[columns] = np.where(varies, found * (found > tuning.SLOPE_EVIDENCE), -1)
        differs = np.flatnonzero(np.isin(self.psi.columns, self.psi.columns[np.max([*evidence.values()], axis=0) > 0]))
        return {
            one: differs[np.argsort(-at[differs], kind="stable")[: np.sum(at[differs] >= 0)]]
            for one, at in evidence.items()
        }

    def add_slopes(self, wanted: dict[Columns, np.ndarray]) -> None:
        """As far as there is room."""
        design = self.design
        for columns in (one for one in self._is_in_root if one in wanted):
            keys, is_in_root = design.by(columns), self._is_in_root[columns]
            most = tuning.FINEST_SLOPES if len(keys) == max(len(design.by(one)) for one in self.keys) else tuning.SLOPES
            most = min(most, self._most_slopes, (len(design) - 1) // int(np.count_nonzero(keys.counts)))
            if len(chosen := np.sort(wanted[columns][: min(most, self._room // len(keys)) if is_in_root else most])):
                self.slopes[columns], self._room = chosen, self._room - is_in_root * len(keys) * len(chosen)
                new = chosen[self._psi_in_pool[chosen] == 0]
                self._psi_in_pool[new] = self._add(self._psi[:, new][design.records.index])
                regressors = self._psi_in_pool[chosen]
                self.terms.append(terms.slopes(design, columns, regressors, self.psi.columns[chosen]))

    def restart_slopes(self, residuals: np.ndarray, precision: np.ndarray) -> bool:
        """Give a large variance to keys whose slopes stand out in the residuals. Returns whether any has doubled."""
        gains = [np.zeros(1)]
        for term in (term for term in self.terms if term.kind == "slopes"):
            if of_keys := term.variances.multipliers.get(term.columns):
                keys, psi = self.design.by(term.columns), self.pool[:, term.regressors]
                sums = keys.weighted_sum(residuals, psi), keys.weighted_sum(precision, psi**2)
                variances = term.variances.values.mean(axis=1)
                gains.append(np.log1p(outlying_variances(*sums) / variances))
                of_keys.logs = of_keys.logs + gains[-1]
        return bool(np.concatenate(gains).max() > np.log(2))

    def _place(self) -> None:
        """Intercepts get room in the root first, the smallest first. One that finds none is mean-field."""
        design, (inner, middle), room = self.design, elimination_keys(self.design, self.keys), tuning.MAX_ROOT
        in_root = []
        for columns in sorted(self.keys + self._pairs, key=lambda one: (len(one), len(design.by(one)))):
            fits = columns in (inner, middle)
            if not fits and middle and middle[0] in columns:
                fits = np.bincount(design.parents(columns, middle)).max() <= tuning.MAX_SLOTS
            elif not fits and (fits := len(design.by(columns)) <= room):
                room -= len(design.by(columns))
                in_root += [columns] * (columns in self.keys)
            if fits:
                self.terms.append(
                    OwnTerm("intercept", columns, np.zeros(1, int), terms.intercept_variances(design, columns))
                )
            else:
                self.effects.append(_effect("intercept", columns, INTERCEPT, design))
        self._is_in_root = dict.fromkeys(filter(None, (inner, middle)), False) | dict.fromkeys(in_root, True)
        for columns in ((), *filter(None, (inner, middle))):
            self._add_time(columns, np.inf)
        for position, columns in enumerate(in_root):
            size = len(design.by(columns))
            room -= size * self._add_time(columns, room // (len(in_root) - position) // size)
        self._room = room

    def _add_time(self, columns: Columns, most: float) -> int:
        """The terms of time of some keys, as far as so many regressors allow. Returns their number."""
        design, series = self.design, self.series
        if not series:
            return 0
        names, parts = [part.name for part in series.basis.parts], series.basis.part_of[self.time_functions]
        has_walk, chosen = design.are_alike(columns, design.modes), np.zeros(len(parts), bool)
        for index in sorted(range(len(names)), key=lambda index: names[index] == "level"):
            if chosen.sum() + np.sum(parts == index) <= most and not (has_walk and names[index] == "level"):
                chosen |= parts == index
        if chosen.any():
            self.terms.append(terms.of_time(design, series, columns, 1 + np.flatnonzero(chosen), parts[chosen]))
        return int(chosen.sum())


def principal_map(kernel: AdditiveKernel, inputs: np.ndarray, signal: np.ndarray, n_centres: int) -> PrincipalMap:
    basis = kernel.basis(n_centres)
    variances = np.pad(kernel.explicit_variances(), (0, len(basis.time.part_of) if basis.time else 0))
    if len(inputs) > 1 and variances.any():
        return PrincipalMap.of(basis, variances, inputs, signal, tuning.MIN_SIGNAL_TO_NOISE)
    return PrincipalMap.empty(basis, inputs)


def _effect(kind: str, columns: Columns, part: slice, design: Design) -> Effect:
    """With no components yet."""
    width = len(range(1)[part])
    keys, records = design.by(columns), None
    if part == INTERCEPT and min(columns) >= 0:
        variances = terms.intercept_variances(design, columns)
    else:
        variances = terms.shared_variances(design, columns, width, tuning.EFFECT_START)
    if keys.lies_within(design.records):
        records = Partition(design.parents(columns, (RECORD,)), len(design.records))
    effect = Effect(kind, columns, part, variances, np.zeros((len(keys), width)), records=records)
    if RECORD in columns and design.observed is not design:  # in pseudo-rows, it is a part of the noise
        effect.unit = 1.0 * (np.arange(len(design)) < len(design.observed))
    return effect


def _ridge(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = regressors.T @ regressors
    return np.linalg.solve(gram + 1e-3 * np.trace(gram) * np.eye(len(gram)) + 1e-300, regressors.T @ targets)
