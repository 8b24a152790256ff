"""The values that a search may try, and which of them are neighbours."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tlmtl.core.grid import number_tasks
from tlmtl.core.observations import Observations
from tlmtl.kernels import KERNELS
from tlmtl.kernels.scaling import mean_and_variance
from tlmtl.lssvm.problem import default_gamma
from tlmtl.selection.race import Move


class Candidate(NamedTuple):
    """A position on each axis. A kernel that has no gamma stays at position 0 of that axis."""

    kernel: int
    gamma: int
    rank: int
    C: int


@dataclass(frozen=True)
class Range:
    """Ascending values. All that the user gave are tried; a default range is entered at `seeds` and then explored."""

    values: tuple[Any, ...]
    seeds: tuple[int, ...]
    stride: int = 1  # of the first moves; the last ones are single steps
    given: bool = False

    @classmethod
    def of(cls, values: Sequence[Any]) -> Range:
        ascending = tuple(sorted(set(values)))
        return cls(ascending, tuple(range(len(ascending))), given=True)

    @classmethod
    def powers(cls, unit: float, exponents: np.ndarray, seeds: Sequence[float]) -> Range:
        """2^exponents, times the power of two that is nearest to `unit`."""
        values = 2.0 ** (round(math.log2(unit)) + exponents)
        return cls(tuple(values.tolist()), tuple(np.searchsorted(exponents, seeds).tolist()), stride=2)

    def moved(self, position: int, steps: int) -> int:
        return min(max(position + steps, 0), len(self.values) - 1)


DEFAULT_RANKS = Range((1, 2, 3, 4, 5, 6, 8, 10), seeds=(3,))
_OTHER_RANKS = (0, 1, 2, 5)


def default_ranks(rows: Observations) -> Range:
    """As far as there are a few rows for each number in the task factors."""
    values = tuple(rank for rank in DEFAULT_RANKS.values if rank <= max(len(rows) / (3 * sum(rows.shape)), 2))
    return Range(values, (min(DEFAULT_RANKS.seeds[0], len(values) - 1),))


def default_gammas(rows: Observations, scale: bool, inputs_recur: bool = False) -> Range:
    """Powers of two around 1 over the features' total variance.

    If held-out inputs also occur in training, the error has a second minimum, at a very narrow kernel.
    """
    seeds = (-3, 0, 2, 7) if inputs_recur else (-3, 0, 2)
    return Range.powers(default_gamma(rows, scale), np.arange(-15, 11), seeds)


def default_costs(rows: Observations, scale: bool, linear: bool) -> Range:
    """Values of C in steps of √2, around the one that acts as 1 does on standardised, unweighted data.

    With y in units s and φ in units a, the errors grow as s² and the balanced penalty as (s/a)^(2/(N+1)).
    """
    task = number_tasks(rows.codes, rows.shape)[1]
    unit = len(np.unique(task * len(rows.inputs) + rows.record)) / rows.weight.sum()
    if not scale:
        target = float(mean_and_variance(rows.y[:, None], rows.weight)[1][0]) or 1.0
        features = float(mean_and_variance(rows.inputs, rows.record_weight)[1].mean()) if linear else 1.0
        unit *= (target / (features or 1.0)) ** (1 / (len(rows.shape) + 1)) / target
    return Range.powers(unit, np.arange(-10, 18.5, 0.5), seeds=range(-3, 18, 2))


@dataclass(frozen=True)
class Ranges:
    kernels: tuple[Any, ...]
    gamma: Range
    rank: Range
    C: Range

    def has_gamma(self, kernel: int) -> bool:
        return isinstance(self.kernels[kernel], str) and self.kernels[kernel] in KERNELS

    def parameters(self, candidate: Candidate) -> dict[str, Any]:
        """The candidate as arguments of `TensorLSSVR`."""
        return {
            "rank": self.rank.values[candidate.rank],
            "C": self.C.values[candidate.C],
            "kernel": self.kernels[candidate.kernel],
            "gamma": self.gamma.values[candidate.gamma] if self.has_gamma(candidate.kernel) else None,
        }

    def seeds(self, kernel: int) -> list[Candidate]:
        gammas = self.gamma.seeds if self.has_gamma(kernel) else (0,)
        return [Candidate(kernel, *rest) for rest in itertools.product(gammas, self.rank.seeds, self.C.seeds)]

    def other_ranks(self, near: Candidate) -> list[Candidate]:
        """Seeds for more of the default ranks, at a candidate's gamma and from its C upwards."""
        costs = [C for C in self.C.seeds if self.C.given or near.C - self.C.stride <= C]
        ranks = [] if self.rank.given else [rank for rank in _OTHER_RANKS if rank < len(self.rank.values)]
        return [near._replace(rank=rank, C=C) for rank in ranks for C in costs]

    def moves(self, coarse: bool) -> list[Move]:
        """Steps along (gamma, rank, C). A smoother kernel wants a larger C, so those two also move together."""
        gamma, C = (self.gamma.stride, self.C.stride) if coarse else (1, 1)
        forward: list[Move] = [(0, 0, C), (0, 1, 0), (gamma, 0, 0), (gamma, 0, -C)]
        return forward + [(-gamma, -rank, -C) for gamma, rank, C in forward]

    def moved(self, candidate: Candidate, move: Move) -> Candidate:
        kernel, gamma, rank, C = candidate
        gamma = self.gamma.moved(gamma, move[0]) if self.has_gamma(kernel) else gamma
        return Candidate(kernel, gamma, self.rank.moved(rank, move[1]), self.C.moved(C, move[2]))

    def edges(self, candidate: Candidate) -> dict[str, str]:
        """The parameters at the "lowest" or "highest" of several values.

        Nothing lies below rank 1, nor below the default ranges, which end in a linear kernel and in weights of zero.
        """
        found = {}
        for name in ("rank", "C", "gamma") if self.has_gamma(candidate.kernel) else ("rank", "C"):
            axis, position = getattr(self, name), getattr(candidate, name)
            is_cut_short = name == "rank" and not axis.given and axis.values != DEFAULT_RANKS.values
            if 0 < position == len(axis.values) - 1 and not is_cut_short:
                found[name] = "highest"
            elif axis.given and position == 0 < len(axis.values) - 1 and (name, axis.values[0]) != ("rank", 1):
                found[name] = "lowest"
        return found
