"""A posterior's draws. A new term is an entry of `_TERM`, and a new likelihood one of `_FAMILY`."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from tlmtl.kernels.cycles import CALENDAR
from tlmtl.likelihoods import Amounts, BetaBinomial, Categorical, Chance, Family, NegativeBinomial, Ordered
from tlmtl.posterior.noise import NoiseTrend, NormalNoise
from tlmtl.posterior.own_fits import OwnFit, WithOwnFits
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.series import SeasonTerm, TimeTerm, UnitTerm, WalkTerm
from tlmtl.posterior.summary import Alignment
from tlmtl.posterior.tables import KEY_NAMES, MomentTable, Table
from tlmtl.posterior.terms import CPTerm, GroupTrend, InterceptTerm, LatentTerm, LoadingTerm, SlopeTerm
from tlmtl.posterior.two_parts import TwoParts
from tlmtl.storage.fields import Field, Floats, Integers, Many, Number, OneOf, Optional, Part, PerMode, Scope, Value
from tlmtl.storage.linked_amounts import LinkedAmounts
from tlmtl.storage.migrations import with_label_units
from tlmtl.storage.schema.bases import ADDITIVE_BASIS, count_functions
from tlmtl.storage.schema.function import TaskCodes


class _KeyColumn(Field):
    """The position of a task dimension, "time", "record" or "group"."""

    def write(self, value: int, scope: Scope) -> int | str:
        return KEY_NAMES.get(value, int(value))

    def read(self, stored: Any, scope: Scope) -> int:
        columns = {name: column for column, name in KEY_NAMES.items()} | {
            mode: mode for mode in range(scope.size("mode"))
        }
        return columns[Value(int | str, *columns).read(stored, scope)]


def _check_table(table: Table, scope: Scope) -> None:
    scope.agree("key_column", len(table.columns))
    for column, codes in zip(table.columns, table.keys.T, strict=True):
        if column >= 0:
            scope.require_within(codes, f"label.{column}")


def _table(width: str, draw: str = "draw", has_spreads: bool = True) -> OneOf:
    common: dict[str, Any] = {
        "by": Many(_KeyColumn()).of("columns"),
        "keys": Integers("key", "key_column"),
        "prior_mean": Floats(draw, width),
        "prior_scale": Floats(draw, width),
        "own": ("key", "key_column"),
        "check": _check_table,
    }
    common |= {"spreads": Many(_table("one", "all_draws", False))} if has_spreads else {}
    moment = Floats("key", "all_draws", width)
    return OneOf(
        draws=Part(Table, **common, draws=Floats("key", draw, width).of("values")),
        moments=Part(MomentTable, **common, mean=moment.of("values"), variance=moment.of("posterior_variance")),
    )


def _check_season(term: SeasonTerm, scope: Scope) -> None:
    scope.require(term.cycle in CALENDAR or (term.cycle.isdecimal() and int(term.cycle) > 0), "has an unknown cycle")


_NAME, _COEFFICIENTS = Value(str), Floats("posterior_basis", "draw", "rank")

_TERM = OneOf(
    cp=Part(
        CPTerm,
        name=_NAME,
        coefficients=_COEFFICIENTS,
        constant=Floats("draw", "rank"),
        prior_scale=Floats("draw", "rank"),
        usual_unexplained=Number(),
        dropped=Floats("posterior_basis", "dropped"),
    ),
    latent=Part(LatentTerm, name=_NAME, table=_table("rank")),
    loading=Part(LoadingTerm, name=_NAME, table=_table("rank"), n_fitted=Value(int)),
    intercept=Part(InterceptTerm, name=_NAME, table=_table("one")),
    slope=Part(
        SlopeTerm, name=_NAME, table=_table("slope"), projection=Floats("posterior_basis", "slope"), own=("slope",)
    ),
    time=Part(
        TimeTerm, name=_NAME, table=_table("slope"), functions=Integers("slope", within="time_function"), own=("slope",)
    ),
    unit=Part(UnitTerm, name=_NAME, table=_table("one")),
    season=Part(SeasonTerm, name=_NAME, table=_table("one"), cycle=Value(str), check=_check_season),
    walk=Part(
        WalkTerm,
        name=_NAME,
        table=_table("horizon"),
        timescale=Floats("draw"),
        task=Integers("point"),
        times=Floats("point"),
        draws=Floats("point", "draw").of("values"),
        own=("point", "horizon"),
    ),
    group_trend=Part(
        GroupTrend,
        name=_NAME,
        groups=Integers("group"),
        coefficients=_COEFFICIENTS,
        constant=Floats("draw", "rank"),
        own=("group",),
    ),
)

_TREND = Floats("noise_variable", "noise_knot")


def _check_trend(trend: NoiseTrend, scope: Scope) -> None:
    scope.agree("feature", len(trend.knots) - 1)


_LIKELIHOOD = OneOf(
    normal=Part(
        NormalNoise,
        variance=Floats("draw").of("level"),
        multipliers=Many(_table("one")),
        missing=Floats("feature"),
        trend=Optional(Part(NoiseTrend, knots=_TREND, heights=_TREND, check=_check_trend)),
    ),
)


_PARAMETERS = Floats("draw", "family_parameter")
_FAMILY = OneOf(
    normal=Part(Family),
    negative_binomial=Part(NegativeBinomial, parameters=_PARAMETERS, centre=Number()),
    amounts=Part(Amounts, parameters=_PARAMETERS),
    chance=Part(Chance, parameters=_PARAMETERS, centre=Number()),
    linked_amounts=Part(LinkedAmounts, parameters=_PARAMETERS, centre=Number()),
    beta_binomial=Part(BetaBinomial, parameters=_PARAMETERS),
    categorical=Part(Categorical, parameters=_PARAMETERS),
    ordered=Part(Ordered, parameters=_PARAMETERS),
)


def _check_posterior(posterior: Posterior, scope: Scope) -> None:
    scope.at("basis").agree("posterior_basis", count_functions(posterior.basis, scope))
    scope.require(sum(isinstance(term, CPTerm) for term in posterior.terms) == 1, "must have one CP term")
    scope.require(posterior.n_starts >= 0 and posterior.n_draws % max(posterior.n_starts, 1) == 0, "has uneven starts")
    for mode, table in enumerate(posterior.factors):
        is_whole = len(np.unique(table.keys)) == len(table.keys) == scope.size(f"label.{mode}")
        scope.require(type(table) is Table and table.columns == (mode,) and is_whole, f"lacks draws of factor {mode}")


_COMMON: dict[str, Any] = {
    "basis": ADDITIVE_BASIS,
    "basis_mean": Floats("posterior_basis"),
    "factors": PerMode(_table("rank")),
    "terms": Many(_TERM),
    "likelihood": _LIKELIHOOD.of("noise"),
    "check": _check_posterior,
}


_POSTERIOR: dict[str, Any] = _COMMON | {
    "origin": Number(),
    "scale": Number(),
    "units": Many(_table("two", "all_draws")),
    "series_units": Many(_table("one")),
    "family": _FAMILY,
    "n_starts": Value(int),
}


class _InnerPosterior(Field):
    """It has a basis and a rank of its own, and is of all labels or of one task."""

    def __init__(self, part: Part, is_of_one_task: bool = True) -> None:
        self.part, self.is_of_one_task = part, is_of_one_task

    def write(self, value: Posterior, scope: Scope) -> Any:
        """Its arrays get no netCDF variables: there may be dozens of posteriors, for which those would be slow."""
        return self.part.write(value, replace(scope.nested(), is_labelled=False))

    def read(self, stored: Any, scope: Scope) -> Any:
        inner, dims = scope.nested(), [f"label.{mode}" for mode in range(scope.size("mode"))]
        sizes = {dim: 1 if self.is_of_one_task else scope.size(dim) for dim in dims}
        for dim, size in (sizes | {dim: scope.size(dim) for dim in ("mode", "feature")}).items():
            inner.agree(dim, size)
        return self.part.read(stored, inner)


def _own_fits(part: Part) -> Many:
    return Many(Part(OwnFit, task=TaskCodes("mode"), share=Number(), posterior=_InnerPosterior(part)))


def _check_step(step: dict[str, Any], scope: Scope) -> None:
    scope.require_within(np.array([step["mode"]]), "mode")
    scope.agree(f"label.{step['mode']}", len(step["origin"]) - 1)


# Formats 1 and 2 gave every label units. Such a posterior is read, and is written as one of the others.
_BY_LABEL = Floats("label_or_typical")
_STEP = Part(
    dict, mode=Value(Integral), origin=_BY_LABEL, scale=_BY_LABEL, own=("label_or_typical",), check=_check_step
)
_LABEL_UNITS: dict[str, Any] = _COMMON | {"units": Part(dict, steps=Many(_STEP))}

POSTERIOR = OneOf(
    posterior=Part(Posterior, **_POSTERIOR),
    two_parts=Part(TwoParts, **_POSTERIOR, chance=_InnerPosterior(Part(Posterior, **_POSTERIOR), False)),
    with_own_fits=Part(WithOwnFits, **_POSTERIOR, own_fits=_own_fits(Part(Posterior, **_POSTERIOR))),
    legacy_posterior=Part(with_label_units, **_LABEL_UNITS, own_fits=_own_fits(Part(with_label_units, **_LABEL_UNITS))),
)


def _check_alignment(alignment: Alignment, scope: Scope) -> None:
    given = {part is None for part in (alignment.shared, alignment.factors, alignment.fidelity)}
    scope.require(len(given) == 1, "has only some of its matrices")
    scope.require(scope.size("basis") <= scope.size("posterior_basis"), "is to a summary in another basis")


ALIGNMENT = Part(
    Alignment,
    shared=Optional(Floats("draw", "rank", "component")),
    factors=Optional(PerMode(Floats("draw", "rank", "component"))),
    fidelity=Optional(Number()),
    inputs=Optional(Floats("sample", "feature")),
    sampling_error=Optional(Floats("posterior_basis")),
    check=_check_alignment,
)
