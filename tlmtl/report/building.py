"""The report: how well the model predicts and what it found, and then the sections that show it."""

import warnings
from typing import Any

from tlmtl.inspection.reading import require_tensor_model
from tlmtl.markup import Html, html_table, tag
from tlmtl.report import checks, effects
from tlmtl.report.account import CONSTANT, account_of, explains_nothing, has_gain, opening_sentences
from tlmtl.report.page import document, guide, left_out
from tlmtl.summary.findings import Findings
from tlmtl.text import plural


def build_report(model: Any) -> str:
    """The HTML of a self-contained page on a fitted tensor model. It needs Matplotlib."""
    findings, account = Findings(require_tensor_model(model)), account_of(model)
    with warnings.catch_warnings(action="ignore"):  # the page itself says what matters
        opening, sections = _opening(findings, account), _sections(findings, account)
    title, description = _heading(model, account)
    links = tag("nav", *(tag("a", name, href=f"#{name.lower()}") for name in sections))
    body = [tag("section", tag("h2", name), *parts, id=name.lower()) for name, parts in sections.items()]
    header = tag("header", tag("h1", title), guide(description), *opening, links)
    return document(title, header, tag("main", *body))


def _heading(model: Any, account: dict[str, Any]) -> tuple[str, str]:
    schema = model._row_schema
    targets = schema.form.axes[0].labels if schema.form.is_wide else [schema.form.target_name or "the target"]
    title = f"A model of {', '.join(map(str, targets[:4]))}{' and more' * (len(targets) > 4)}"
    tasks = " × ".join(f"{dim} ({plural(len(labels), 'label')})" for dim, labels in schema.axes.items())
    source = f" on {plural(account['n_rows'], 'row')} of {account['source']}" if account else ""
    tasks = f"the tasks {tasks}" if schema.has_tasks else "one task"
    return title, f"{type(model).__name__}, fitted{source} for {tasks}."


def _opening(findings: Findings, account: dict[str, Any]) -> list[Html]:
    """A model without draws claims only what held-out rows bear out."""
    accuracy = account.get("accuracy")
    found = findings.found() if findings.has_draws or (accuracy and has_gain(accuracy)) else []
    unmeasured = [] if accuracy else ["No rows were held out, so how well this model predicts has not been measured."]
    paragraphs = [*unmeasured, *opening_sentences(account)], [*found, *findings.trust()]
    return [tag("p", " ".join(sentences), class_="finding") for sentences in paragraphs if sentences]


def _sections(findings: Findings, account: dict[str, Any]) -> dict[str, list[Html]]:
    model, accuracy = findings.model, account.get("accuracy")
    sections = {"Forecast": checks.forecast(model, account.get("history"))} if findings.schema.clock else {}
    if findings.mixed_units is not None:
        sections["Labels"] = [left_out("The labels are not ranked: their averages would mix units.")]
    elif not findings.has_draws and accuracy and explains_nothing(accuracy):
        sections["Labels"] = [left_out("The labels are not ranked: they did not help on the held-out rows.")]
    elif findings.label_means:
        sections["Labels"] = effects.labels(findings)
    if findings.sources is not None:
        sections["Terms"] = effects.terms(findings)
    if findings.interactions:
        sections["Interactions"] = effects.interactions(findings)
    if list(findings.schema.encoder.columns) == [CONSTANT]:
        sections["Factors"] = [left_out("The table had no features, so there are no factors or similarities to read.")]
    elif not findings.has_draws and accuracy and not has_gain(accuracy):
        reason = (
            "The features did not help on the held-out rows, so their effects, similarities and factors are left out."
        )
        sections["Features"] = [left_out(reason)]
    else:
        if findings.schema.has_features:
            sections["Features"] = effects.features(findings)
        sections |= {"Similarity": effects.similarity(findings), "Factors": effects.factors(findings)}
    sections["Accuracy"] = checks.accuracy(accuracy)
    if hasattr(model, "posterior_"):
        sections["Convergence"] = checks.convergence(model)
    if account.get("columns"):
        columns = html_table([["column", "role"], *account["columns"]], numbers=False)
        sections["Columns"] = [guide("How each column of the file was used."), columns]
    return sections
