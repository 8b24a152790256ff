"""All that a fit has learned so far, one sweep over it, and the objective.

The objective is the evidence lower bound plus the log priors of the variances. The posterior of the own terms is the
exact one under a normal likelihood with a working response and a precision for each row. Its part of the bound is
what `Gaussian` gives, with the true expected log likelihood in place of the working one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tlmtl import device
from tlmtl.core.partition import Partition
from tlmtl.inference import tuning
from tlmtl.inference.components import Components, Evidence
from tlmtl.inference.cp_sweep import CPSweep
from tlmtl.inference.gaussian import Gaussian
from tlmtl.inference.layout import Layout
from tlmtl.inference.likelihood import likelihood_of
from tlmtl.inference.loadings import Loadings
from tlmtl.inference.noise import Dispersion
from tlmtl.inference.plan import Name, Plan, PlanOptions
from tlmtl.likelihoods import Expected, Family
from tlmtl.likelihoods.base import Marginals
from tlmtl.model import priors, terms
from tlmtl.model.design import Design
from tlmtl.model.kernel import AdditiveKernel
from tlmtl.model.series import Series
from tlmtl.model.variances import Variances, without_negatives
from tlmtl.posterior.series import persistence
from tlmtl.posterior.tables import RECORD

_NO_PRECISION = 1e-12


class SweepResult(NamedTuple):
    objective: float
    marginals: Marginals  # of the observed rows, as is the next
    expected: Expected
    evidence: Evidence
    residuals: np.ndarray  # (m,) V⁻¹ times what the components leave of the working response
    pseudo_variance: np.ndarray  # of what is fitted to each pseudo-row


class State:
    """`use` gives it terms. Arrays are replaced and never changed, so a list of them is a snapshot."""

    plan: Plan
    components: Components
    measured: SweepResult
    learns_noise = True  # the dispersion, the likelihood's parameters and the variances of the records' effects
    _last: tuple[Gaussian, list[np.ndarray]] | None = None

    def __init__(self, design: Design, family: Family, series: Series | None) -> None:
        self.design, self.series, observed = design, series, design.observed
        self.likelihood = likelihood_of(family, observed)
        self.noise = Dispersion(observed, family, series, design.modes in terms.own_keys(observed, bool(series))[0])
        self._pseudo = np.zeros(n_pseudo := len(design) - len(observed)), np.full(n_pseudo, _NO_PRECISION)
        self.walk = terms.walk_variances(design, series) if series else None
        self.timescale = priors.TIMESCALE * max(series.basis.span, 1) if series else np.inf
        self.persistence = self._persistence()
        self.function = Variances(0.5, priors.WEAK_PRIOR_DF)
        guess = series.medians[series.points.rows.index] if series else 0.0
        self.set_working(*self.likelihood.start(self.noise.values, guess))

    def on(self, design: Design, series: Series | None) -> State:
        """A state for other rows that starts from this one's likelihood."""
        state = State(design, self.likelihood.family, series)
        state.timescale = self.timescale
        state.noise.variances.inherit(self.noise.variances)
        return state

    def set_working(self, response: np.ndarray, precision: np.ndarray) -> None:
        """Of the observed rows."""
        response, precision = (np.concatenate(both) for both in zip((response, precision), self._pseudo, strict=True))
        self.weight = precision / self._per_weight
        self.weighted_response = self.weight * response  # between two states, this mixes and the response does not

    def set_pseudo(self, response: np.ndarray, precision: np.ndarray) -> None:
        """Of the pseudo-rows, whose likelihood is exactly that normal."""
        self._pseudo, m = (response, precision), len(self.design.observed)
        self.set_working(self.response[:m], self.precision[:m])

    def use_pseudo_regressors(self, values: np.ndarray) -> None:
        self.plan.use_pseudo_regressors(values)
        self.components.use_features(self.plan.features)
        self._last = None

    @property
    def pseudo_means(self) -> np.ndarray:
        return np.asarray((self.response - self.measured.residuals / self.precision)[len(self.design.observed) :])

    @property
    def response(self) -> np.ndarray:
        return np.asarray(self.weighted_response / self.weight)

    @property
    def precision(self) -> np.ndarray:
        return np.asarray(self.weight * self._per_weight)

    @property
    def _per_weight(self) -> np.ndarray | float:
        return np.append(1 / self.noise.values, np.ones(len(self._pseudo[0]))) if self.noise.is_normal else 1.0

    def signal(self, loadings: Loadings) -> np.ndarray:
        """Each observed row's precision times the prior variance of its function."""
        design = self.design.observed
        strength = (loadings.mean() ** 2 @ self.function.values[0])[design.tasks.index]
        return np.asarray(self.precision[: len(design)] * np.maximum(strength, 0.1 * self.noise.values))

    def use(self, kernel: AdditiveKernel, options: PlanOptions, earlier: State | None = None) -> None:
        """Take the terms for this kernel. They start from those of an earlier state, which may be this one."""
        design, known = self.design, earlier.named_variances() if earlier else {}
        loadings = Loadings(design, earlier.components.loadings.factors if earlier else None)
        self.function = earlier.function if earlier else self.function
        signal = design.observed.records.sum(self.signal(loadings))
        slopes = earlier.plan.slopes if earlier else {}
        options = options._replace(psi=earlier.plan.psi) if earlier and slopes else options
        self.release()
        self.plan = plan = Plan(design, self.series, kernel, signal, options)
        plan.add_slopes(slopes)
        self.layout = Layout(design, plan.terms, self.series.points if self.series else None)
        self.components = Components(design, plan.features, plan.followed, loadings, self.function, plan.effects)
        for name, variances in self.named_variances().items():
            if name in known and variances is not known[name]:
                variances.inherit(known[name])
        self.components.reset()

    def release(self) -> None:
        """Free the regressors, which may be large."""
        for name in ("plan", "components", "_last"):
            self.__dict__.pop(name, None)

    def add_slopes(self) -> bool:
        """Where the residuals call for them, and there are none yet. Returns whether any were added."""
        before, called_for = len(self.plan.slopes), self.plan.slopes_called_for(self.measured.residuals, self.precision)
        self.plan.add_slopes({keys: at for keys, at in called_for.items() if keys not in self.plan.slopes})
        if has_grown := len(self.plan.slopes) > before:
            self.drop([])
        return has_grown

    def restart_effects(self) -> bool:
        """Give the effects of records and groups, and outlying slopes, a large variance. Returns whether there are any.

        They start small, or they would take the components' signal. From there, one that is real may never grow back.
        """
        shared = [one for one in self.components.effects if one.kind != "shock" and not one.goes_by_task]
        for effect in shared:
            effect.variances.base.logs = np.maximum(effect.variances.base.logs, np.log(tuning.EFFECT_RESTART))
            for name, ours in effect.variances.multipliers.items():  # a label with little noise shares little too
                if theirs := self.noise.variances.multipliers.get(name):
                    ours.logs, ours.shape = theirs.logs, theirs.shape
        return self.restart_slopes() or bool(shared)

    def restart_slopes(self) -> bool:
        return self.plan.restart_slopes(self.measured.residuals, self.precision)

    def drop(self, names: list[Name]) -> None:
        self.plan.slopes = {one: at for one, at in self.plan.slopes.items() if ("slopes", one) not in names}
        self.plan.terms = [term for term in self.plan.terms if term.name not in names]
        self.components.effects = [effect for effect in self.components.effects if effect.name not in names]
        self.layout = Layout(self.design, self.plan.terms, self.layout.points)

    def named_variances(self) -> dict[Name, Variances]:
        named = {term.name: term.variances for term in self.plan.terms}
        named |= {effect.name: effect.variances for effect in self.components.effects}
        named |= {("function", ()): self.function, ("noise", ()): self.noise.variances}
        return named | ({("walk", ()): self.walk} if self.walk else {})

    def gaussian(self, temperature: float = 1.0) -> Gaussian:
        """The last one serves until something that it depends on changes."""
        self.plan.function.variances.base.logs = self.function.base.logs[:1]
        precision, steps = self.precision / temperature, self.steps()
        given = [precision, *(steps or ()), *(term.variances.values for term in self.plan.terms)]
        if not (self._last and self._last[0].layout is self.layout and all(map(np.array_equal, given, self._last[1]))):
            self._last = None  # it may be large
            self._last = Gaussian(self.layout, self.plan.resident_pool, precision, steps), given
        return self._last[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def steps(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The memory and the variance of each step of the walks."""
        if not (self.series and self.walk):
            return None
        memory, variance = self.series.points.transitions(self.timescale * self.persistence)
        return memory, variance * self.walk.values[:, 0] * self.series.unit[self.series.points.rows.first] ** 2

    def sweep(self, temperature: float = 1.0) -> float:
        """Update the posterior, and return the objective, which that cannot lower. The temperature scales the noise."""
        gaussian, response, m = self.gaussian(temperature), self.response, len(self.design)
        mean, spread, update = (cp := CPSweep(self.components, gaussian, response)).run()
        solution = [one[:, 0] for one in gaussian.solve((cp.response - mean)[:, None])]
        update, spread, (residuals, outer), (leverage, outer_variance), root, log_determinant = device.download(
            (update, spread, solution, gaussian.variances(), gaussian.root, gaussian.log_determinant)
        )
        self.components.use(update)
        variance = np.maximum(leverage[:m] + spread[:m], 0) / root**2
        fitted, n = response - residuals[:m] / root, len(self.design.observed)
        marginals = Marginals(fitted[:n], variance[:n], leverage[:n])
        expected = self.likelihood.expected(marginals, self.noise.values)
        of_pseudo = self._pseudo[1] @ ((self._pseudo[0] - fitted[n:]) ** 2 + variance[n:]) / 2

        squares, freedom = residuals**2 + spread, np.maximum(1 - leverage, 0)
        of_terms = gaussian.by_term(np.c_[squares, freedom], np.c_[outer**2, np.maximum(1 - outer_variance, 0)])
        of_components = self.components.objective(evidence := self.components.evidence())
        evidence[self.noise.variances] = self.noise.evidence(expected)
        for term, both in of_terms.items():
            if term is self.plan.function:
                for ours, theirs in zip(evidence[self.function], both[0].T, strict=True):
                    ours[: len(theirs), 0] = theirs
            else:
                evidence[term.variances] = both[:, :, 0], both[:, :, 1]
        for term, added in self.components.added_to_own_terms().items():
            evidence[term.variances] = without_negatives(of_terms[term][:, :, 0], of_terms[term][:, :, 1] - added)
        if self.walk:
            evidence[self.walk] = gaussian.at_steps(squares)[:, None], gaussian.at_steps(freedom)[:, None]

        divergence = (squares[m:].sum() + outer @ outer - leverage[:m].sum() + log_determinant) / 2
        objective = expected.value - of_pseudo - divergence + of_components
        objective += sum(variances.log_prior() for variances in evidence)
        self.measured = SweepResult(float(objective), marginals, expected, evidence, residuals[:m] * root, variance[n:])
        return self.measured.objective

    def update_likelihood(self) -> None:
        expected = self.measured.expected
        self.set_working(expected.response, expected.precision)
        if self.learns_noise:
            self.likelihood.parameters = self.likelihood.stepped(expected.by_parameters)
            self.noise.variances.update(*self.measured.evidence[self.noise.variances])

    def update_variances(self) -> None:
        """From what the last sweep measured. Such steps are long, and may overshoot."""
        self.update_likelihood()
        fixed = [one.variances for one in self.components.effects if RECORD in one.columns and not self.learns_noise]
        for variances, evidence in self.measured.evidence.items():
            if variances not in (self.noise.variances, *fixed):
                variances.update(*evidence)
        self.components.loadings.learn_priors()

    def adapt(self) -> None:
        """Learn what the objective takes as given: the multipliers' ν, and how the noise depends on the row."""
        for variances, evidence in self.measured.evidence.items():
            variances.learn_shapes(*evidence)
        if self.noise.is_normal and self.learns_noise:
            self.noise.learn_factors(self.measured.marginals.mean, self.measured.expected)
        if self.series:
            self.persistence = self._persistence()
            self._learn_timescale()

    def _persistence(self) -> np.ndarray:
        if not (self.series and self.walk):
            return np.ones(1)
        points = self.series.points
        return persistence(self.walk.values[:, 0] + 0 * points.times, Partition(points.series))

    def _learn_timescale(self) -> None:
        """The top of a parabola through the own terms' log marginal likelihood, plus the log prior."""
        assert self.series
        u = self.components.loadings.mean()[self.design.tasks.index]
        left = (self.response - self.components.values(u=u))[:, None]
        logs, heights = np.log(self.timescale) + np.array([0, -1, 1]), []
        for timescale in self.timescale * np.exp([0, -1, 1]):
            self.timescale = timescale
            heights.append(self.gaussian().log_density(left))
        middle, low, high = (
            heights
            - (logs - np.log(priors.TIMESCALE * max(self.series.basis.span, 1))) ** 2 / priors.TIMESCALE_SCALE**2 / 2
        )
        step = (high - low) / 2 / max(2 * middle - low - high, abs(high - low) / 3, 1e-9)
        self.timescale = max(float(np.exp(logs[0] + step)), priors.SHORTEST_TIMESCALE)

    def snapshot(self) -> list[np.ndarray]:
        return [getattr(holder, name) for holder, name, _ in self.slots()]

    def restore(self, snapshot: list[np.ndarray]) -> None:
        for (holder, name, _), array in zip(self.slots(), snapshot, strict=True):
            setattr(holder, name, array)

    def slots(self) -> list[tuple[Any, str, bool]]:
        """Where each of its arrays is held, and whether that one may be extrapolated."""
        factors = self.components.loadings.factors.values()
        variances = [*self.named_variances().values(), *(factor.variances for factor in factors)]
        free: list[tuple[Any, str]] = [(factor, "logs") for one in variances for factor in one.factors]
        free += [(self.likelihood, "parameters"), *((one, "centre") for one in factors)]
        free += [(one, "mean") for one in (self.components, *self.components.effects, *factors)]
        positive: list[tuple[Any, str]] = [(one, name) for one in factors for name in ("covariance", "shape")]
        positive += [(self, "weight"), (self, "weighted_response")]
        return [(*one, True) for one in free] + [(*one, False) for one in positive]
