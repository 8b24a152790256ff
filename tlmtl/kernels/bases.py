"""The functions of x that the rows of a fitted shared factor multiply."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.kernels.functions import Kernel, kernel_matrix

_BLOCK_ELEMENTS = 1 << 20


class Basis(Protocol):
    def evaluate(self, inputs: np.ndarray) -> Tensor:
        """Each of p functions at scaled inputs (n, d), as an (n, p) tensor."""


@dataclass(frozen=True)
class LinearBasis:
    """The features themselves."""

    def evaluate(self, inputs: np.ndarray) -> Tensor:
        return backend.tensor(inputs)


@dataclass(frozen=True)
class KernelBasis:
    """k(x, centre) for each centre."""

    kernel: Kernel
    gamma: float
    centres: np.ndarray  # (p, d), scaled

    def evaluate(self, inputs: np.ndarray) -> Tensor:
        return kernel_matrix(self.kernel, inputs, self.centres, self.gamma)


@dataclass(frozen=True)
class TransformerBasis:
    """The outputs of a fitted scikit-learn transformer."""

    transformer: Any

    def transform(self, inputs: np.ndarray) -> np.ndarray:
        values = self.transformer.transform(inputs.copy())  # some transformers write to their input
        values = np.asarray(values.toarray() if scipy.sparse.issparse(values) else values, dtype=np.float64)
        if not np.isfinite(values).all():
            raise ValueError("The transformer given as `kernel` returned NaN or infinite values. Check its domain.")
        return values

    def evaluate(self, inputs: np.ndarray) -> Tensor:
        return backend.tensor(self.transform(inputs))


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks small enough that a (block, width) matrix stays in the cache."""
    step = max(_BLOCK_ELEMENTS // max(width, 1), 64)
    return (slice(start, start + step) for start in range(0, n_rows, step))
