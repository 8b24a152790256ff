"""Loops that Numba compiles to machine code, for work that would take NumPy many calls or many passes.

A loop is compiled at its first call and kept on disk. Compiling is slow, so loops hold scalar arithmetic alone: their
callers make the arrays and draw the random numbers. A loop cannot call another.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`: a chain amplifies rounding, which would then depend on the processor.
# The code on disk does not notice a change here: delete its .nbi and .nbc files.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_CACHE_FAULTS = RuntimeError, OSError, EOFError, UnpicklingError  # no folder, a full disk, and files cut short


def native(loop: Function) -> Function:
    """Compile a function of NumPy arrays and numbers. It checks no index."""
    is_kept = True

    @functools.cache
    def compiled(cache: bool) -> Callable[..., Any]:
        import numba  # slow to import, and the paper's model never needs it

        return cast(Callable[..., Any], numba.njit(loop, cache=cache, **_OPTIONS))

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        nonlocal is_kept
        try:
            return compiled(is_kept)(*arguments)
        except _CACHE_FAULTS:  # they all come before the loop has run
            is_kept = False
            return compiled(is_kept)(*arguments)

    return cast(Function, call)
