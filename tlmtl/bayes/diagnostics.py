"""Measuring convergence, on quantities that do not depend on the components' signs or order.

R-hat and the effective sample size are the rank-normalised, split versions of Vehtari, Gelman, Simpson, Carpenter and
Bürkner (2021).
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from tlmtl.bayes.design import Columns
from tlmtl.bayes.state import State, Term, Walk

MONTE_CARLO_SHARE = 0.015  # of the predictive variance. The estimate errs high on over-relaxed draws
_ENOUGH, _AGREED = 12, 1.1  # the effective sample size and R-hat at which a chain may stop
_PROBES, _SAMPLE = 32, 2000
Name = tuple[str, Columns]  # a kind of term, and what it goes by


class Monitor:
    """Each sweep's noise, mean at a few training rows, and terms' variances."""

    def __init__(self, state: State) -> None:
        self._rows = np.unique(np.linspace(0, len(state.design) - 1, _SAMPLE).astype(int))
        self._probes = np.unique(np.linspace(0, len(state.design) - 1, _PROBES).astype(int))
        self.noise: list[float] = []
        self.means: list[np.ndarray] = []
        self.variances: dict[Name, list[float]] = {}

    def follow(self, state: State) -> None:
        rows, variance = self._rows, state.likelihood.link_variance(state.mean, state.dispersion())
        self.noise.append(float(np.exp(np.log(variance).mean() / 2)))
        self.means.append(state.mean[self._probes])
        self._noise_at_probes = variance[self._probes]
        own = sum(state.part(term, rows) for term in state.own_loadings)
        parts: dict[Name, np.ndarray] = {("components", ()): -own + np.zeros(len(rows))}
        for term in [*state.terms, *state.own_loadings]:
            parts[_name(term)] = parts.get(_name(term), 0) + state.part(term, rows)
        for mode, main in enumerate(_main_effects(state)):
            if ("intercept", (mode,)) in parts:
                parts["intercept", (mode,)] += main[state.design.rows.codes[rows, mode]]
                parts["components", ()] -= main[state.design.rows.codes[rows, mode]]
        for name, part in parts.items():
            self.variances.setdefault(name, []).append(float(part.var()))
        self.variances.setdefault(("noise", ()), []).append(float(variance[rows].mean()))

    def has_enough(self) -> bool:
        """Whether the fitted means have converged, and more draws would take little off a prediction's error."""
        means = np.array(self.means)
        size, variance = effective_size(means[None]), means.var(axis=0)
        added = np.mean(variance / (variance + self._noise_at_probes) / size)
        return added < MONTE_CARLO_SHARE and np.median(size) > _ENOUGH and np.median(r_hat(means[None])) < _AGREED


def _main_effects(state: State) -> list[np.ndarray]:
    """What the components' constants give each label on average. That is an intercept in all but name."""
    means = np.array([factor.rows.mean(axis=0) for factor in state.factors])
    return [
        (factor.rows - means[mode]) @ (np.delete(means, mode, axis=0).prod(axis=0) * state.constant.values[0])
        for mode, factor in enumerate(state.factors)
    ]


def _name(term: Term) -> Name:
    kind = {"constant": "components", "function": "components", "group means": "effect"}.get(term.name, term.name)
    if isinstance(term, Walk):
        return "level", term.columns[1:]
    return kind, () if kind == "components" else term.columns


def r_hat(draws: np.ndarray) -> np.ndarray:
    """For draws (chains, D, …): how much wider all are than each half of a chain. It is near 1 once they agree."""
    within, pooled, _ = _variances(_split_scores(draws))
    return np.sqrt(pooled / within)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The number of independent draws that would give as exact a mean, by Geyer's initial monotone sequence."""
    scores = _split_scores(draws)
    (n_chains, length), (within, pooled, centred) = scores.shape[:2], _variances(scores)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(spectrum, axis=1)[:, : 2 * max((length - 1) // 2, 1)].mean(axis=0) / length
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    even, pairs = correlation[::2], correlation[::2] + correlation[1::2]
    # The sequence ends at the first pair that is not positive, or else at the last. That one gives only its even lag.
    end = np.cumprod(pairs[:-1] > 0, axis=0).sum(axis=0, keepdims=True)
    last = np.take_along_axis(np.where(pairs < 0, np.maximum(even, 0), even), end, axis=0)[0]
    time = 2 * np.minimum.accumulate(np.maximum(pairs[:-1], 0)).sum(axis=0) + last - 1
    return np.asarray(n_chains * length / np.maximum(time, 1 / np.log10(n_chains * length)))


def _split_scores(draws: np.ndarray) -> np.ndarray:
    """Each half of each chain, as normal scores of the ranks among all."""
    length = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :length], draws[:, -length:]])
    ranks = rankdata(halves.reshape(-1, *halves.shape[2:]), axis=0)
    return np.asarray(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape))


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variance within chains, the estimate of the whole variance, and the scores less their chain's mean."""
    length, means = scores.shape[1], scores.mean(axis=1, keepdims=True)
    within = ((scores - means) ** 2).sum(axis=1).mean(axis=0) / max(length - 1, 1) + 1e-12
    return within, within * (length - 1) / length + means[:, 0].var(axis=0, ddof=1) + 1e-300, scores - means
