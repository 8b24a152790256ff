"""The distinct rows of a matrix, found by hashing and then verified."""

from __future__ import annotations

import numpy as np

_CHUNK = 2**15  # values handled at once, so that temporaries stay in cache


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (inputs, record) with ``inputs[record] == matrix``, bit for bit.

    `matrix` is C-ordered float64. The order of `inputs` does not depend on the order of its rows.
    """
    if not matrix.shape[1]:  # without features all rows are one
        return matrix[:1], np.zeros(len(matrix), np.intp)
    bits = matrix.view(np.uint64)
    step = max(1, _CHUNK // matrix.shape[1])
    chunks = [slice(start, start + step) for start in range(0, len(matrix), step)]
    keys = np.empty(len(matrix), np.uint64)
    multipliers = np.asarray(np.random.PCG64(0).random_raw(matrix.shape[1])) | np.uint64(1)
    for chunk in chunks:
        keys[chunk] = _hash(bits[chunk], multipliers)
    inputs, record = _one_row_per_key(bits, keys)

    if len(inputs) < len(matrix):
        shared = [
            record[chunk][differs.any(axis=1)]
            for chunk in chunks
            if (differs := inputs.take(record[chunk], axis=0) != bits[chunk]).any()
        ]
        if shared:  # different rows had one hash: tell those few apart by sorting them
            rows = np.flatnonzero(np.isin(record, np.concatenate(shared)))
            record[rows] = len(inputs) + np.unique(bits[rows], axis=0, return_inverse=True)[1].ravel()
            inputs, record = _one_row_per_key(bits, record)
    return inputs.view(np.float64), record


def _hash(bits: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    # Products carry upwards only, and round numbers differ in their top bits alone: fold those down first.
    folded = bits >> np.uint64(32)
    folded ^= bits
    return np.einsum("ij,j->i", folded, multipliers)


def _one_row_per_key(rows: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, record = np.unique(keys, return_inverse=True)
    example = np.empty(len(distinct), np.intp)
    example[record] = np.arange(len(keys))
    return rows.take(example, axis=0), record
