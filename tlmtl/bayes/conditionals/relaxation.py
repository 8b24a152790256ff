"""Over-relaxation (Adler, 1981): a normal draw that lands on the other side of its mean from the last one.

    x′ − μ′ = ρ (x − μ) + √(1 − ρ²) · noise

keeps the conditional for any correlation ρ between −1 and 1. With a negative one, successive draws' errors cancel in
their average, and terms that compete trade their shares faster.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np


def relaxed(
    draw: Callable[[np.ndarray], np.ndarray],
    last: np.ndarray,
    target: np.ndarray,
    correlation: float,
    last_target: np.ndarray | None = None,
) -> np.ndarray:
    """`draw` is a plain one, whose mean is linear in its target.

    Where other unknowns have moved with this one integrated out, `last_target` is the target before they did.
    """
    if not correlation:
        return draw(target)
    spread, last_target = math.sqrt(1 - correlation**2), target if last_target is None else last_target
    drawn = draw((target - correlation * last_target) / spread)
    drawn *= spread
    drawn += correlation * last
    return drawn
