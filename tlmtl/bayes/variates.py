"""Draws from the few distributions that the conditionals come down to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

SMALLEST_SPREAD = 1e-8
_JITTER = 1e-12


def gaussian(rng: np.random.Generator, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """x ~ N(P⁻¹h, P⁻¹), for precisions P (…, K, K) and pulls h (…, K)."""
    precision = precision * (1 + _JITTER * np.eye(pull.shape[-1]))
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pull.shape, 1))
    return np.linalg.solve(precision, pull[..., None] + noise)[..., 0]


def spread_of(
    rng: np.random.Generator, values: np.ndarray, spread: np.ndarray, prior: np.ndarray | float
) -> np.ndarray:
    """Update s (K,), given values (n, K) ~ N(0, s²) and s ~ half-N(0, prior²).

    The proposal is the posterior under the prior 1/s, and Metropolis' rule corrects for the difference.
    """
    proposal = np.sqrt(np.einsum("ik,ik->k", values, values) / rng.chisquare(len(values), len(spread)))
    proposal = np.maximum(proposal, SMALLEST_SPREAD)
    log_ratio = np.log(proposal / spread) - (proposal**2 - spread**2) / (2 * prior**2)
    return np.where(-rng.exponential(size=len(spread)) < log_ratio, proposal, spread)


def rescaling(
    rng: np.random.Generator, curvature: np.ndarray, pull: np.ndarray, spread: np.ndarray, prior: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers c (K,) for the columns of a latent matrix, and its new spreads |c|·s.

    With values/s held fixed, s is a regression coefficient with log likelihood cᵀpull − ½cᵀ curvature c. Where the
    data are weak this moves s far faster than `spread_of` (Yu and Meng's interweaving).
    """
    multiplier = gaussian(rng, curvature + np.diag((spread / prior) ** 2), pull)
    return multiplier, np.maximum(np.abs(multiplier) * spread, SMALLEST_SPREAD)


def cauchy_scales(
    rng: np.random.Generator, spreads: np.ndarray, scale: float, prior: float
) -> tuple[np.ndarray, float]:
    """For s ~ half-Cauchy(scale), written as s ~ half-N(0, a²) with a² ~ scale²/χ²₁: draw a (K,), then the scale.

    The scale's logarithm has a flat prior, so that no signal is as likely as a faint one, which tails off at `prior`.
    It stays above a hundredth of that so that a new component can still grow.
    """
    own = np.sqrt((scale**2 + spreads**2) / rng.chisquare(2, len(spreads)))
    scale = np.sqrt(rng.chisquare(len(spreads)) / (np.sum(own**-2) + prior**-2))
    return own, max(float(scale), prior / 100)


def positive_walk(rng: np.random.Generator, value: float, log_density: Callable[[float], Any]) -> float:
    """A long and a short Metropolis step on log(value). `log_density` is that of the logarithm."""
    current = log_density(value)
    for step in (1.0, 0.2):
        proposal = value * float(np.exp(step * rng.standard_normal()))
        proposed = log_density(proposal)
        if -rng.exponential() < proposed - current:
            value, current = proposal, proposed
    return value
