"""Changing all draws of a posterior at once. Each part says in `draw_axes` which arrays go by draw, and where."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from tlmtl.posterior.tables import MomentTable

Part = TypeVar("Part")


def over_draws(alike: Sequence[Part], join: Callable[[Sequence[np.ndarray], int], np.ndarray]) -> Part:
    """The first of some parts that differ only in their draws, with `join` of all their arrays that go by draw."""
    first: Any = alike[0]
    if isinstance(first, tuple):
        return tuple(over_draws(parts, join) for parts in zip(*alike, strict=True))  # type: ignore[return-value]
    if not hasattr(first, "draw_axes"):
        return alike[0]
    each = {
        one.name: [getattr(part, one.name) for part in alike]
        for one in fields(first)
        if one.name not in ("units", "spreads")
    }
    joined = {
        name: join(parts, first.draw_axes[name]) if name in first.draw_axes else over_draws(parts, join)
        for name, parts in each.items()
    }
    if isinstance(first, MomentTable) and len(alike) > 1:
        joined["values"] = np.mean(each["values"], axis=0)
        joined["posterior_variance"] = np.mean(each["posterior_variance"], axis=0) + np.var(each["values"], axis=0)
    return replace(first, **joined)
