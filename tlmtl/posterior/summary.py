"""One CP function that stands for the mean of a posterior's whole weight tensor, and a shorter one to read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import tensorly as tl
from scipy.special import log_expit

from tlmtl import backend
from tlmtl.core.decomposition import Decomposition, SummedTensor, decompositions, improved
from tlmtl.core.function import CPFunction
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.observations import Observations
from tlmtl.kernels import LinearBasis, Scaling, row_blocks
from tlmtl.lssvm.extension import extend_intercepts, make_room, new_labels
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import bare_keys
from tlmtl.posterior.terms import SlopeTerm
from tlmtl.posterior.two_parts import TwoParts
from tlmtl.posterior.weights import WeightTensor

_MAX_AVERAGED = 20_000  # inputs
_FADED, _LITTLE_LEFT, _MAX_LOST = 1e-3, 0.1, 0.02  # shares of the tensor's variation


@dataclass(frozen=True)
class Alignment:
    """What ties a summary to its posterior.

    In files of formats 1 to 3 the summary is of the CP term alone. Matrices (D, K, K′) then turn each draw's factors
    into its K′ components, and `fidelity` is the share of that term which it reproduces.
    """

    shared: np.ndarray | None = None
    factors: tuple[np.ndarray, ...] | None = None
    fidelity: float | None = None
    inputs: np.ndarray | None = None  # the summary's `reference`, if that has its missing values filled
    sampling_error: np.ndarray | None = None  # (p,) the basis' mean over that sample, less its mean over the rows

    def weights(self, posterior: Posterior, function: CPFunction) -> WeightTensor:
        inputs = function.reference if self.inputs is None else self.inputs
        return WeightTensor(posterior, inputs, function.intercepts.codes)

    def draws(self, posterior: Posterior, function: CPFunction) -> list[np.ndarray]:
        """Of a summary's `shared` (D, p, K) and `factors` (D, Tₙ, K), which average to those.

        Each is the least-squares fit to that draw's tensor, with the summary's other factors held.
        """
        if self.shared is not None:
            shared = posterior.cp.coefficients.swapaxes(0, 1) @ self.shared * posterior.scale
            return [shared[:, : len(function.shared)], *self._mixed_factors(posterior)]
        weights, found = self.weights(posterior, function), []
        parts = _parts(function, weights)
        for coefficients, tensor in (weights.averaged([draw]) for draw in range(posterior.n_draws)):
            rows = (tensor.solved(parts, mode + 1) * unit for mode, unit in enumerate(weights.label_units))
            found.append([coefficients[: len(function.shared)] @ tensor.mixing(parts[1:]), *rows])
        means = function.shared, *function.factors
        return [mean + each - np.mean(each, axis=0) for mean, each in zip(means, zip(*found, strict=True), strict=True)]

    def _mixed_factors(self, posterior: Posterior) -> list[np.ndarray]:
        draws = []
        for mode, (table, mixing) in enumerate(zip(posterior.factors, self.factors or (), strict=True)):
            codes = np.where(np.arange(len(posterior.factors)) == mode, np.arange(len(table.keys))[:, None], -1)
            scale = posterior.units_at(codes)[1] / posterior.scale
            draws.append(table.values[np.argsort(table.keys[:, 0])].swapaxes(0, 1) @ mixing * scale[:, None])
        return draws


def own_shares(posterior: Posterior, reference: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The share (T,) of each task's variation with x that its own terms give."""
    posterior = posterior.centre
    batch, keys = posterior.batch_of_inputs(reference), bare_keys(codes)
    values = posterior.cp.mean(batch).reshape(len(reference), -1) / posterior.n_draws
    shared = posterior.loading(keys, own=False).reshape(len(keys), -1) @ values.T
    own = sum((table.mean(keys).reshape(len(keys), -1) @ values.T for table in posterior.own_loadings), 0 * shared)
    for term in posterior.terms:
        if isinstance(term, SlopeTerm):
            own += term.table.mean(keys).mean(axis=1) @ batch.project(term.projection).T
    return np.asarray(own.var(axis=1) / (own.var(axis=1) + shared.var(axis=1) + 1e-300))


def task_intercepts(posterior: Posterior, codes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The posterior mean for tasks (T, N), averaged over the reference inputs, in the units of y."""
    (origin, scale), posterior = posterior.units_at(codes), posterior.centre
    if posterior.basis.time:
        inputs = reference[np.argsort(posterior.basis.time.steps(reference))][10::20]
        cells = np.tile(np.arange(len(inputs)), len(codes)), codes.repeat(len(inputs), axis=0)
        return np.asarray(posterior.predict(inputs, *cells, None, False)[0].reshape(len(codes), -1).mean(axis=1))
    batch = posterior.batch_of_inputs(reference)
    average = tl.mean(batch.centred, axis=0)[None] * bool(reference.shape[1])  # every term is affine in the basis
    means = [
        posterior.mean(batch._replace(centred=average, record=np.zeros(len(keys), int), keys=keys)).mean(axis=1)
        for keys in np.array_split(bare_keys(codes), 1 + len(codes) // 2000)
    ]
    chance = log_expit(task_intercepts(posterior.chance, codes, reference)) if isinstance(posterior, TwoParts) else 0
    return origin + scale * np.concatenate(means) + chance


def _sampling_error(posterior: Posterior, rows: Observations, sample: np.ndarray) -> np.ndarray:
    def mean(inputs: np.ndarray, weight: np.ndarray) -> np.ndarray:
        blocks = row_blocks(len(inputs), len(posterior.basis_mean))
        sums = (weight[block] @ backend.to_numpy(posterior.basis.evaluate(inputs[block])) for block in blocks)
        return np.asarray(sum(sums) / weight.sum())

    inputs, weight = rows.inputs[:_MAX_AVERAGED], rows.record_weight[:_MAX_AVERAGED]  # they are in a random order
    return np.asarray(mean(sample, np.ones(len(sample))) - mean(inputs, weight))


def summarise(
    posterior: Posterior, rows: Observations, codes: np.ndarray, counts: np.ndarray, linear: bool, most: int
) -> tuple[CPFunction, Alignment]:
    """The summary for training rows whose tasks (T, N) have these numbers of rows, with at most so many components."""
    reference, codes, counts = rows.typical_inputs(), codes[counts > 0], counts[counts > 0].astype(float)
    alignment = Alignment(sampling_error=_sampling_error(posterior, rows, reference))
    weights = WeightTensor(posterior.centre, reference, codes)
    function = CPFunction(
        scaling=Scaling.identity(reference.shape[1]),
        basis=posterior.basis,
        shared=np.zeros((len(posterior.basis_mean), 0)),
        centre=np.zeros(0),
        factors=(),
        intercepts=Intercepts.fit(codes, rows.shape, _levels(posterior, codes, reference), counts),
        reference=reference,
        target_spread=posterior.scale,
    )
    if linear and (size := reference.shape[1]):  # the features are the basis, so the weights read in the user's units
        warp = posterior.basis.warp
        scaling = Scaling(warp.centre, warp.multiplier * warp.gain)
        scaling = replace(scaling, offset=warp.centre + warp.mean * warp.gain * scaling.spread)
        alignment = replace(alignment, inputs=reference if np.isnan(reference).any() else None)
        reference = np.where(np.isnan(reference), scaling.invert(warp.apply(reference)[:, :size]), reference)
        shared = function.shared[:size]
        function = replace(function, scaling=scaling, basis=LinearBasis(), shared=shared, reference=reference)
    coefficients, tensor = weights.mean()
    return _with_components(function, weights, coefficients, tensor, _path(tensor, most)[-1]), alignment


def stable_summary(function: CPFunction, alignment: Alignment, posterior: Posterior, rank: int = 0) -> CPFunction:
    """The same tensor at a lower rank: by default the highest whose last component stands out from what is left.

    Where each further component gains about as much as the last, other data would split the tensor in another way.
    To stand out, one must remove a third of the error, or two thirds if the others already hold nine tenths.
    """
    if alignment.shared is not None or function.rank == 1:
        return function
    weights = alignment.weights(posterior.centre, function)
    coefficients, tensor = weights.mean()
    path = _path(tensor, rank or function.rank)
    lost = np.array([1.0, *(found.lost for found in path)])
    stands_out = lost[1:] <= lost[:-1] * np.where(lost[:-1] > _LITTLE_LEFT, 2 / 3, 1 / 3)
    rank = len(path) if rank else 1 + int(np.flatnonzero(stands_out).max(initial=0))
    if rank == function.rank:
        return function
    return _with_components(function, weights, coefficients, tensor, path[rank - 1])


def extended_summary(
    function: CPFunction,
    alignment: Alignment,
    posterior: Posterior,
    rows: Observations,
    positions: Sequence[np.ndarray],
) -> CPFunction:
    """The summary with the new labels of `posterior`, in the same components."""
    codes, counts = np.unique(rows.codes, axis=0, return_counts=True)
    of_cp_term = alignment.shared is not None
    levels = (task_intercepts if of_cp_term else _levels)(posterior, codes, function.reference)
    intercepts = extend_intercepts(function.intercepts, positions, rows.shape, codes, levels, counts.astype(float))
    factors = tuple(map(make_room, function.factors, positions, rows.shape))
    function = replace(function, factors=factors, intercepts=intercepts)
    if of_cp_term:
        return replace(function, factors=tuple(each.mean(axis=0) for each in alignment.draws(posterior, function)[1:]))
    weights = alignment.weights(posterior.centre, function)
    parts, tensor = _parts(function, weights), weights.mean()[1]
    for mode, (is_new, unit) in enumerate(zip(new_labels(positions, rows.shape), weights.label_units, strict=True)):
        factors[mode][is_new] = (tensor.solved(parts, mode + 1) * unit)[is_new]
    return function


def _levels(posterior: Posterior, codes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The summary's intercepts. Without features the components hold them."""
    return task_intercepts(posterior, codes, reference) if reference.shape[1] else np.zeros(len(codes))


def _path(tensor: SummedTensor, most: int) -> list[Decomposition]:
    """Those of rank 1, 2, …, until little is lost and a further component gains next to nothing."""
    path: list[Decomposition] = []
    for found in islice(decompositions(tensor), most):
        if path and path[-1].lost < _MAX_LOST and path[-1].lost - found.lost < _FADED:
            break
        path.append(found)
        if found.lost < _FADED:
            break
    return path


def _with_components(
    function: CPFunction, weights: WeightTensor, coefficients: np.ndarray, tensor: SummedTensor, start: Decomposition
) -> CPFunction:
    factors = improved(tensor, start.parts).parts[1:]
    factors = [factor * len(factor) ** 0.5 for factor in factors]
    shared = coefficients[: len(function.shared)] @ tensor.mixing(factors)
    in_units = tuple(factor * unit for factor, unit in zip(factors, weights.label_units, strict=True))
    function = replace(function, shared=shared, centre=np.zeros(shared.shape[1]), factors=in_units)
    if not function.reference.shape[1]:  # the components are constants, and are not taken for intercepts
        return function
    return replace(function, centre=function.components(function.reference).mean(axis=0))


def _parts(function: CPFunction, weights: WeightTensor) -> list[np.ndarray]:
    """A summary's factors as the tensor has them."""
    factors = (factor / unit for factor, unit in zip(function.factors, weights.label_units, strict=True))
    return [weights.basis[:, : len(function.shared)] @ function.shared, *factors]
