"""A fitted model as NumPy arrays: f_t(x) = u_tᵀ z(x) + b_t, in the units of y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import tensorly as tl

from tlmtl import backend
from tlmtl.core.intercepts import Intercepts
from tlmtl.core.table import gathered_table
from tlmtl.core.unseen import with_average
from tlmtl.kernels import Basis, Scaling, row_blocks


@dataclass(frozen=True)
class CPFunction:
    """z(x) = sharedᵀ basis(scaled x) − centre holds the K component functions, which average 0 in training.

    Centring them makes b_t the prediction for an average input, which carries over to new combinations of labels.
    """

    scaling: Scaling
    basis: Basis
    shared: np.ndarray  # (p, K)
    centre: np.ndarray  # (K,)
    factors: tuple[np.ndarray, ...]  # N of (Tₙ, K)
    intercepts: Intercepts
    reference: np.ndarray  # (s, d) typical training inputs in the user's units, for reading the model without its data
    target_spread: float  # the unit that y had in the solve, which the penalty depends on
    label_units: tuple[np.ndarray, ...] | None = None  # N of (Tₙ,) that multiplied it. The factors include them

    @property
    def rank(self) -> int:
        return int(self.shared.shape[1])

    def components(self, inputs: np.ndarray) -> np.ndarray:
        """z(x) for inputs (n, d) in the user's units, (n, K). Runs on the active backend, in blocks."""
        values, shared = np.empty((len(inputs), self.rank)), backend.tensor(self.shared)
        with backend.threads_for(len(inputs) * len(self.shared)):
            for block in row_blocks(len(inputs), len(self.shared)):
                values[block] = tl.to_numpy(self.basis.evaluate(self.scaling.apply(inputs[block])) @ shared)
        if not np.isfinite(values).all():
            raise ValueError("Some features are so large that the prediction overflows. Check their units.")
        return values - self.centre

    def table(self, codes: np.ndarray) -> np.ndarray:
        """u_t for tasks (b, N), as (b, K). Code −1 stands for the average over that dimension's labels."""
        return np.asarray(gathered_table([with_average(U) for U in self.factors], codes.T))

    def predict(self, components: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """f_t(x) for matching rows of z(x) (b, K) and task codes (b, N)."""
        return np.einsum("bk,bk->b", components, self.table(codes)) + self.intercepts.at(codes)
