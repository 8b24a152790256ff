"""The rows that are only summed, as pseudo-observations in the fit.

Under the working precisions, a stratum's rows count only through the first and second moments of their regressors and
their response. For D − 1 regressors, D pseudo-rows have exactly those moments. So one pass over the table is one step
of Newton's method, and the sweeps between two passes never touch it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from tlmtl import backend
from tlmtl.core.observations import Observations
from tlmtl.core.partition import Partition
from tlmtl.core.source import RowSource
from tlmtl.inference import tuning
from tlmtl.inference.convergence import Probes, Progress, move, predicted
from tlmtl.inference.passes import Leftovers, Pass, Sums
from tlmtl.inference.plan import PlanOptions, principal_map
from tlmtl.inference.sampling import Rest
from tlmtl.inference.state import State
from tlmtl.likelihoods import Expected
from tlmtl.model.kernel import AdditiveKernel
from tlmtl.model.variances import without_negatives

_JITTER = 1e-10  # of a Gram matrix's diagonal
_MAX_EFFECTS = 100_000_000  # numbers in the effects of all records


class PseudoRows:
    """D for each of C strata. `held` has the fit's rows, with the caller's codes. `pass_of` makes a state's pass."""

    _projection: np.ndarray  # (p, D − 2) from the centred basis to φ and ψ
    _roots: np.ndarray  # (C, D, D) of the Gram matrices
    _means: np.ndarray  # (C, D) under the posterior of the last pass
    _residuals: np.ndarray  # (C, D) from those to the response
    _precision: np.ndarray  # (C, 1)
    _are_placed = False  # by a first pass

    def __init__(self, rest: Rest, held: Observations, pass_of: Callable[[State], Pass]) -> None:
        self._rest, self._pass_of, stratum = rest, pass_of, rest.selection.stratum(held)
        self.sampling_weight = np.r_[rest.sampling_weights, 1][stratum]  # the rows that each held one stands for
        self._rows = np.flatnonzero(stratum >= 0)
        self._strata = Partition(stratum[self._rows])

    def added_to(self, earlier: State, kernel: AdditiveKernel, options: PlanOptions) -> State:
        """A state with room for them. Until the first pass they are copies of held rows, and count for nothing."""
        design, strata = earlier.design, self._strata
        signal = design.records.sum(self.sampling_weight * earlier.signal(earlier.components.loadings))
        phi = principal_map(kernel, design.rows.inputs, signal, options.n_centres)
        phi = phi._replace(axes=phi.axes[:, : self._rest.n_axes])
        psi = earlier.plan.psi if earlier.plan.slopes else kernel.own_features(tuning.OWN_FEATURES)
        own = np.pad(psi.coefficients, ((0, len(phi.mean) - len(psi.coefficients)), (0, 0)))
        self._projection = np.hstack([phi.root @ phi.axes, own])
        width = self._projection.shape[1] + 2
        backend.require_memory(
            24 * len(strata) * width**2,
            f"The sums of {width:,} functions for each of {len(strata):,} tasks",
            "Name fewer or coarser tasks and groups, lower n_landmarks, or fit TensorLSSVR.",
        )
        starts = strata.counts.cumsum() - strata.counts
        copied = np.argsort(strata.index, kind="stable")[starts[:, None] + np.arange(width) % strata.counts[:, None]]
        state = earlier.on(design.with_pseudo_rows(self._rows[copied.ravel()], self._rest.n_rows), None)
        state.use(kernel, options._replace(map=phi, psi=psi), earlier)
        return state

    def converge(self, state: State, probes: Probes, settle: Callable[[], Progress], most: int) -> Progress:
        """Take a pass and `settle` the state in turn, until all further passes would move the probes but little.

        The sweeps see only the held rows' noise. They learn it once more after the first pass, and then leave it alone,
        or it would chase the mean. Under a link it bears on the means, so each further pass updates it from all rows.
        """
        damping, is_normal, moves = state.likelihood.overshoot, state.noise.is_normal, list[float]()
        before, shares_in_grams = predicted(state, probes), np.zeros(len(self._rows))
        for _ in range(most):
            shares, of_held, of_noise = self._shares(state), state.measured.expected, 0.0
            if with_grams := bool(self._strata.sum(np.abs(shares - shares_in_grams)).max() > tuning.STALE_SHARE):
                shares_in_grams = shares
            sums = self._take_pass(state, with_grams)
            was_cut_short = self._step(state, damping)
            if not (is_normal or state.learns_noise or was_cut_short):
                of_noise = self._learn_likelihood(state, sums, of_held)
            progress = settle()
            if not progress.has_converged:
                return progress
            state.learns_noise, now = False, predicted(state, probes)
            # Under a link the move is absolute: one rare event's noise is vast, and no measure of their rate.
            moves.append(move(before, now) if is_normal else max(_rms(now[0] - before[0]), of_noise))
            before = now
            if not was_cut_short and (_still_to_move(moves) if is_normal else moves[-1]) < tuning.MOVE_TOLERANCE:
                self._use(state, np.ones(len(self._strata)))  # damped, the posterior would be too sure
                return progress if damping == 1 else settle()
        return progress._replace(has_converged=False, n_passes=most)

    def leftovers(self, state: State) -> Leftovers | None:
        """From a last pass, if the model has anything that needs one. Only a bounded number of effects is kept."""
        last = self._pass_of(state)
        n_records = len(state.design.observed.records) * float(self.sampling_weight.mean())
        if 0 < n_records * sum(term.table.prior_scale.size for term in last.by_record) <= _MAX_EFFECTS:
            return self._by_record.total(partial(last.leftovers, True), Leftovers.joined)
        if state.noise.is_normal:
            return self._rest.source.total(partial(last.leftovers, False), Leftovers.joined)
        return None

    @cached_property
    def _by_record(self) -> RowSource:
        return self._rest.source.by_record()

    def _shares(self, state: State) -> np.ndarray:
        """Each held row's share of their precision in its stratum."""
        precision = state.precision[self._rows]
        return np.asarray(precision / self._strata.sum(precision)[self._strata.index])

    def _take_pass(self, state: State, with_grams: bool) -> Sums:
        """Without new Gram matrices the pseudo-rows stay where they are. That changes no fixed point."""
        variance = state.measured.pseudo_variance.reshape(len(self._strata), -1).mean(axis=1) * self._are_placed
        ask = partial(self._pass_of(state).sums, self._rest.selection, self._projection, variance, with_grams)
        precision, scores, grams, *_ = sums = self._rest.source.total(ask, Sums.joined)
        if with_grams:
            self._means = np.empty(grams.shape[:2])
            regressors = np.empty((*grams.shape[:2], self._projection.shape[1]), np.float32)
            for stratum, gram in enumerate(grams):  # one at a time and in place, since they are large
                gram[:] = _root(gram)
                points = _spread(gram)
                regressors[stratum], self._means[stratum] = points[:, 1:-1], points[:, -1]
            self._roots, self._are_placed = grams, True
            state.use_pseudo_regressors(regressors.reshape(self._means.size, -1))
        else:
            self._means = state.pseudo_means.reshape(self._means.shape)
        self._precision = precision[:, None] / self._roots.shape[1]
        self._residuals = np.array(list(map(_residuals, self._roots, scores / precision[:, None])))
        return sums

    def _learn_likelihood(self, state: State, sums: Sums, of_held: Expected) -> float:
        """Update the dispersions and the family's parameters. Returns about how far the noise's log scale has moved.

        The means step at the same time, and they all may explain the same thing, so this is half a step.
        """
        noise, likelihood, tasks = state.noise, state.likelihood, state.design.observed.tasks
        start, scale = state.snapshot(), likelihood.link_variance(state.measured.marginals.mean, noise.values) ** 0.5
        by_task = Partition(tasks.index[self._rows[self._strata.first]], len(tasks))
        evidence = tasks.sum(np.c_[of_held.squares, of_held.freedom]) + by_task.sum(sums.of_dispersion)
        noise.variances.update(*without_negatives(evidence[:, :1], evidence[:, 1:]))
        likelihood.parameters = likelihood.stepped(of_held.by_parameters + sums.by_parameters)
        state.restore([(old + new) / 2 for old, new in zip(start, state.snapshot(), strict=True)])
        return _rms(np.log(likelihood.link_variance(state.measured.marginals.mean, noise.values) ** 0.5 / scale))

    def _step(self, state: State, damping: float) -> bool:
        """Newton's step may overshoot, so a stratum that would move far gets more precision, with the same scores.

        Returns whether any did.
        """
        start, arrays = state.measured.marginals.mean, state.snapshot()
        self._use(state, np.full(len(self._strata), damping))
        with np.errstate(all="ignore"):
            state.sweep()
        shifts = np.sqrt(self._strata.mean((state.measured.marginals.mean - start)[self._rows] ** 2))
        if is_far := (excess := shifts / tuning.LONGEST_SHIFT).max() > 1:
            state.restore(arrays)
            self._use(state, damping * np.maximum(excess, 1))
        return bool(is_far)

    def _use(self, state: State, damping: np.ndarray) -> None:
        precision = np.broadcast_to(self._precision * damping[:, None], self._means.shape)
        state.set_pseudo((self._means + self._residuals / damping[:, None]).ravel(), precision.ravel())


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _still_to_move(moves: list[float]) -> float:
    """The sum of all further moves, if they go on shrinking as the last one did. At most that one."""
    if len(moves) < 2 or not moves[-1] < moves[-2] / 2:
        return moves[-1]
    return moves[-1] ** 2 / (moves[-2] - moves[-1])


def _root(gram: np.ndarray) -> np.ndarray:
    """R, upper triangular, where RᵀR is the Gram matrix over its first entry."""
    moments = gram / gram[0, 0]
    np.einsum("ii->i", moments)[1:] += _JITTER * moments.diagonal()[1:] + 1e-60
    return backend.as_numpy(backend.cholesky(backend.tensor(moments))).T


def _residuals(root: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Of the pseudo-rows, (D,), which have these mean products with all their columns but the last."""
    found = backend.as_numpy(backend.solve(backend.tensor(root[:-1, :-1].T), backend.tensor(scores[:, None])))
    return _spread(np.pad(found, ((0, 1), (0, 0))))[:, 0]


def _spread(values: np.ndarray) -> np.ndarray:
    """Of values (D, ·): rows whose mean is the first row, and whose mean products are the values' sums of products.

    That is √D times the reflection which takes the first axis to the diagonal.
    """
    normal = np.full(len(values), -(len(values) ** -0.5))
    normal[0] += 1
    return np.asarray(np.sqrt(len(values)) * (values - np.outer(normal, normal @ values / normal[0])))
