"""Positive definite tridiagonal matrices, from their diagonal (P,) and the entries beside it (P − 1,)."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from tlmtl import device
from tlmtl.backend import Tensor


class InOrder:
    """Eliminates one point after another, as a processor does best."""

    def __init__(self, diagonal: np.ndarray, beside: np.ndarray) -> None:
        self._diagonal, self._beside = diagonal, beside if len(beside) else np.zeros(1)  # LAPACK wants one anyway
        self._pivots, self._ratios, _ = dpttrf(diagonal, self._beside)
        self.log_determinant = np.log(self._pivots).sum()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For a right side (P, c)."""
        return np.ascontiguousarray(dpttrs(self._pivots, self._ratios, right)[0])

    def inverse_bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse's diagonal, and its entries beside that."""
        backwards = dpttrf(self._diagonal[::-1], self._beside[::-1])[0][::-1]
        diagonal = 1 / (self._pivots + backwards - self._diagonal)
        return diagonal, -self._ratios[: len(diagonal) - 1] * diagonal[1:]


class CyclicReduction:
    """The methods of `InOrder`. It eliminates all odd points at once, which leaves the even ones tridiagonal again."""

    def __init__(self, diagonal: Tensor, beside: Tensor) -> None:
        self._diagonal, self._even = diagonal, None
        if len(diagonal) == 1:
            self.log_determinant = device.library(diagonal).log(diagonal).sum()
            return
        odd, before, after = diagonal[1::2], beside[::2], beside[1::2]
        self._before, self._after, n = before / odd, after / odd[: len(after)], len(after)
        even = 1 * diagonal[::2]
        even[: len(odd)] -= self._before * before
        even[1:] -= self._after * after
        self._even = CyclicReduction(even, -self._before[:n] * after)
        self.log_determinant = device.library(odd).log(odd).sum() + self._even.log_determinant

    def solve(self, right: Tensor) -> Tensor:
        found = right / self._diagonal[:, None]
        if self._even:
            before, after, odd, even = self._before[:, None], self._after[:, None], right[1::2], 1 * right[::2]
            even[: len(odd)] -= before * odd
            even[1:] -= after * odd[: len(after)]
            found[::2] = even = self._even.solve(even)
            found[1::2] -= before * even[: len(odd)]
            found[1:-1:2] -= after * even[1:]
        return found

    def inverse_bands(self) -> tuple[Tensor, Tensor]:
        diagonal, beside = 1 / self._diagonal, 0 * self._diagonal[1:]
        if self._even:
            (even, between), before, after = self._even.inverse_bands(), self._before, self._after
            beside[::2] = -before * even[: len(before)]
            beside[:-1:2] -= after * between
            beside[1::2] = -before[: len(after)] * between - after * even[1:]
            diagonal[::2] = even
            diagonal[1::2] -= before * beside[::2]
            diagonal[1:-1:2] -= after * beside[1::2]
        return diagonal, beside


def tridiagonal(diagonal: Tensor, beside: Tensor) -> InOrder | CyclicReduction:
    return (InOrder if isinstance(diagonal, np.ndarray) else CyclicReduction)(diagonal, beside)
