"""Anderson's extrapolation of the sweeps, which crawl where components are nearly parallel."""

from __future__ import annotations

from collections import deque

import numpy as np

from tlmtl import backend
from tlmtl.core.grid import Factors

_MEMORY = 8  # sweeps
_FAINT = 1e-8  # a direction of the steps, beside the largest, that rounding may have made
_BOLDER, _WARIER = 2.0, 0.3


class Extrapolation:
    """Guesses where the sweeps are heading: the mixture of their last results whose steps best cancel each other."""

    def __init__(self) -> None:
        self._sweeps: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self._reach = 1.0

    def guess(self, before: Factors, after: Factors) -> Factors | None:
        """Given the factors around the latest sweep. The first two sweeps are too few to tell."""
        old, new = (np.concatenate([backend.as_numpy(U).ravel() for U in factors]) for factors in (before, after))
        self._sweeps.append((new, step := new - old))
        if len(self._sweeps) < 3:
            return None
        results, steps = (np.diff(history, axis=0) for history in zip(*self._sweeps, strict=True))
        jump = np.linalg.lstsq(steps.T, -step, rcond=_FAINT)[0] @ results
        point = new + self._reach * np.sign(jump @ step) * jump  # backwards lies the saddle that the sweeps are leaving
        parts = np.split(point, np.cumsum([U.shape[0] * U.shape[1] for U in after])[:-1])
        return tuple(backend.tensor(part.reshape(U.shape)) for part, U in zip(parts, after, strict=True))

    def learn(self, has_helped: bool) -> None:
        self._reach = min(self._reach * (_BOLDER if has_helped else _WARIER), 1)
