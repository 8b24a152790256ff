"""Loops that Numba compiles to machine code, for work that would take NumPy many calls or many passes.

A loop is compiled at its first call and kept on disk. Compiling is slow, so loops hold scalar arithmetic alone: their
callers make the arrays and draw the random numbers. A loop cannot call another.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`: a chain amplifies rounding, which would then depend on the processor.
# The code on disk does not notice a change here: delete its .nbi and .nbc files.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def native(loop: Function) -> Function:
    """Compile a function of NumPy arrays and numbers. It checks no index."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        import numba  # slow to import, and the paper's model never needs it

        try:
            return cast(Callable[..., Any], numba.njit(loop, cache=True, **_OPTIONS))
        except RuntimeError:  # there is no folder that may be written to
            return cast(Callable[..., Any], numba.njit(loop, **_OPTIONS))

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return cast(Function, call)
