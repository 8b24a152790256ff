"""Sweeps with momentum, none of which is accepted unless it raises the objective."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from tlmtl.inference.state import State

_DAMPING = 1.0, 0.3, 0.03  # shares of the step, which are tried in turn


def ascent(state: State, on_sweep: Callable[[], object]) -> Iterator[float]:
    """The objective after each accepted sweep, when the state is that sweep's. It ends once no step leads uphill.

    Momentum grows as in Nesterov's method, and starts again after a step that failed.
    """
    slots, snapshot = state.slots(), state.snapshot

    def attempt(arrays: list[np.ndarray]) -> float:
        state.restore(arrays)
        on_sweep()
        with np.errstate(all="ignore"):  # a step too far gives NaN, and is not accepted
            return state.sweep()

    best, streak, last = attempt(snapshot()), 0, snapshot()
    if not np.isfinite(best):
        raise FloatingPointError("The fit overflowed. Check y, sample_weight and the exposure for extreme values.")
    while True:
        yield best
        accepted = snapshot()
        state.update_variances()
        stepped, momentum = snapshot(), streak / (streak + 3)
        ahead = [
            new + is_free * momentum * (new - old) for new, old, (*_, is_free) in zip(stepped, last, slots, strict=True)
        ]
        last, streak = stepped, streak + 1
        if momentum and (found := attempt(ahead)) >= best:
            best = found
            continue
        streak = 1
        for share in _DAMPING:
            if (
                found := attempt([old + share * (new - old) for new, old in zip(stepped, accepted, strict=True)])
            ) >= best:
                best = found
                break
        else:
            attempt(accepted)
            return
