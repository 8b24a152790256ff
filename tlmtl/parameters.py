"""Checks of the estimators' parameters. Each error names the parameter, what it got, and what it takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from tlmtl.kernels import KERNELS, is_transformer

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def learns_rank(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For what sets the arguments of a model that has `max_rank` in place of `rank`."""

    @wraps(method)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "rank" in kwargs:
            raise TypeError(
                f"{type(args[0]).__name__} learns its rank, so it takes no `rank`. "
                f"To limit it, pass max_rank={kwargs['rank']!r}."
            )
        return method(*args, **kwargs)

    return checked


def refuse(name: str, value: Any, wanted: str) -> ValueError:
    return ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise refuse(name, value, f"a whole number, at least {least}")
    if int(value) > most:
        raise refuse(name, value, f"at most {most:,}")


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or float(value) < 0 or (value == 0 and not or_zero):
        raise refuse(name, value, "a finite number, " + ("zero or more" if or_zero else "above zero"))


def check_level(level: Any) -> None:
    if not is_probability(level):
        raise refuse("level", level, "a probability between 0 and 1, such as 0.9")


def is_probability(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise refuse(name, value, "one of " + ", ".join(map(repr, options)))


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, value, "True or False")


def check_kernel(kernel: Any, gamma: Any = None, n_landmarks: Any = None) -> None:
    names = ("linear", *KERNELS)
    is_named = isinstance(kernel, str) and kernel in names
    if isinstance(kernel, type) or not (is_named or callable(kernel) or is_transformer(kernel)):
        raise refuse("kernel", kernel, f"one of {names}, a function k(X, Z), or a scikit-learn transformer instance")
    if gamma is not None:
        check_positive("gamma", gamma)
    if isinstance(n_landmarks, str):
        if n_landmarks != "auto":
            raise refuse("n_landmarks", n_landmarks, "'auto', None or a whole number")
    elif n_landmarks is not None:
        check_count("n_landmarks", n_landmarks)


def generator(random_state: Any) -> np.random.Generator:
    """A Generator from any kind of seed. None follows `np.random.seed`, as in scikit-learn."""
    if isinstance(random_state, np.random.Generator | Integral) and not isinstance(random_state, bool):
        if isinstance(random_state, Integral):
            check_count("random_state", random_state, least=0)
        return np.random.default_rng(random_state)  # type: ignore[arg-type]
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return np.random.default_rng((random_state or np.random).randint(2**31 - 1))
    raise refuse("random_state", random_state, "None, a whole number, a Generator or a RandomState")
