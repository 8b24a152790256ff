"""A control variate that takes most of the Monte Carlo error out of the labels' and tasks' mean levels.

The score of the intercepts' conditional has a posterior mean of zero. Its mean over the kept draws, times the inverse
of that conditional's precision, is how far those draws lie from the conditional means, so they are all moved by it.
This is Rao-Blackwellisation, in the form of Mira, Solgi and Imparato (2013), and it leaves the draws' scatter as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg

from tlmtl.bayes import priors
from tlmtl.bayes.state import State
from tlmtl.core.grid import membership


class Score(NamedTuple):
    """Of one draw. The coefficients are the level, and then each intercept's values."""

    by_task: np.ndarray  # (T,) the rows' weighted residuals
    precision: np.ndarray  # (T,)
    prior: np.ndarray  # each coefficient's prior precision
    values: np.ndarray

    @classmethod
    def of(cls, state: State) -> Score:
        tasks, terms = state.design.tasks, state.intercepts
        values = np.concatenate([[state.level], *(term.values[:, 0] for term in terms)])
        scales = (term.scale.at_keys(len(term.values))[:, 0] for term in terms)
        prior = np.concatenate([[priors.LEVEL], *scales]) ** -2
        return cls(tasks.sum(state.precision * state.residual), tasks.sum(state.precision), prior, values)


def shifts(state: State, scores: Sequence[Score]) -> list[np.ndarray]:
    """Of the level (1,), and of each intercept (J,), for the draws that had these scores."""
    design = state.design
    partitions = [design.by(()), *(term.partition for term in state.intercepts)]
    members = scipy.sparse.vstack([membership(one.index[design.tasks.first], len(one)) for one in partitions], "csr")
    by_task, precision, prior, _ = map(sum, zip(*scores, strict=True))
    score = members @ by_task - sum(one.prior * one.values for one in scores)
    matrix = (members * precision) @ members.T + scipy.sparse.diags_array(prior)
    root = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
    found = root @ cg(root @ matrix @ root, root @ score, rtol=1e-10, maxiter=300)[0]
    return np.split(found, np.cumsum(list(map(len, partitions)))[:-1])
