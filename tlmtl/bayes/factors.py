"""The conditionals of the task factors Uⁿ, whose rows have the prior N(μⁿ, diag σⁿ²)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlmtl.bayes.design import Design, segment_grams, stacked_product
from tlmtl.bayes.variates import SMALLEST_SPREAD, gaussian, spread_of
from tlmtl.core.grid import membership


class Factor(NamedTuple):
    """One dimension's factor. A priori μ ~ N(0, 1) and σ ~ half-N(0, 1)."""

    rows: np.ndarray  # (Tₙ, K)
    mean: np.ndarray  # μ, (K,)
    spread: np.ndarray  # σ, (K,)

    @classmethod
    def fresh(cls, rng: np.random.Generator, size: int, rank: int) -> Factor:
        mean, spread = np.full(rank, 0.5), np.full(rank, 0.7)
        return cls(mean + spread * rng.standard_normal((size, rank)), mean, spread)


class LabelSums:
    """Each label's regression of y on z = v_record ⊙ (the task's other factors)."""

    def __init__(self, design: Design, latent: np.ndarray, precision: np.ndarray, weighted_y: np.ndarray) -> None:
        self.design = design
        self._pulls = design.by_record(weighted_y).T @ latent
        if design.few_tasks:
            self._grams = stacked_product(design.pattern_weights.T, design.grams(latent)) * precision[:, None, None]
        else:
            self._rows = latent.take(design.record, axis=0) * np.sqrt(design.weight * precision[design.task])[:, None]

    def of(self, factors: Sequence[np.ndarray], mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Σ w τ z zᵀ (Tₙ, K, K) and Σ w τ y z (Tₙ, K)."""
        design, size = self.design, len(factors[mode])
        others, by_label = design.table(factors, without=mode), membership(design.task_codes[:, mode], size)
        if design.few_tasks:
            grams = stacked_product(by_label, self._grams * others[:, :, None] * others[:, None, :])
        else:
            grams = segment_grams(self._rows * others.take(design.task, axis=0), design.codes[:, mode], size)
        return grams, by_label @ (self._pulls * others)


def draw_factor(rng: np.random.Generator, factor: Factor, grams: np.ndarray, pulls: np.ndarray) -> Factor:
    """Draw the rows; then μ and σ, once with the rows' standard scores held and once with the rows held."""
    (size, rank), precision = pulls.shape, factor.spread**-2
    rows = gaussian(rng, grams + np.diag(precision), pulls + factor.mean * precision)

    scores = (rows - factor.mean) / factor.spread
    scaled = grams * scores[:, None, :]
    cross = scaled.sum(axis=0)
    curvature = np.block([[grams.sum(axis=0), cross], [cross.T, np.einsum("ik,ikl->kl", scores, scaled)]])
    pull = np.concatenate([pulls.sum(axis=0), (pulls * scores).sum(axis=0)])
    mean, signed = gaussian(rng, curvature + np.eye(2 * rank), pull).reshape(2, rank)
    rows, spread = mean + scores * signed, np.maximum(np.abs(signed), SMALLEST_SPREAD)

    certainty = size / spread**2 + 1
    mean = rows.sum(axis=0) / spread**2 / certainty + rng.standard_normal(rank) / np.sqrt(certainty)
    return Factor(rows, mean, spread_of(rng, rows - mean, spread, 1.0))
