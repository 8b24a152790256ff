"""CP decompositions of a tensor that is too large to build: a CP tensor of many columns, plus some single fibres.

Every step is decided by the tensor's values, so the order of its rows makes no difference.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from tlmtl.core.table import gathered_table, table_products

_JITTER = 1e-10
_STARTS, _POWER_STEPS = 4, 8  # of each kind, for a new component
_MAX_SWEEPS = 100
_ROUGH, _FINE = 1e-3, 1e-6  # a sweep that changes the error by less than this share is the last


@dataclass(frozen=True)
class SummedTensor:
    """X[i, t] = Σ_w left[i, w] Πₙ factors[n][tₙ, w], plus left[i, columns] · extra[j] where t is codes[j]."""

    left: np.ndarray  # (r, W)
    factors: tuple[np.ndarray, ...]  # N of (Tₙ, W)
    codes: np.ndarray  # (J, N), distinct
    columns: np.ndarray  # (V,)
    extra: np.ndarray  # (J, V)

    def crosses(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """M (W, K), such that left @ M is X contracted with each column of N task factors."""
        crosses = np.asarray(table_products(self.factors, factors))
        crosses[self.columns] += self.extra.T @ gathered_table(factors, self.codes.T)
        return crosses

    def contracted(self, parts: Sequence[np.ndarray], mode: int) -> np.ndarray:
        """X's unfolding times the Khatri-Rao product of all N + 1 `parts` but one."""
        if not mode:
            return np.asarray(self.left @ self.crosses(parts[1:]))
        first, n = self.left.T @ parts[0], mode - 1
        dense = first * table_products(_without(self.factors, n), _without(parts[1:], n))
        single = (self.extra @ first[self.columns]) * gathered_table(parts[1:], self.codes.T, n)
        return np.asarray(self.factors[n] @ dense + self._by_label[n] @ single)

    def solved(self, parts: Sequence[np.ndarray], mode: int, ridge: float = 0.0) -> np.ndarray:
        """One of the N + 1 `parts` by least squares, with the others held. The ridge is relative to each component."""
        return np.asarray(self.contracted(parts, mode) @ _inverse(_without(parts, mode), ridge))

    def mixing(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """M (W, K), such that left @ M is the least-squares first part for these task factors."""
        return np.asarray(self.crosses(factors) @ _inverse(factors, 0.0))

    @cached_property
    def sum_of_squares(self) -> float:
        gram = self.left.T @ self.left
        changed = 2 * gathered_table(self.factors, self.codes.T) @ gram[:, self.columns]
        changed += self.extra @ gram[np.ix_(self.columns, self.columns)]
        return float(np.sum(gram * table_products(self.factors, self.factors)) + np.sum(changed * self.extra))

    @cached_property
    def variation(self) -> float:
        """The sum of squares, about the mean. A first mode of several rows must come centred."""
        if len(self.left) > 1:
            return self.sum_of_squares
        units = [np.full((len(factor), 1), len(factor) ** -0.5) for factor in self.factors]
        return max(self.sum_of_squares - (self.left @ self.crosses(units)).item() ** 2, 1e-10 * self.sum_of_squares)

    @cached_property
    def _by_label(self) -> list[scipy.sparse.csr_array]:
        rows = np.arange(len(self.codes))
        return [
            scipy.sparse.csr_array((np.ones(len(rows)), (labels, rows)), (len(factor), len(rows)))
            for labels, factor in zip(self.codes.T, self.factors, strict=True)
        ]


class Decomposition(NamedTuple):
    parts: list[np.ndarray]  # N + 1 of (·, K). The first has the sizes, and the others unit columns
    lost: float  # the share of the tensor's variation


def decompositions(tensor: SummedTensor) -> Iterator[Decomposition]:
    """Of rank 1, 2, 3, …: each adds the largest component of what the last one leaves, and then refits all."""
    parts = [np.zeros((len(factor), 0)) for factor in (tensor.left, *tensor.factors)]
    while True:
        parts = [np.c_[part, new] for part, new in zip(parts, _largest_left(tensor, parts), strict=True)]
        yield (found := improved(tensor, parts, _ROUGH))
        parts = found.parts


def improved(tensor: SummedTensor, parts: Sequence[np.ndarray], tolerance: float = _FINE) -> Decomposition:
    """By alternating least squares, with a ridge that keeps components from growing while they cancel each other.

    The ridge is the share of the tensor that is not fitted, so an exact decomposition has none.
    """
    parts, error = list(parts), np.inf
    for sweep in range(_MAX_SWEEPS + 1):
        contracted, before = tensor.contracted(parts, 0), error
        parts[0] = contracted @ _inverse(parts[1:], 0.0)
        error = tensor.sum_of_squares - np.sum(
            parts[0] * (2 * contracted - parts[0] @ table_products(*[parts[1:]] * 2))
        )
        if abs(before - error) <= tolerance * (error + tolerance * tensor.variation) or sweep == _MAX_SWEEPS:
            break
        ridge = max(error, 0) / (tensor.sum_of_squares + 1e-300)
        parts[0] = contracted @ _inverse(parts[1:], ridge)
        for mode in range(1, len(parts)):
            parts[mode], sizes = _unit(tensor.solved(parts, mode, ridge))
            parts[0] = parts[0] * sizes
    order = np.argsort(-_unit(parts[0])[1], kind="stable")
    return Decomposition([part[:, order] for part in parts], float(max(error, 0) / (tensor.variation or 1.0)))


def _largest_left(tensor: SummedTensor, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """By the power method, from the tensor's own columns and fibres that the `parts` fit worst."""
    (first, *factors), codes = parts, tensor.codes
    rest = replace(
        tensor,
        left=np.c_[tensor.left, -first],
        factors=tuple(np.c_[pair] for pair in zip(tensor.factors, factors, strict=True)),
    )

    def strongest(fibres: np.ndarray) -> np.ndarray:
        return np.argsort(-np.einsum("ik,ik->k", fibres, fibres), kind="stable")[:_STARTS]

    units = [_unit(factor)[0] for factor in tensor.factors]
    columns = strongest(rest.left @ rest.crosses(units))
    table = gathered_table(rest.factors, codes.T)
    table[:, tensor.columns] += tensor.extra
    tasks = codes[strongest(rest.left @ table.T)]
    found = [first] + [
        np.c_[unit[:, columns], np.arange(len(unit))[:, None] == labels]
        for unit, labels in zip(units, tasks.T, strict=True)
    ]
    for mode in [*range(len(found))] * _POWER_STEPS:
        found[mode] = _unit(rest.contracted(found, mode))[0]
    found[0] = rest.contracted(found, 0)
    best = strongest(found[0])[0]
    return [part[:, best] for part in found]


def _inverse(others: Sequence[np.ndarray], ridge: float) -> np.ndarray:
    gram = table_products(others, others)
    return np.linalg.inv(gram + np.diag((ridge + _JITTER) * gram.diagonal() + 1e-200))


def _unit(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.sqrt(np.einsum("ik,ik->k", factor, factor))
    return factor / (sizes + 1e-150), sizes


def _without(parts: Sequence[np.ndarray], mode: int) -> list[np.ndarray]:
    return [*parts[:mode], *parts[mode + 1 :]]
