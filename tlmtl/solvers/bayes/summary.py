"""One CP function that stands for the posterior mean, and every draw rewritten in its components.

Draws differ in the sign, scale, order and mixture of their components, so their factors cannot be averaged. Their
tensors can: the mean is a CP tensor of rank D·K, and alternating least squares reduces it to a few components.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tlmtl.kernels import LinearBasis, Scaling
from tlmtl.solvers.bayes.posterior import Posterior
from tlmtl.solvers.function import CPFunction
from tlmtl.solvers.intercepts import Intercepts
from tlmtl.solvers.observations import Observations

_FADED = 1e-3  # a component with a smaller share of the variance is dropped
_RIDGE = 1e-4  # keeps components from growing while they cancel each other
_SWEEPS = 15


@dataclass(frozen=True)
class Alignment:
    """Matrices (D, K, K′) that turn each draw's factors into the summary's K′ components.

    Each gives the least-squares fit to the draw with the summary's other factors held, so the aligned draws
    average to the summary.
    """

    shared: np.ndarray
    factors: tuple[np.ndarray, ...]
    fidelity: float  # the share of the posterior mean's variance over inputs and tasks that the summary reproduces

    @classmethod
    def of(cls, posterior: Posterior, reference: np.ndarray) -> Alignment:
        values = posterior.values(reference)
        modes = [values - values.mean(axis=0), *(table.values.astype(float) for table in posterior.factors)]
        modes = [mode.reshape(len(mode), -1) / np.sqrt(len(mode)) for mode in modes]
        n_draws, rank = posterior.constant.shape
        grams = [mode.T @ mode for mode in modes]
        total = float(np.sum(math.prod(grams))) / n_draws**2

        mixing = [np.eye(n_draws * rank, rank, rank - n_draws * rank) for _ in modes]  # the last draw
        if total > 0:
            mixing = _reduce(grams, mixing, n_draws)
            sizes = np.diag(math.prod(mix.T @ gram @ mix for mix, gram in zip(mixing, grams, strict=True)))
            order = np.argsort(-sizes)[: max(np.count_nonzero(sizes > _FADED * total), 1)]
            mixing = _reduce(grams, [mix[:, order] for mix in mixing], n_draws)
        crosses = [gram @ mix for mix, gram in zip(mixing, grams, strict=True)]
        own = np.sum(math.prod(mix.T @ cross for mix, cross in zip(mixing, crosses, strict=True)))
        fidelity = (2 * np.sum(math.prod(crosses)) / n_draws - own) / total if total > 0 else 1.0
        shared, *factors = (n_draws * mix.reshape(n_draws, rank, -1) for mix in mixing)
        return cls(shared, tuple(factors), float(fidelity))

    def shared_draws(self, posterior: Posterior) -> np.ndarray:
        """(D, p, K′), the coefficients of the posterior's basis."""
        return np.asarray(posterior.shared.swapaxes(0, 1) @ self.shared * _typical_scale(posterior))

    def factor_draws(self, posterior: Posterior) -> list[np.ndarray]:
        """N of (D, Tₙ, K′). A label in other units has that in its row."""
        scales = {step.mode: step.scale[:-1, None] / step.scale[-1] for step in posterior.units.steps}
        return [
            table.values[np.argsort(table.keys[:, 0])].swapaxes(0, 1) @ mixing * scales[mode]
            for mode, (table, mixing) in enumerate(zip(posterior.factors, self.factors, strict=True))
        ]


def _typical_scale(posterior: Posterior) -> float:
    return float(math.prod(step.scale[-1] for step in posterior.units.steps))


def _reduce(grams: list[np.ndarray], mixing: list[np.ndarray], n_draws: int) -> list[np.ndarray]:
    """Alternating least squares on Gram matrices alone. A factor of the summary is (all draws' columns) @ mixing."""
    mixing = list(mixing)
    crosses = [gram @ mix for mix, gram in zip(mixing, grams, strict=True)]
    for mode in [*range(len(grams))] * _SWEEPS + [0]:
        others = [other for other in range(len(grams)) if other != mode]
        system = math.prod(mixing[other].T @ crosses[other] for other in others)
        system = system + np.diag(_RIDGE * np.diag(system) + 1e-200)
        mix = np.linalg.solve(system, math.prod(crosses[other] for other in others).T).T / n_draws
        cross = grams[mode] @ mix
        size = np.sqrt(np.abs(np.einsum("ik,ik->k", mix, cross))) + 1e-100 if mode else 1.0
        mixing[mode], crosses[mode] = mix / size, cross / size
        if mode:  # the sizes stay with the shared factor
            mixing[0], crosses[0] = mixing[0] * size, crosses[0] * size
    return mixing


def task_intercepts(posterior: Posterior, codes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The posterior mean for tasks (T, N), averaged over the reference inputs, in the units of y."""
    average, (origin, scale) = posterior.values(reference).mean(axis=0), posterior.units.at(codes)
    keys = np.column_stack([codes, np.full((len(codes), 2), -1)])
    means = [
        np.einsum("bdk,dk->b", posterior.loading(block, False).mean, average) / posterior.n_draws
        + posterior.offset(block).mean.mean(axis=1)
        for block in np.array_split(keys, 1 + len(keys) // 2000)
    ]
    return origin + scale * np.concatenate(means)


def summarise(
    posterior: Posterior, rows: Observations, codes: np.ndarray, counts: np.ndarray, linear: bool
) -> tuple[CPFunction, Alignment]:
    """The summary for training rows whose tasks (T, N) have these numbers of rows."""
    reference = rows.typical_inputs()
    alignment = Alignment.of(posterior, reference)
    codes, counts = codes[counts > 0], counts[counts > 0].astype(float)
    function = CPFunction(
        scaling=Scaling.identity(reference.shape[1]),
        basis=posterior.basis,
        shared=alignment.shared_draws(posterior).mean(axis=0),
        centre=np.zeros(alignment.shared.shape[2]),
        factors=tuple(draws.mean(axis=0) for draws in alignment.factor_draws(posterior)),
        intercepts=Intercepts.fit(codes, rows.shape, task_intercepts(posterior, codes, reference), counts),
        reference=reference,
        target_spread=_typical_scale(posterior),
    )
    if linear:  # the features themselves are the basis, so that the weights read in the user's units
        warp, size = posterior.basis.warp, reference.shape[1]
        scaling = Scaling(warp.centre, warp.multiplier * warp.gain)
        scaling = replace(scaling, offset=warp.centre + warp.mean * warp.gain * scaling.spread)
        reference = np.where(np.isnan(reference), scaling.invert(warp.apply(reference)[:, :size]), reference)
        shared = function.shared[:size]
        function = replace(function, scaling=scaling, basis=LinearBasis(), shared=shared, reference=reference)
    return replace(function, centre=function.components(reference).mean(axis=0)), alignment
