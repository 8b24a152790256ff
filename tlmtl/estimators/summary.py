"""One screen on a fitted model, as text and as HTML."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from tlmtl.estimators.convergence import disagreement
from tlmtl.estimators.findings import LEVEL, LITTLE, Findings
from tlmtl.markup import html_table, tag
from tlmtl.text import cell_text, label_text, plural, printable, table

Rows = list[list[Any]]
_MOST_TERMS, _MOST_FEATURES, WIDTH = 7, 5, 100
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
    tables = [rows for rows in (_terms(findings), _features(findings)) if rows]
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
    rank = plural(model._function.rank, "component")
    if findings.has_draws and not findings.has_structure:
        rank += ", not distinct from noise"
    elif findings.has_draws and findings.clear_features:
        rank += f", holding {findings.components_share:.0%} of what the features do"
        rank += ": too little to read them" * (findings.components_share < LITTLE)
    facts = [["Data", ", ".join(data)], ["Tasks", tasks + f", {seen:,} with rows" * (seen < n_tasks)], ["Rank", rank]]
    if hasattr(model, "posterior_"):
        noise, r_hat = model.posterior_["noise"], disagreement(model.diagnostics_, model.posterior_)
        lower, upper = np.quantile(noise, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        starts = f", R-hat {r_hat:.2f} across {plural(noise.sizes['chain'], 'start')}" * (noise.sizes["chain"] > 1)
        stopped = ", stopped by n_sweeps" * (not getattr(model, "converged_", True))
        interval = "fixed" if np.isclose(lower, upper, atol=0) else _range(lower, upper)
        facts.append(["Noise", f"s.d. {cell_text(float(noise.mean()))} ({interval}) in {findings.units}"])
        return [*facts, ["Convergence", plural(model.n_iter_, "sweep") + stopped + starts]]
    is_stopped = model.n_iter_ == getattr(getattr(model, "best_estimator_", model), "max_iter", None)
    facts.append(["Noise", f"training RMSE {cell_text(float(model.history_['rmse'][-1]))}"])
    return [*facts, ["Convergence", plural(model.n_iter_, "sweep") + ", stopped by max_iter" * is_stopped]]


def _terms(findings: Findings) -> Rows:
    if not hasattr(findings.model, "terms_"):
        return []
    terms = findings.model.terms_.to_pandas().sort_values("mean", ascending=False)
    is_shown = ((terms["mean"] >= 0.01) & (np.arange(len(terms)) < _MOST_TERMS)) | (terms.index == "noise")
    rows = [
        [name, f"{mean:4.0%}", f"{lower:.0%} to {upper:.0%}"]
        for name, mean, lower, upper in terms[is_shown].itertuples()
    ]
    if not is_shown.all():
        rows.append([f"{(~is_shown).sum()} more", f"{terms['mean'][~is_shown].sum():4.0%}", ""])
    return [["term", "share", _INTERVAL], *rows]


def _features(findings: Findings) -> Rows:
    if not (shown := findings.clear_features[:_MOST_FEATURES]):
        return []
    names, importance = findings.schema.encoder.columns, findings.importance
    rows: Rows = [["feature", "importance"], *([label_text(names[at]), importance.value[at]] for at in shown)]
    if not findings.has_draws:
        return rows
    ranges = [_INTERVAL, *(_range(*bounds) for bounds in np.transpose(importance.bounds(LEVEL))[shown])]
    return [[*row, bounds] for row, bounds in zip(rows, ranges, strict=True)]


def _range(lower: float, upper: float) -> str:
    return f"{cell_text(lower)} to {cell_text(upper)}"
