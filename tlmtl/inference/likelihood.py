"""The likelihood that a family of distributions gives some rows."""

from __future__ import annotations

from tlmtl.likelihoods import Categorical, Family, Likelihood, LinkFamily, Normal, Quadrature, Softmax
from tlmtl.model.design import Design
from tlmtl.posterior.tables import GROUP, RECORD


def likelihood_of(family: Family, design: Design, ties: float | None = None) -> Likelihood:
    rows = design.rows
    if isinstance(family, Categorical):  # the class is the last dimension
        return Softmax(design.by((RECORD, GROUP, *design.modes[:-1])), rows.codes[:, -1], rows.y, rows.weight)
    if isinstance(family, LinkFamily):
        return Quadrature(family, rows.y, rows.weight, design.count, rows.offset)
    return Normal(rows.y, design.count, ties)
