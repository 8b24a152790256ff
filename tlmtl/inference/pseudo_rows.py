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
from tlmtl.inference.passes import Pass, Residue, Sums
from tlmtl.inference.plan import PlanOptions, principal_map
from tlmtl.inference.sampling import Summed
from tlmtl.inference.state import State
from tlmtl.model.kernel import AdditiveKernel

_JITTER = 1e-10  # of a Gram matrix's diagonal
_MAX_EFFECTS = 100_000_000  # numbers in the effects of all records


class PseudoRows:
    """`held` has the fit's rows with the caller's codes. `pass_of` makes a pass under a state's posterior."""

    _means: np.ndarray  # (C, D) of the pseudo-rows, in the last pass

    def __init__(self, summed: Summed, held: Observations, pass_of: Callable[[State], Pass]) -> None:
        self._summed, self._pass_of, stratum = summed, pass_of, summed.selection.stratum(held)
        self.gain = np.r_[summed.gains, 1][stratum]  # the rows that each held one stands for
        self._rows = np.flatnonzero(stratum >= 0)
        self._strata = Partition(stratum[self._rows])

    def added_to(self, earlier: State, kernel: AdditiveKernel, options: PlanOptions) -> State:
        """A state with room for them. Until the first pass they are copies of held rows, and count for nothing."""
        design, strata = earlier.design, self._strata
        signal = design.records.sum(self.gain * earlier.signal(earlier.components.loadings))
        phi = principal_map(kernel, design.rows.inputs, signal, options.n_centres)
        phi = phi._replace(axes=phi.axes[:, : self._summed.n_axes])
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
        state = earlier.on(design.with_pseudo_rows(self._rows[copied.ravel()], int(np.sum(self.gain - 1))), None)
        state.use(kernel, options._replace(map=phi, psi=psi), earlier)
        return state

    def converge(self, state: State, probes: Probes, settle: Callable[[], Progress]) -> Progress:
        """Take a pass and `settle` the state in turn, until all further passes would move the probes but little."""
        least, before, last_move, is_stale = state.likelihood.overshoot, predicted(state, probes), 1e-300, True
        for _ in range(tuning.MAX_PASSES):
            start = state.measured.marginals.mean
            self._take_pass(state, is_stale)
            was_cut_short = self._step(state, least)
            if not (progress := settle()).has_converged:
                return progress
            is_stale, now = self._shifts(state, start).max() > tuning.STALE_SHIFT, predicted(state, probes)
            rate, last_move, before = min((moved := move(before, now)) / last_move, 1 / 2), moved + 1e-300, now
            if not was_cut_short and moved * rate / (1 - rate) < tuning.MOVE_TOLERANCE:
                self._use(state, np.ones(len(self._strata)))  # damped, the posterior would be too sure
                return progress if least == 1 else settle()
        return progress._replace(has_converged=False)

    def residue(self, state: State) -> Residue | None:
        """From a last pass, if the model has anything that needs one. Only a bounded number of effects is kept."""
        of_rows, n_records = self._pass_of(state), len(state.design.observed.records) * float(self.gain.mean())
        n_values = n_records * sum(term.table.prior_scale.size for term in of_rows.by_record)
        if not ((has_effects := 0 < n_values <= _MAX_EFFECTS) or state.noise.is_normal):
            return None
        source = self._by_record if has_effects else self._summed.source
        return source.total(partial(of_rows.residue, has_effects), Residue.joined)

    @cached_property
    def _by_record(self) -> RowSource:
        return self._summed.source.by_record()

    def _take_pass(self, state: State, with_grams: bool) -> None:
        """Without new Gram matrices the pseudo-rows stay where they are. That changes no fixed point."""
        ask = partial(self._pass_of(state).sums, self._summed.selection, self._projection, with_grams)
        sums = self._summed.source.total(ask, Sums.joined)
        if with_grams:
            self._roots, shape = sums.grams, sums.grams.shape[:2]
            self._means, regressors = np.empty(shape), np.empty((*shape, shape[1] - 2), np.float32)
            for stratum, gram in enumerate(sums.grams):  # one at a time and in place, since they are large
                gram[:] = _root(gram)
                regressors[stratum], self._means[stratum] = (points := _spread(gram))[:, 1:-1], points[:, -1]
            state.use_pseudo_regressors(regressors.reshape(self._means.size, -1))
        else:
            self._means = state.pseudo_means.reshape(self._means.shape)
        self._precision = sums.precision[:, None] / self._means.shape[1]
        self._residuals = np.array(list(map(_residuals, self._roots, sums.scores / sums.precision[:, None])))

    def _step(self, state: State, damping: float) -> bool:
        """Newton's step may overshoot, so a stratum that would move far gets more precision, with the same scores.

        Returns whether any did.
        """
        start, arrays = state.measured.marginals.mean, state.snapshot()
        self._use(state, np.full(len(self._strata), damping))
        with np.errstate(all="ignore"):
            state.sweep()
        if is_far := (excess := self._shifts(state, start) / tuning.LONGEST_SHIFT).max() > 1:
            state.restore(arrays)
            self._use(state, damping * np.maximum(excess, 1))
        return bool(is_far)

    def _use(self, state: State, damping: np.ndarray) -> None:
        precision = np.broadcast_to(self._precision * damping[:, None], self._means.shape)
        state.set_pseudo((self._means + self._residuals / damping[:, None]).ravel(), precision.ravel())

    def _shifts(self, state: State, start: np.ndarray) -> np.ndarray:
        """The root mean square change of each stratum's held rows' means."""
        return np.sqrt(self._strata.mean((state.measured.marginals.mean - start)[self._rows] ** 2))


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
