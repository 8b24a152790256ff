"""The overall rate of a class, which the predictive distribution must take over from the draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tlmtl.bayes.design import Design
from tlmtl.likelihoods import Ordered
from tlmtl.likelihoods.predictive import MixedPredictive
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import Table
from tlmtl.posterior.terms import InterceptTerm

_MOST_ROWS = 1000
_FARTHEST = 50.0  # in log odds


def with_matched_rate(posterior: Posterior, design: Design) -> Posterior:
    """Shift the log odds, so that the training rows lie above the middle cut point as often as in the draws.

    A prediction adds the variance that the draws leave open, and averaging over it makes a rare class more likely.
    """
    rows, parts = design.thinned_rows(_MOST_ROWS), []
    for cells, batch in posterior.batches(rows.inputs, rows.record, rows.codes, rows.groups):
        means = posterior.mean(batch)
        dispersion = posterior.noise.variance(batch, means.mean(axis=1)).mean(axis=1)
        drawn = expit(means / np.sqrt(dispersion)[:, None]).mean(axis=1)
        parts.append([rows.weight[cells], drawn, *posterior.as_normal(batch, means), dispersion])
    weight, drawn, mean, variance, dispersion = np.concatenate(parts, axis=1)

    def excess(shift: float) -> float:
        above = np.exp(MixedPredictive(Ordered(), mean + shift, variance, dispersion).log_density(np.ones(len(mean))))
        return float(weight @ (above - drawn)) + 1e-9 * shift  # which leaves classes that are certain as they are

    reach = _FARTHEST + np.abs(mean).max() + 5 * np.sqrt(variance.max())
    shift = np.full(posterior.n_draws, brentq(excess, -reach, reach, xtol=1e-4))
    return replace(posterior, terms=(*posterior.terms, InterceptTerm("rate", Table.common(shift))))
