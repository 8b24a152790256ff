"""Explicit feature maps φ whose inner products are the kernel, so that ‖L‖² is the paper's penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.backend import Tensor
from tlmtl.kernels.bases import Basis, KernelBasis, TransformerBasis, row_blocks


@dataclass(frozen=True)
class FeatureMap:
    """φ at the n training inputs, computed on demand so that it need not all fit in memory."""

    inputs: np.ndarray  # (n, ·), what `transform` takes
    size: int  # r, the number of features
    transform: Callable[[np.ndarray], Tensor] = backend.tensor
    projection: np.ndarray | None = None  # (p, r): φ = basis @ projection; None where they are the same

    @classmethod
    def through(cls, basis: Basis, projection: np.ndarray | None, inputs: np.ndarray, size: int) -> FeatureMap:
        """φ = basis @ projection, at any inputs."""
        if projection is None:
            return cls(inputs, size, basis.evaluate)
        on_device = backend.tensor(projection)
        return cls(inputs, size, lambda block: basis.evaluate(block) @ on_device, projection)

    def at(self, records: np.ndarray | slice) -> Tensor:
        return self.transform(self.inputs[records])

    def matrix(self) -> Tensor:
        """Φ, (n, r)."""
        blocks = [self.at(block) for block in row_blocks(len(self.inputs), self.size)]
        return blocks[0] if len(blocks) == 1 else tl.concatenate(blocks, axis=0)

    def coefficients(self, shared: np.ndarray) -> np.ndarray:
        """Rewrite L (r, K) as coefficients of the basis, (p, K)."""
        return shared if self.projection is None else self.projection @ shared


def feature_map(basis: Basis, inputs: np.ndarray) -> FeatureMap:
    """The map for a basis: exact where its centres are the inputs, else Nyström's."""
    if isinstance(basis, KernelBasis):
        factor, projection = whitening(tl.to_numpy(basis.evaluate(basis.centres)))
        if basis.centres is inputs:
            return FeatureMap(factor, len(factor), projection=projection)
        return FeatureMap.through(basis, projection, inputs, len(factor))
    values = basis.transform(inputs) if isinstance(basis, TransformerBasis) else inputs
    if values.shape[1] <= len(values):
        return FeatureMap(values, values.shape[1])
    # L lies in the span of the rows, which is the smaller space here.
    span, coordinates = np.linalg.qr(values.T)
    return FeatureMap(np.ascontiguousarray(coordinates.T), len(values), projection=span)


def whitening(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and F⁻ᵀ, where F Fᵀ is the kernel matrix plus the least diagonal that rounding calls for."""
    if not np.isfinite(gram).all():
        raise ValueError("The kernel overflowed. Use scale=True, or a smaller gamma.")
    level = np.abs(gram.diagonal()).max() or 1.0
    for jitter in (1e-12, 1e-10, 1e-8, 1e-6):
        lifted = gram + 1e-40 * level  # or a narrow kernel leads to subnormal numbers, which are ten times as slow
        lifted[np.diag_indices_from(lifted)] += jitter * level
        factor, failed = backend.lapack("dpotrf", lifted, lower=True)
        if not failed:
            return np.ascontiguousarray(factor), backend.lapack("dtrtri", factor, lower=True)[0].T
    raise ValueError("The kernel is not positive semidefinite on these inputs. Use one that is, such as 'rbf'.")
