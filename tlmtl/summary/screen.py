"""One screen on a fitted model, as text and as HTML."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from tlmtl.core.uncertainty import interval
from tlmtl.markup import html_table, tag
from tlmtl.summary.diagnostics import disagreement
from tlmtl.summary.findings import LEVEL, LITTLE, Findings
from tlmtl.summary.variance import NOISE
from tlmtl.text import cell_text, label_text, plural, printable, table

Rows = list[list[Any]]
_MAX_SOURCES, _MAX_FEATURES, WIDTH = 7, 5, 100
_INTERVAL = f"{LEVEL:.0%} interval"


class Summary(str):
    """Text that shows itself without quotes, and as tables in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summary_of(model: Any) -> Summary:
    findings = Findings(model)
    title, facts = f"{type(model).__name__} of {findings.target}", _facts(findings)
    tables = [rows for rows in (_sources(findings), _features(findings)) if rows]
    sentences = " ".join([*(findings.found() if findings.has_draws else []), *findings.trust()])
    parts = [
        f"{title}\n{table(facts, '  ')}",
        *(table(rows, "  ") for rows in tables),
        textwrap.fill(sentences, WIDTH),
    ]
    summary = Summary(printable("\n\n".join(parts)))
    lines = [tag("tr", tag("th", name), tag("td", value, style="text-align: left")) for name, value in facts]
    body = tag("p", tag("b", title)), tag("table", *lines), *map(html_table, tables), tag("p", sentences)
    summary.html = str.__str__(tag("div", *body, class_="tex2jax_ignore mathjax_ignore"))  # a $ starts no formula
    return summary


def _facts(findings: Findings) -> Rows:
    model, schema = findings.model, findings.schema
    dims = [
        (dim, size)
        for mode, (dim, size) in enumerate(zip(schema.dims, schema.shape, strict=True))
        if mode != findings.class_mode
    ]
    n_classes = 1 if findings.class_mode is None else schema.shape[-1]
    seen, n_tasks = len(model._function.intercepts.codes) // n_classes, math.prod(size for _, size in dims)
    tasks = " × ".join(f"{label_text(dim)} ({size:,})" for dim, size in dims) if model._row_schema.has_tasks else "one"
    data = [plural(model.n_samples_fit_, "observation")] if hasattr(model, "n_samples_fit_") else []
    data.append(plural(len(schema.encoder.columns), "feature"))
    data += [f"{len(model.classes_)} classes"] if hasattr(model, "classes_") else []
    facts = [
        ["Data", ", ".join(data)],
        ["Tasks", tasks + f", {seen:,} with rows" * (seen < n_tasks)],
        ["Rank", _rank(findings)],
    ]
    if hasattr(model, "posterior_"):
        noise, r_hat = model.posterior_["noise"], disagreement(model.diagnostics_, model.posterior_)
        lower, upper = interval(noise.to_numpy().ravel(), LEVEL, 0)
        starts = f", R-hat {r_hat:.2f} across {plural(noise.sizes['chain'], 'start')}" * (noise.sizes["chain"] > 1)
        stopped = ", stopped by n_sweeps" * (not getattr(model, "converged_", True))
        chance = ", chance included" * (model.link_scale_ != "target")
        bounds = "fixed" if np.isclose(lower, upper, atol=0) else _range(lower, upper)
        facts.append(["Noise", f"typical s.d. {cell_text(float(noise.mean()))} ({bounds}) in {findings.units}{chance}"])
        return [*facts, ["Convergence", plural(model.n_iter_, "sweep") + stopped + starts]]
    is_stopped = model.n_iter_ == getattr(getattr(model, "best_estimator_", model), "max_iter", None)
    facts.append(["Noise", f"training RMSE {cell_text(float(model.history_['rmse'][-1]))}"])
    return [*facts, ["Convergence", plural(model.n_iter_, "sweep") + ", stopped by max_iter" * is_stopped]]


def _rank(findings: Findings) -> str:
    rank = findings.model._function.rank
    if not findings.has_draws:
        return plural(rank, "component")
    if not findings.has_structure:
        return f"{plural(rank, 'component')}, not distinct from noise"
    shown, share = findings.response.stable.rank, findings.components_share
    text = plural(shown, "component") + f" that stand{'s' * (shown == 1)} out, of {rank}" * (shown < rank)
    if findings.schema.has_features and not findings.clear_features:
        return text
    return f"{text}, holding {share:.0%} of {findings.variation}" + ": too little" * (share < LITTLE)


def _sources(findings: Findings) -> Rows:
    if (sources := findings.sources) is None:
        return []
    is_shown = ((sources["share"] >= 0.01) & (np.arange(len(sources)) < _MAX_SOURCES)) | (sources.index == NOISE)
    rows = [
        [name, f"{share:4.0%}", f"{lower:.0%} to {upper:.0%}", *sd]
        for name, share, lower, upper, *sd in sources[is_shown].itertuples()
    ]
    header = ["source of variance", "share", _INTERVAL, *["s.d."] * ("sd" in sources)]
    if not is_shown.all():
        rows.append([f"{(~is_shown).sum()} more", f"{sources['share'][~is_shown].sum():4.0%}", "", ""][: len(header)])
    return [header, *rows]


def _features(findings: Findings) -> Rows:
    if not findings.clear_features:
        return []
    shown = findings.importance[findings.importance["is_clear"]][:_MAX_FEATURES]
    rows = [
        [label_text(name), size, *([_range(*bounds)] if bounds else [])]
        for name, size, *bounds, _ in shown.itertuples()
    ]
    return [["feature", "importance", *[_INTERVAL] * findings.has_draws], *rows]


def _range(lower: float, upper: float) -> str:
    return f"{cell_text(lower)} to {cell_text(upper)}"
