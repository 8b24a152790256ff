"""A fitted baseline as NumPy arrays: one weight vector for each task, in the units of y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import tensorly as tl

from tlmtl import backend
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.unseen import task_shares
from tlmtl.kernels import Basis, Scaling, row_blocks


@dataclass(frozen=True)
class TaskFunctions:
    """f_t(x) = (common + own_t)ᵀ [basis(scaled x), 1] + b_t, where own_t is 0 for a task not in `codes`."""

    scaling: Scaling
    basis: Basis
    common: np.ndarray  # (p + 1,)
    own: np.ndarray  # (T, p + 1)
    codes: np.ndarray  # (T, N)
    shape: tuple[int, ...]  # all ones if the tasks were pooled
    intercepts: Intercepts

    def predict(self, inputs: np.ndarray, record: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """f_t(x) at inputs (n, d) in the user's units, for b cells given by `record` (b,) and `codes` (b, N)."""
        shares, slot = self._shares(codes)
        values, order = self.intercept(codes), np.argsort(record, kind="stable")
        with backend.threads_for(len(record) * len(self.common)):
            for block in row_blocks(len(order), len(self.common)):
                cells = order[block]
                records, record_of_cell = np.unique(record[cells], return_inverse=True)
                slots, slot_of_cell = np.unique(slot[cells], return_inverse=True)
                basis = tl.to_numpy(self.basis.evaluate(self.scaling.apply(inputs[records])))
                weights = (self.common + shares[slots] @ self.own)[slot_of_cell]
                values[cells] += np.einsum("bp,bp->b", basis[record_of_cell], weights[:, :-1]) + weights[:, -1]
        if not np.isfinite(values).all():
            raise ValueError("Some features are so large that the prediction overflows. Check their units.")
        return values

    def weights(self, codes: np.ndarray) -> np.ndarray:
        """common + own_t for tasks (b, N), as (b, p + 1)."""
        shares, slot = self._shares(codes)
        return np.asarray(self.common + shares @ self.own)[slot]

    def intercept(self, codes: np.ndarray) -> np.ndarray:
        """b_t for tasks (b, N)."""
        return self.intercepts.at(self._pooled(codes))

    def _pooled(self, codes: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(codes, np.array(self.shape) - 1))

    def _shares(self, codes: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        return task_shares(self.codes, self.shape, self._pooled(codes))
