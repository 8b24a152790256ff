"""A Bayesian model's terms as an analyst's table of variance components."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tlmtl.core.uncertainty import interval
from tlmtl.data import Schema

NOISE = "noise"
_KINDS = {"level": "drifting level", "shock": "one-off shocks"}
_KEYS = {"record": "rows with the same features", "group": "groups"}


def variance_table(model: Any, level: float) -> pd.DataFrame:
    """Each source's `share` of the variance, its bounds and its `sd`, the largest first.

    Files of format 3 have no standard deviations.
    """
    draws = model.posterior_
    shares = pd.DataFrame(draws["share"].to_numpy().reshape(-1, draws.sizes["term"]), columns=draws["term"].to_index())
    shares = shares.T.groupby(lambda term: source_of(term, model._schema)).sum().T
    lower, upper = interval(shares.to_numpy(), level, 0, 1)
    table = pd.DataFrame({"share": shares.mean(), "lower": lower, "upper": upper})
    if "variance" in draws:
        table["sd"] = np.sqrt(shares.mul(draws["variance"].to_numpy().ravel(), axis=0).mean())
    return table.rename_axis("source").sort_values("share", ascending=False, kind="stable")


def source_of(term: str, schema: Schema) -> str:
    """A name in `terms_` in the words of an analysis of variance: "intercept: site × year" is "site × year"."""
    kind, _, keys = term.partition(": ")
    dims = [str(dim) for dim, size in zip(schema.dims, schema.shape, strict=True) if size > 1]
    words = [key if key in map(str, schema.dims) else _KEYS.get(key, key) for key in keys.split(" × ") if key]
    if kind == "components" and not schema.has_features:
        return " × ".join(dims) or kind
    if kind in ("components", "slopes", "own loadings"):
        only_time = schema.clock and len(schema.encoder.columns) == 1
        inputs = "shared movements over time" if only_time else "features"
        return " × ".join([inputs, *words]) if words else inputs
    return " × ".join(words if words and kind in ("intercept", "effect") else [_KINDS.get(kind, kind), *words])
