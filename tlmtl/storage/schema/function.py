"""The CP function: the paper's model, or the summary of a posterior."""

from __future__ import annotations

import numpy as np

from tlmtl.core.function import CPFunction
from tlmtl.core.intercepts import Intercepts
from tlmtl.storage.fields import Floats, Integers, Number, Optional, Part, PerMode, Scope
from tlmtl.storage.schema.bases import BASIS, SCALING, count_functions


class TaskCodes(Integers):
    """Along the last dimension, the position of a task's label in each task dimension."""

    def read(self, stored: object, scope: Scope) -> np.ndarray:
        codes = super().read(stored, scope)
        for mode in range(codes.shape[-1]):
            scope.require_within(codes[..., mode], f"label.{mode}")
        return codes


def _check_function(function: CPFunction, scope: Scope) -> None:
    scope.at("basis").agree("basis", count_functions(function.basis, scope))
    scope.require(all((unit > 0).all() for unit in function.label_units or ()), "has a unit that is not positive")


FUNCTION = Part(
    CPFunction,
    scaling=SCALING,
    basis=BASIS,
    shared=Floats("basis", "component"),
    centre=Floats("component"),
    factors=PerMode(Floats("label", "component")),
    intercepts=Part(
        Intercepts,
        level=Number(),
        effects=PerMode(Floats("label")),
        codes=TaskCodes("known_task", "mode"),
        deviations=Floats("known_task"),
    ),
    reference=Floats("sample", "feature"),
    target_scale=Number().of("target_spread"),
    label_units=Optional(PerMode(Floats("label"))),
    check=_check_function,
)
