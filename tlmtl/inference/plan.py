"""The regressors of a design under one kernel, and the terms that are given room in the exact Gaussian."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tlmtl.inference import tuning
from tlmtl.inference.components import CONSTANT, EFFECT, INTERCEPT, Effect
from tlmtl.inference.layout import nesting
from tlmtl.kernels.principal import Features, PrincipalMap
from tlmtl.model import priors, terms
from tlmtl.model.design import Columns, Design
from tlmtl.model.kernel import AdditiveKernel
from tlmtl.model.series import Series
from tlmtl.model.terms import OwnTerm
from tlmtl.model.variances import Variances
from tlmtl.posterior.tables import GROUP

Name = tuple[str, Columns]
_FEWEST_LABELS = 10  # to tell what their mean features add


class Wanted(NamedTuple):
    n_centres: int
    slopes: bool
    shared: float  # the share of the rows that records and groups must be fewer than, to have effects
    without: Collection[Name] = ()


class Plan:
    """The `pool` (m, w) has all regressors of the own terms: 1, then those of time, ψ, φ's leading axes and φ̄.

    `signal` (n,) is each input's precision times the prior variance of its function.
    """

    def __init__(
        self, design: Design, series: Series | None, kernel: AdditiveKernel, signal: np.ndarray, wanted: Wanted
    ) -> None:
        self.design, self.series, self._pool = design, series, [np.ones((len(design), 1))]
        self.keys, self._pairs = terms.own_keys(design, series is not None)
        self.time_functions = np.concatenate([part.past for part in series.basis.parts]) if series else np.zeros(0, int)
        self.terms = [terms.fixed("level", 0)]
        if series:
            self._add(series.basis.evaluate(design.rows.inputs)[:, self.time_functions][design.records.index])
            self._pool[-1] *= series.unit[:, None]
            self.terms.append(terms.fixed("unit", self._add(series.unit[:, None] / series.unit.mean()).item()))
        self._use_kernel(kernel, signal, wanted)
        self.effects = [_effect("constant", (), CONSTANT, design)]
        self._place(wanted)
        latent, plain = terms.shared_keys(design, self.keys, wanted.shared * (series is None or tuning.TIME_RECORDS))
        self.effects += [_effect("effect", one, EFFECT, design) for one in latent]
        self.effects += [_effect("intercept", one, INTERCEPT, design) for one in plain]
        self.effects = [effect for effect in self.effects if effect.name not in wanted.without]
        self.pool = np.hstack(self._pool)
        del self._pool

    def _add(self, regressors: np.ndarray) -> np.ndarray:
        """Returns their columns in the pool."""
        start = sum(one.shape[1] for one in self._pool)
        self._pool.append(regressors)
        return start + np.arange(regressors.shape[1])

    def _use_kernel(self, kernel: AdditiveKernel, signal: np.ndarray, wanted: Wanted) -> None:
        design, basis, room = self.design, kernel.basis(wanted.n_centres), max(tuning.POOL_ELEMENTS // len(self.design), 12)
        self.map, self.mean_maps = PrincipalMap.empty(basis), dict[OwnTerm, tuple[Columns, np.ndarray, np.ndarray]]()
        if len(design.records) > 1 and kernel.explicit_variances().any():
            self.map = PrincipalMap.of(basis, kernel.explicit_variances(), design.rows.inputs, signal, tuning.FAINTEST)
        n_slopes = min(max(map(self._most_slopes, self.keys), default=0), room // 3) * wanted.slopes
        self.psi, self._slope_features, decay = kernel.own_features(n_slopes)
        self.psi = self.psi * decay
        phi, psi = self.map.matrices(design.rows.inputs, self.psi)
        self.features, self.slopes = Features(phi), self._add(psi[design.records.index])
        leading = phi[:, : min(tuning.LEADING_AXES, room // 2)].astype(float)[design.records.index]
        self.leading = self._add(leading)
        self.function = OwnTerm("function", (), self.leading, Variances(1.0, keep=0))  # it follows the variance of L
        self.terms += [self.function] * bool(len(self.leading))
        keys = [one for one in self.keys if len(one) == 1 and len(design.by(one)) >= _FEWEST_LABELS and not self.series]
        keys += [(GROUP,)] * (design.groups is not None and wanted.shared > 0)
        for columns in (one for one in keys if len(self.leading) and not design.by(one).lies_within(design.records)):
            means = design.by(columns).mean(leading[:, : min(tuning.MEAN_AXES, room // 6)])
            term = terms.mean_features(columns, np.arange(means.shape[1]))
            if term.name not in wanted.without and tuning.MEANS:
                self.terms.append(term := replace(term, regressors=self._add(means[design.by(columns).index])))
                self.mean_maps[term] = columns, means, _ridge(leading, self._pool[-1])

    def _most_slopes(self, columns: Columns) -> int:
        sizes = {one: np.count_nonzero(self.design.by(one).counts) for one in self.keys}
        most = tuning.FINEST_SLOPES if sizes[columns] == max(sizes.values()) else tuning.SLOPES
        return min(most, -(-len(self.design) // sizes[columns]))

    def _place(self, wanted: Wanted) -> None:
        """Intercepts get room in the root first, the smallest first. One that finds none is mean-field."""
        design, (inner, middle), room = self.design, nesting(self.design, self.keys), tuning.MOST_ROOT
        in_root = []
        for columns in sorted(self.keys + self._pairs, key=lambda one: (len(one), len(design.by(one)))):
            fits = columns in (inner, middle)
            if not fits and middle and middle[0] in columns:
                fits = np.bincount(design.parents(columns, middle)).max() <= tuning.MOST_SLOTS
            elif not fits and (fits := len(design.by(columns)) <= room):
                room -= len(design.by(columns))
                in_root += [columns] * (columns in self.keys)
            if fits:
                self.terms.append(OwnTerm("intercept", columns, np.zeros(1, int), terms.intercept_variances(design, columns)))
            else:
                self.effects.append(_effect("intercept", columns, INTERCEPT, design))
        self._add_functions((), np.inf, wanted)
        for columns in (one for one in (inner, middle) if one):
            self._add_functions(columns, np.inf, wanted)
        for position, columns in enumerate(in_root):
            size = len(design.by(columns))
            room -= size * self._add_functions(columns, room // (len(in_root) - position) // size, wanted)

    def _add_functions(self, columns: Columns, most: float, wanted: Wanted) -> int:
        """The terms of time and the slopes of some keys, as far as so many regressors allow. Returns their number."""
        design, series, count = self.design, self.series, 0
        if series:
            names, parts = [part.name for part in series.basis.parts], series.basis.part_of[self.time_functions]
            has_walk, chosen = design.are_alike(columns, design.modes), np.zeros(len(parts), bool)
            for index in sorted(range(len(names)), key=lambda index: names[index] == "level"):
                if chosen.sum() + np.sum(parts == index) <= most and not (has_walk and names[index] == "level"):
                    chosen |= parts == index
            if count := int(chosen.sum()):
                self.terms.append(terms.of_time(design, series, columns, 1 + np.flatnonzero(chosen), parts[chosen]))
        if columns and ("slopes", columns) not in wanted.without:
            if width := int(min(self._most_slopes(columns), len(self.slopes), most - count)):
                self.terms.append(terms.slopes(design, columns, self.slopes[:width], self._slope_features[:width]))
            count += width
        return count


def _effect(kind: str, columns: Columns, part: slice, design: Design) -> Effect:
    """With no components yet."""
    width = len(range(1)[part])
    variances = Variances(np.full(width, tuning.EFFECT_START), priors.COMPONENT_KEEP)
    if part == INTERCEPT and min(columns) >= 0:
        variances = terms.intercept_variances(design, columns)
    return Effect(kind, columns, part, variances, np.zeros((len(design.by(columns)), width)))


def _ridge(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = regressors.T @ regressors
    return np.linalg.solve(gram + 1e-3 * np.trace(gram) * np.eye(len(gram)) + 1e-300, regressors.T @ targets)
