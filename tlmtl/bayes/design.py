"""The training rows, arranged so that a sweep's sums are sparse products and a few large matrix products."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse

from tlmtl.bayes.tables import combined, fingerprints
from tlmtl.core.grid import membership, number_tasks
from tlmtl.core.observations import Observations
from tlmtl.kernels import row_blocks

_COMMON = 24  # a pattern with this many records gets a matrix product of its own
_ROWS_PER_TASK = 4  # with fewer, sums go row by row instead of task by task


def canonical(rows: Observations) -> Observations:
    """The rows in an order that depends on their values alone, with weights that average 1.

    If rows with the same input, task and group never differ in y, they are copies rather than repeated
    measurements, and become one row with their total weight.
    """
    groups = np.zeros(len(rows), int) if rows.groups is None else rows.groups
    key = combined([fingerprints(rows.inputs)[rows.record], groups, *rows.codes.T])
    order = np.argsort(key)
    key, y = key[order], rows.y[order]
    repeats = key[1:] == key[:-1]
    if (y[1:] != y[:-1])[repeats].any():
        rows = rows.take(np.lexsort((rows.weight, rows.y, key[np.argsort(order)])))
    else:
        first = np.flatnonzero(np.r_[True, ~repeats])
        rows = replace(rows.take(order[first]), weight=np.add.reduceat(rows.weight[order], first))
    return replace(rows, weight=rows.weight / rows.weight.mean())


class Design:
    """m rows of T tasks, sorted by record. A record is a distinct input within one group.

    Records with the same tasks and weights have the same K×K matrices, so those are kept once per *pattern*.
    """

    def __init__(self, rows: Observations) -> None:
        self.shape = rows.shape
        self.task_codes, task = number_tasks(rows.codes, rows.shape)
        record = rows.record if rows.groups is None else numbered(rows.record * (rows.groups.max() + 1) + rows.groups)
        by_record = np.argsort(record, kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(record))[:-1]]
        row_marks = combined([task, rows.weight.view(np.int64)]).view(np.uint64)
        pattern = numbered(np.add.reduceat(row_marks[by_record], starts))
        pattern = np.argsort(np.argsort(-np.bincount(pattern), kind="stable"))[pattern]
        record_order = np.argsort(pattern, kind="stable")
        record = np.argsort(record_order)[record]
        order = np.argsort(record, kind="stable")

        self.record, self.task, self.codes = record[order], task[order], rows.codes[order]
        self.y, self.weight = rows.y[order], rows.weight[order]
        self._starts = np.r_[0, np.cumsum(np.bincount(record))]
        first = order[self._starts[:-1]]
        self.inputs = rows.inputs[rows.record[first]]
        self.marks = fingerprints(self.inputs)
        self.group_labels = None if rows.groups is None else rows.groups[first]
        self.n_records, self.n_tasks = len(first), len(self.task_codes)
        self.task_rows = np.bincount(task, minlength=self.n_tasks)
        self.few_tasks = len(task) >= _ROWS_PER_TASK * self.n_tasks

        self.pattern = pattern[record_order]
        self.pattern_size = np.bincount(self.pattern)
        edges = np.r_[0, np.cumsum(self.pattern_size)]
        self.pattern_weights = self.by_record(self.weight)[edges[:-1]]  # (P, T)
        n_common = np.count_nonzero(self.pattern_size >= _COMMON)
        self.common = [slice(*pair) for pair in pairwise(edges[: n_common + 1])]
        self.rare = slice(edges[n_common], None)

        has_groups = self.group_labels is not None and len(np.unique(self.group_labels)) < 0.9 * self.n_records
        self.repeats = has_groups and self._groups_repeat_targets()
        self.groups = Groups.of(numbered(self.group_labels), self.pattern) if has_groups and not self.repeats else None
        # With one row a record, its effect could not be told from noise.
        self.shares_records = len(task) > 1.1 * self.n_records

    def by_record(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """One value for each row, as a sparse (n, T) matrix."""
        return scipy.sparse.csr_array((values, self.task, self._starts), shape=(self.n_records, self.n_tasks))

    def table(self, factors: Sequence[np.ndarray], without: int | None = None) -> np.ndarray:
        """u_t for each task, (T, K), perhaps leaving out one dimension's factor."""
        parts = [U.take(self.task_codes[:, mode], axis=0) for mode, U in enumerate(factors) if mode != without]
        return np.asarray(math.prod(parts)) if parts else np.ones((self.n_tasks, factors[0].shape[1]))

    def fitted(self, latent: np.ndarray, table: np.ndarray) -> np.ndarray:
        """u_tᵀ v for each row, given v (n, K) and u (T, K)."""
        values = np.empty(len(self.y))
        for block in row_blocks(len(values), 16 * table.shape[1]):
            left, right = latent.take(self.record[block], axis=0), table.take(self.task[block], axis=0)
            values[block] = np.einsum("ik,ik->i", left, right)
        return values

    def _groups_repeat_targets(self) -> bool:
        """Whether a task has several rows in a group, and their targets barely differ."""

        def variance_within(part: np.ndarray) -> float:
            return float(np.var(self.y - (np.bincount(part, self.y) / np.maximum(np.bincount(part), 1))[part]))

        run = numbered(numbered(self.group_labels)[self.record] * self.n_tasks + self.task)
        return bool(np.bincount(run)[run].mean() > 1.5 and variance_within(run) < 1e-3 * variance_within(self.task))

    def curvature(self, table: np.ndarray, precision: np.ndarray) -> Blocks:
        """H = Σ w τ_t u_t u_tᵀ over each record's rows."""
        weights, scaled = self.pattern_weights, table * np.sqrt(precision)[:, None]
        if self.few_tasks:
            return Blocks(self, stacked_product(weights, scaled[:, :, None] * scaled[:, None, :]))
        pattern = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
        vectors = scaled[weights.indices] * np.sqrt(weights.data)[:, None]
        return Blocks(self, segment_grams(vectors, pattern, weights.shape[0]))

    def grams(self, latent: np.ndarray) -> np.ndarray:
        """Σ v vᵀ over the records of each pattern, (P, K, K)."""
        grams = segment_grams(latent[self.rare], self.pattern[self.rare], len(self.pattern_size))
        for pattern, records in enumerate(self.common):
            grams[pattern] = latent[records].T @ latent[records]
        return grams


class Blocks:
    """A K×K matrix for each record, stored by pattern."""

    def __init__(self, design: Design, matrices: np.ndarray) -> None:
        self.design, self.matrices = design, matrices
        self._rare = matrices[design.pattern[design.rare]]

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """Each record's matrix times its row of `vectors` (n, K)."""
        result, rare = np.empty(vectors.shape), self.design.rare
        for matrix, records in zip(self.matrices, self.design.common, strict=False):
            np.matmul(vectors[records], matrix.T, out=result[records])
        result[rare] = np.einsum("ikl,il->ik", self._rare, vectors[rare])
        return result

    def mean(self) -> np.ndarray:
        return np.tensordot(self.design.pattern_size, self.matrices, 1) / self.design.n_records

    def between_columns(self, latent: np.ndarray) -> np.ndarray:
        """Σ_i diag(v_i) H_i diag(v_i): the curvature for multipliers of the columns of v (n, K)."""
        return np.einsum("pkl,pkl->kl", self.matrices, self.design.grams(latent))


@dataclass(frozen=True)
class Groups:
    """Which of G groups each record is in. A *share* is the records of one pattern within one group."""

    of_record: np.ndarray  # (n,)
    sum_records: scipy.sparse.sparray  # (G, n)
    pattern_counts: scipy.sparse.sparray  # (G, P)
    share_pattern: np.ndarray  # (S,)
    share_records: scipy.sparse.sparray  # (S, n)
    sum_shares: scipy.sparse.sparray  # (G, S)

    @classmethod
    def of(cls, group: np.ndarray, pattern: np.ndarray) -> Groups:
        n_groups, n_patterns = group.max() + 1, pattern.max() + 1
        shares, share = np.unique(group * n_patterns + pattern, return_inverse=True)
        counts = scipy.sparse.csr_array((np.ones(len(group)), (group, pattern)))
        by_share, by_group = membership(share, len(shares)), membership(shares // n_patterns, n_groups)
        return cls(group, membership(group, n_groups), counts, shares % n_patterns, by_share, by_group)

    def __len__(self) -> int:
        return int(self.sum_records.shape[0])


def numbered(keys: np.ndarray | None) -> np.ndarray:
    """Each key's position among the sorted distinct keys."""
    return np.unique(np.asarray(keys), return_inverse=True)[1]


def stacked_product(matrix: scipy.sparse.sparray, stack: np.ndarray) -> np.ndarray:
    """Sums of a stack of matrices (n, K, K), weighted by each row of a sparse (s, n) matrix."""
    return np.asarray(matrix @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])


def segment_grams(vectors: np.ndarray, segment: np.ndarray, n_segments: int) -> np.ndarray:
    """Σ z zᵀ over the rows z (m, K) of each segment, (n_segments, K, K), without forming each z zᵀ."""
    count, rank = vectors.shape
    places = (segment[:, None] * rank + np.arange(rank)).ravel()
    parts = vectors.ravel(), places, np.arange(count + 1) * rank
    spread = scipy.sparse.csc_array(parts, shape=(n_segments * rank, count))
    return np.asarray(spread @ vectors).reshape(n_segments, rank, rank)
