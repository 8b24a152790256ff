"""One CP function that stands for the posterior mean of the CP term, and every draw rewritten in its components.

Draws differ in the sign, scale, order and mixture of their components, so their factors cannot be averaged. Their
tensors can: the mean is a CP tensor of rank D·K, and alternating least squares reduces it to a few components.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.core.function import CPFunction
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.least_squares import compress
from tlmtl.core.observations import Observations
from tlmtl.kernels import LinearBasis, Scaling, row_blocks
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import bare_keys
from tlmtl.posterior.terms import SlopeTerm

_MOST_AVERAGED = 20_000  # inputs
_FADED, _MOST_LOST = 1e-3, 0.02  # the shares of the tensor that a summary may always, and may never, give up
_RIDGE = 1e-4  # keeps components from growing while they cancel each other
_SWEEPS = 10
_LARGEST_LABEL = 4.0


@dataclass(frozen=True)
class Alignment:
    """Matrices (D, K, K′) that turn each draw's factors into the summary's K′ components.

    Each gives the least-squares fit to the draw with the summary's other factors held, so the aligned draws
    average to the summary.
    """

    shared: np.ndarray
    factors: tuple[np.ndarray, ...]
    fidelity: float  # the share of that mean's variance over inputs and tasks that the summary reproduces
    inputs: np.ndarray | None = None  # the summary's `reference`, if that has its missing values filled
    sampling_error: np.ndarray | None = None  # (p,) the basis' mean over that sample, less its mean over the rows

    @classmethod
    def of(cls, whole: Posterior, reference: np.ndarray, most: int) -> Alignment:
        """With at most so many components."""
        posterior = whole.centre
        values = posterior.cp.mean(posterior.batch_of_inputs(reference))
        values = values - values.mean(axis=0) if reference.shape[1] else values[:1]
        tensor = _MeanTensor([values, *(_evened(table.values, values) for table in posterior.factors)])
        n_draws, rank = posterior.cp.constant.shape
        mixing = [np.eye(n_draws * rank, rank, rank - n_draws * rank) for _ in tensor.modes]  # the last draw
        if tensor.size > 0:
            mixing = tensor.simplified(mixing, _variance(whole, reference), most)
        else:
            mixing = [mix[:, :1] for mix in mixing]
        fidelity = 1 - tensor.error(mixing) / tensor.size if tensor.size > 0 else 1.0
        shared, *factors = (
            n_draws * mix.reshape(n_draws, rank, -1).repeat(whole.n_draws // n_draws, axis=0) for mix in mixing
        )
        return cls(shared, tuple(factors), float(fidelity))

    def shared_draws(self, posterior: Posterior) -> np.ndarray:
        """(D, p, K′), the coefficients of the posterior's basis."""
        return np.asarray(posterior.cp.coefficients.swapaxes(0, 1) @ self.shared * posterior.scale)

    def factor_draws(self, posterior: Posterior) -> list[np.ndarray]:
        """N of (D, Tₙ, K′). A label in other units has that in its row."""
        draws = []
        for mode, (table, mixing) in enumerate(zip(posterior.factors, self.factors, strict=True)):
            codes = np.where(np.arange(len(self.factors)) == mode, np.arange(len(table.keys))[:, None], -1)
            scale = posterior.units_at(codes)[1] / posterior.scale
            draws.append(table.values[np.argsort(table.keys[:, 0])].swapaxes(0, 1) @ mixing * scale[:, None])
        return draws


def _variance(posterior: Posterior, reference: np.ndarray) -> float:
    """The share of the tensor's mean square by which the draws differ from their mean."""

    def size(one: Posterior) -> float:
        values = one.cp.mean(one.batch_of_inputs(reference[::5]))
        parts = [values - values.mean(axis=0) * bool(reference.shape[1]), *(table.values for table in one.factors)]
        return float(np.sum(math.prod(part.transpose(1, 2, 0) @ part.swapaxes(0, 1) for part in parts)) / one.n_draws)

    return size(posterior) / (size(posterior.centre) + 1e-300) - 1


def _evened(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A factor's draws (Tₙ, D, K), with no label so far above the median one that it decides the summary alone."""
    size = np.sqrt(np.einsum("ldk,dk->l", factor**2, np.mean(values**2, axis=0))) + 1e-300
    return np.asarray(factor * np.minimum(_LARGEST_LABEL * np.median(size) / size, 1)[:, None, None])


class _MeanTensor:
    """The mean of D CP tensors, given as factors (rows, D, K).

    An approximation is a list of *mixing* matrices (D·K, K′): its factor is all draws' columns times that matrix.
    """

    def __init__(self, draws: list[np.ndarray]) -> None:
        self._n_draws = draws[0].shape[1]
        columns = [part.reshape(len(part), -1) / np.float64(len(part)) ** 0.5 for part in draws]
        self.modes = [np.asarray(np.linalg.qr(part, "r")) if len(part) > part.shape[1] else part for part in columns]
        products = np.asarray(math.prod(mode.T @ mode for mode in self.modes))
        self.size = float(products.sum()) / self._n_draws**2  # its mean square

    def simplified(self, mixing: list[np.ndarray], variance: float, most: int) -> list[np.ndarray]:
        """Drop components one by one, while that loses little of the tensor or much less than the draws differ by."""
        mixing = self._improved(mixing, _SWEEPS)
        allowed = self.error(mixing) + np.clip(variance / 2, _FADED, _MOST_LOST) * self.size
        while mixing[0].shape[1] > 1:
            shared, *others = self._grams(mixing)
            inverse = np.linalg.inv((gram := math.prod(others)) + np.diag(_RIDGE * np.diag(gram) + 1e-200))
            least_needed = np.argmin(np.diag(shared) / np.diag(inverse))
            fewer = [np.delete(mix, least_needed, axis=1) for mix in mixing]
            for n_sweeps in (1, _SWEEPS, 2 * _SWEEPS):
                fewer = self._improved(fewer, n_sweeps)
                if self.error(fewer) <= allowed:
                    break
            else:
                if mixing[0].shape[1] <= most:
                    break
            mixing = fewer
        mixing = self._improved(mixing, _SWEEPS)
        order = np.argsort(-np.diag(self._grams(mixing)[0]))
        return [mix[:, order] for mix in mixing]

    def error(self, mixing: list[np.ndarray]) -> float:
        """The mean squared difference from an approximation."""
        crosses = math.prod(mode.T @ (mode @ mix) for mode, mix in zip(self.modes, mixing, strict=True))
        return float(self.size - 2 * np.sum(crosses) / self._n_draws + np.sum(math.prod(self._grams(mixing))))

    def _grams(self, mixing: list[np.ndarray]) -> list[np.ndarray]:
        return [(factor := mode @ mix).T @ factor for mode, mix in zip(self.modes, mixing, strict=True)]

    def _improved(self, mixing: list[np.ndarray], n_sweeps: int) -> list[np.ndarray]:
        mean = [self.modes[0] / self._n_draws, *self.modes[1:]]
        shared, *others = compress(mean, [mixing[0] * self._n_draws, *mixing[1:]], n_sweeps, _RIDGE)
        return [shared / self._n_draws, *others]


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
    return origin + scale * np.concatenate(means)


def _sampling_error(posterior: Posterior, rows: Observations, sample: np.ndarray) -> np.ndarray:
    def mean(inputs: np.ndarray, weight: np.ndarray) -> np.ndarray:
        blocks = row_blocks(len(inputs), len(posterior.basis_mean))
        sums = (weight[block] @ backend.to_numpy(posterior.basis.evaluate(inputs[block])) for block in blocks)
        return np.asarray(sum(sums) / weight.sum())

    inputs, weight = rows.inputs[:_MOST_AVERAGED], rows.record_weight[:_MOST_AVERAGED]  # they are in a random order
    return np.asarray(mean(sample, np.ones(len(sample))) - mean(inputs, weight))


def summarise(
    posterior: Posterior, rows: Observations, codes: np.ndarray, counts: np.ndarray, linear: bool, most: int
) -> tuple[CPFunction, Alignment]:
    """The summary for training rows whose tasks (T, N) have these numbers of rows."""
    reference = rows.typical_inputs()
    alignment = replace(
        Alignment.of(posterior, reference, most), sampling_error=_sampling_error(posterior, rows, reference)
    )
    codes, counts = codes[counts > 0], counts[counts > 0].astype(float)
    function = CPFunction(
        scaling=Scaling.identity(reference.shape[1]),
        basis=posterior.basis,
        shared=alignment.shared_draws(posterior).mean(axis=0),
        centre=np.zeros(alignment.shared.shape[2]),
        factors=tuple(draws.mean(axis=0) for draws in alignment.factor_draws(posterior)),
        intercepts=Intercepts.fit(codes, rows.shape, task_intercepts(posterior, codes, reference), counts),
        reference=reference,
        target_spread=posterior.scale,
    )
    if not reference.shape[1]:  # the components are constants, and are not taken for intercepts
        return function, alignment
    if linear:  # the features themselves are the basis, so that the weights read in the user's units
        warp, size = posterior.basis.warp, reference.shape[1]
        scaling = Scaling(warp.centre, warp.multiplier * warp.gain)
        scaling = replace(scaling, offset=warp.centre + warp.mean * warp.gain * scaling.spread)
        alignment = replace(alignment, inputs=reference if np.isnan(reference).any() else None)
        reference = np.where(np.isnan(reference), scaling.invert(warp.apply(reference)[:, :size]), reference)
        shared = function.shared[:size]
        function = replace(function, scaling=scaling, basis=LinearBasis(), shared=shared, reference=reference)
    return replace(function, centre=function.components(reference).mean(axis=0)), alignment
