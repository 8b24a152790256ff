"""The inputs' transforms, and the bases that a model's coefficients multiply."""

from __future__ import annotations

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from tlmtl.kernels import KERNELS, Basis, KernelBasis, LinearBasis, Scaling, TransformerBasis
from tlmtl.kernels.additive import AdditiveBasis, Matern, Ramps
from tlmtl.kernels.time import TimeBasis
from tlmtl.kernels.warp import Warp
from tlmtl.storage.arguments import TRANSFORMER_KINDS
from tlmtl.storage.fields import Floats, Integers, Many, Number, OneOf, Optional, Part, Scope, Value


def count_functions(basis: Basis, scope: Scope) -> int:
    """The number of functions in a basis that has been read."""
    if isinstance(basis, KernelBasis):
        return len(basis.centres)
    if isinstance(basis, AdditiveBasis):
        explicit = basis.warp.size + len(basis.ramps.column) + (len(basis.time.gain) if basis.time else 0)
        return explicit + sum(len(kernel.centres) for kernel in basis.kernels)
    if isinstance(basis, TransformerBasis):
        scope.agree("feature", basis.transformer.n_features_in_)
        if isinstance(basis.transformer, PolynomialFeatures):  # even one row of its output could be huge
            return int(basis.transformer.n_output_features_)
        return int(basis.transformer.transform(np.zeros((1, scope.size("feature")))).shape[1])
    return scope.size("feature")


def _check_warp(warp: Warp, scope: Scope) -> None:
    n_features = scope.size("feature")
    scope.require(np.array_equal(warp.source[:n_features], np.arange(n_features)), "does not start with each feature")
    scope.require(warp.precision.shape in ((0, 0), (n_features, n_features)), "has a precision of the wrong shape")
    scope.agree("warped", warp.size)


def _check_time(time: TimeBasis, scope: Scope) -> None:
    scope.require_within(np.array([time.column]), "feature")
    scope.require(0 in time.trend_knots, "has no knot at its last time")
    scope.agree("time_function", len(time.part_of))


SCALING = Part(Scaling, offset=Floats("feature"), multiplier=Floats("feature"))

_WARP = Part(
    Warp,
    source=Integers("column", within="feature"),
    centre=Floats("column"),
    multiplier=Floats("column"),
    limit=Floats("column"),
    mean=Floats("column"),
    gain=Floats("column"),
    flagged=Integers("flag", within="feature"),
    precision=Floats("given", "imputed"),
    own=("column", "flag", "given", "imputed"),
    check=_check_warp,
)
_MATERN = Part(
    Matern,
    inverse_length_scales=Floats("warped"),
    centres=Floats("centre", "warped"),
    variances=Floats("two"),
    squared_range_ratio=Number().of("ratio"),
    own=("centre",),
)
_TIME = Part(
    TimeBasis,
    column=Value(int),
    end=Number(),
    step=Number(),
    periods=Floats("period"),
    level_knots=Floats("level_knot"),
    trend_knots=Floats("trend_knot"),
    centre=Floats("time_function"),
    gain=Floats("time_function"),
    memory=Number(),
    own=("period", "level_knot", "trend_knot"),
    check=_check_time,
)
ADDITIVE_BASIS = Part(
    AdditiveBasis,
    warp=_WARP,
    ramps=Part(Ramps, column=Integers("ramp", within="warped"), start=Floats("ramp"), width=Floats("ramp")),
    walk_variance=Floats("warped"),
    kernels=Many(_MATERN),
    time=Optional(_TIME),
    own=("warped", "ramp"),
)

BASIS = OneOf(
    linear_basis=Part(LinearBasis),
    kernel_basis=Part(KernelBasis, kernel=Value(str, *KERNELS), gamma=Number(), centres=Floats("basis", "feature")),
    transformer_basis=Part(TransformerBasis, transformer=Value(tuple(kind.made for kind in TRANSFORMER_KINDS))),
    additive_basis=ADDITIVE_BASIS,
)
