"""A control variate that takes most of the Monte Carlo error out of the labels' and tasks' mean levels.

The score of the intercepts' conditional has a posterior mean of zero. Its mean over the kept draws, times the inverse
of that conditional's precision, is how far those draws lie from the conditional means, so they are all moved by it.
This is Rao-Blackwellisation, in the form of Mira, Solgi and Imparato (2013), and it leaves the draws' scatter as it is.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg

from tlmtl.bayes import priors
from tlmtl.bayes.state import State, Times
from tlmtl.core.grid import membership


class InterceptScores:
    """Sums over the draws that it is shown. The coefficients are the level, and then each of `terms`' values."""

    def __init__(self, state: State) -> None:
        design, self.terms = state.design, [term for term in state.own if term.times is Times.ONE]
        partitions = [design.by(()), *(term.partition for term in self.terms)]
        members = [membership(one.index[design.tasks.first], len(one)) for one in partitions]
        self._members, self._edges = scipy.sparse.vstack(members, "csr"), np.cumsum(list(map(len, partitions)))
        self._score, self._prior = np.zeros((2, self._edges[-1]))
        self._precision = np.zeros(len(design.tasks))

    def add(self, state: State) -> None:
        tasks = state.design.tasks
        values = np.concatenate([[state.level], *(term.values[:, 0] for term in self.terms)])
        scales = (term.scale.at_keys(len(term.values))[:, 0] for term in self.terms)
        prior = np.concatenate([[priors.LEVEL], *scales]) ** -2
        self._score += self._members @ tasks.sum(state.precision * state.residual) - prior * values
        self._precision += tasks.sum(state.precision)
        self._prior += prior

    def shifts(self) -> list[np.ndarray]:
        """Of the level (1,), and of each term (J,)."""
        members = self._members
        matrix = (members * self._precision) @ members.T + scipy.sparse.diags_array(self._prior)
        root = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
        return np.split(
            root @ cg(root @ matrix @ root, root @ self._score, rtol=1e-10, maxiter=300)[0], self._edges[:-1]
        )
