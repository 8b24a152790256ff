"""The noise that missing features add, as a share of the noise variance for each feature (d,)."""

from __future__ import annotations

import numpy as np
import scipy.optimize

from tlmtl.bayes.chain import Chain


def measured_hole_noise(chain: Chain) -> np.ndarray:
    """Regress the squared errors on which features are missing."""
    design, holes = chain.design, np.isnan(chain.design.inputs)
    noise = np.zeros(holes.shape[1])
    if len(flagged := np.flatnonzero(holes.any(axis=0))):
        squares = np.bincount(design.record, chain.errors**2 * chain.noise.precision[design.task] * design.weight)
        terms = np.column_stack([holes[:, flagged], np.ones(len(holes))])
        parts = scipy.optimize.nnls(terms, squares / np.bincount(design.record))[0]
        noise[flagged] = parts[:-1] / max(parts[-1], 0.02 * parts.sum(), 1e-300)
    return noise


def all_hole_noise(chain: Chain, measured: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A feature that was never missing in training takes its share of the signal with it."""
    design = chain.design
    strength = chain.noise.precision * (chain.table**2 @ chain.values.var(axis=0))
    guess = shares[: len(measured)] * np.average(strength, weights=design.task_rows)
    return np.where(np.isnan(design.inputs).any(axis=0), measured, guess)
