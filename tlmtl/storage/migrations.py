"""The manifests of earlier formats, rewritten in the current one. It is plain dicts, but for the labels' units.

Formats 1 and 2 wrote each object as a kind of its own. Format 1 lacks `group_trend` and `own_fits`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tlmtl.kernels.time import DAMPING
from tlmtl.posterior.own_fits import OwnFit, WithOwnFits
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.tables import Table
from tlmtl.storage.codec import Kind, unpack
from tlmtl.storage.kinds import KINDS

Node = dict[str, Any]

_OLD_KINDS = (
    *("TensorLSSVR", "TensorLSSVRCV", "BayesianTensorLSSVR", "schema", "encoder", "encoding", "form", "axis"),
    *("coordinate", "cp_function", "scaling", "linear_basis", "kernel_basis", "transformer_basis", "intercepts"),
    *("posterior", "own_fit", "posterior_table", "alignment", "units", "label_units", "blend_basis", "warp", "ramps"),
    "matern",
)
_KEY_COLUMNS = {-2: "record", -1: "group"}


def from_format_3(dataset: xr.Dataset) -> Node:
    """Its posterior has no further units, and its draws are a Markov chain's."""
    content = unpack(dataset, KINDS)
    if (posterior := content["model"]["posterior"]) and posterior["type"] == "posterior":
        posterior |= {"units": [], "n_starts": 0}
        if (family := posterior["family"])["type"] == "amounts" and dataset.sizes.get("family_parameter") == 3:
            family["type"] = "linked_amounts"
        if family["type"] == "negative_binomial":
            family["centre"] = 0.0
    _add_fields(posterior)
    for model in filter(None, (content["model"], content["model"]["best_estimator"])):
        model["function"]["label_units"] = None
        _add_fields(model["function"])
    return dict(content)


def _add_fields(node: Any) -> None:
    """To every table and every basis of time, wherever it is."""
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list | tuple) else ():
        _add_fields(child)
    if isinstance(node, dict) and "by" in node:
        node["spreads"] = []
    if isinstance(node, dict) and "trend_knots" in node:
        node["memory"] = DAMPING


def with_label_units(units: Node, own_fits: tuple[OwnFit, ...] = (), **parts: Any) -> Posterior:
    """Each old step has an origin and a scale for every label, and last the typical ones, which an unseen label gets.

    The typical ones are taken out of the steps, and become the posterior's own.
    """
    origin, scale, steps = 0.0, 1.0, []
    for step in reversed(units["steps"]):
        shift, stretch = (step["origin"] - step["origin"][-1]) / step["scale"][-1], step["scale"] / step["scale"][-1]
        values = np.c_[(shift + (stretch - 1) * origin) / scale, stretch]
        steps.append(Table.fixed((int(step["mode"]),), np.arange(len(values) - 1)[:, None], values[:-1], values[-1:]))
        origin, scale = step["origin"][-1] + step["scale"][-1] * origin, step["scale"][-1] * scale
    parts |= {"origin": float(origin), "scale": float(scale), "units": tuple(steps[::-1])}
    return WithOwnFits(**parts, own_fits=own_fits) if own_fits else Posterior(**parts)


def from_format_2(dataset: xr.Dataset) -> Node:
    """The content of a file of format 1 or 2, with its arrays in place."""
    content = unpack(dataset, [*KINDS, *(Kind(name, dict, dict, partial(dict, type=name)) for name in _OLD_KINDS)])
    return {"model": _model(content["model"]), "metadata": content["metadata"]}


def _model(old: Node) -> Node:
    attributes = {name: value for name, value in old.items() if name.endswith("_") and name != "best_estimator_"}
    function = old["function"] | {"label_units": None}
    return {
        "estimator": old["type"],
        "parameters": old["parameters"],
        "attributes": attributes,
        "data": _data(old["schema"]),
        "function": function | {"basis": _basis(function["basis"]), "target_scale": function["target_spread"]},
        "posterior": _posterior(old["posterior"]) if "posterior" in old else None,
        "alignment": old["alignment"] | {"inputs": None, "sampling_error": None} if "alignment" in old else None,
        "best_estimator": _model(old["best_estimator_"]) if "best_estimator_" in old else None,
    }


def _data(old: Node) -> Node:
    encoder = old["encoder"] | {
        "encodings": [one | {"calendar": None, "latest": None} for one in old["encoder"]["encodings"]]
    }
    return old | {"clock": None, "encoder": encoder, "form": old["form"] | {"target_attrs": {}, "annotations": []}}


def _basis(old: Node) -> Node:
    if old["type"] != "blend_basis":
        return old
    kernels = [
        one | {"inverse_length_scales": one["stretch"], "squared_range_ratio": one["ratio"]} for one in old["kernels"]
    ]
    return old | {"type": "additive_basis", "kernels": kernels, "time": None}


def _posterior(old: Node, is_own_fit: bool = False) -> Node:
    own_fits = () if is_own_fit else old.get("own_fits", ())
    return {
        "type": "legacy_posterior",
        "basis": _basis(old["basis"]),
        "basis_mean": old["basis_mean"],
        "factors": [_table(one) for one in old["factors"]],
        "terms": _terms(old),
        "likelihood": {
            "type": "normal",
            "variance": old["noise"],
            "multipliers": [_table(one) for one in old["noise_factors"]],
            "missing": old["hole_noise"],
            "trend": None,
        },
        "units": old["units"],
        "own_fits": [one | {"posterior": _posterior(one["posterior"], is_own_fit=True)} for one in own_fits],
    }


def _terms(old: Node) -> list[Node]:
    cp = {"coefficients": old["shared"], "constant": old["constant"], "prior_scale": old["shared_spread"]}
    cp["dropped"] = old["shared"][:, 0, :0]
    latents = [_table_term("latent", one) for one in old["latents"]]
    terms = [{"type": "cp", "name": "cp", **cp, "usual_unexplained": old["usual_unexplained"]}, *latents]

    of_groups = [term["table"]["keys"][:, 0] for term in latents if term["table"]["by"] == ["group"]]
    if (trend := old.get("group_trend")) is not None and of_groups:
        parts = {"groups": of_groups[0], "coefficients": trend[:-1], "constant": trend[-1]}
        terms.append({"type": "group_trend", "name": "group_trend", **parts})

    draws = old["level"][:, None]
    level = {"type": "draws", "by": [], "keys": np.zeros((1, 0), np.int64), "draws": draws[None]}
    level |= {"prior_mean": np.zeros_like(draws), "prior_scale": np.zeros_like(draws), "spreads": []}
    terms.append({"type": "intercept", "name": "level", "table": level})
    return terms + [_table_term("intercept", one) for one in old["offsets"]]


def _table_term(kind: str, old: Node) -> Node:
    table = _table(old)
    return {"type": kind, "name": "_".join([kind, *map(str, table["by"])]), "table": table}


def _table(old: Node) -> Node:
    by = [_KEY_COLUMNS.get(column, column) for column in map(int, old["columns"])]
    table = {"by": by, "keys": old["keys"], "prior_mean": old["prior_mean"], "prior_scale": old["prior_spread"]}
    table["spreads"] = []
    if len(old["variance"]):
        return table | {"type": "moments", "mean": old["values"], "variance": old["variance"]}
    return table | {"type": "draws", "draws": old["values"]}
