"""The report's sections: accuracy, factors, similarity, features and columns."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from tlmtl import inspection
from tlmtl.io.text import plural
from tlmtl.report.account import CONSTANT, HORIZON, METADATA_KEY, accuracy_rows, baseline_in_words, can_forecast
from tlmtl.report.page import Html, document, picture, table, tag

_MOST_ROWS = 500  # of a table


def build_report(model: Any) -> str:
    """The HTML of a self-contained page on a fitted tensor model. It needs Matplotlib."""
    with warnings.catch_warnings(action="ignore"):  # the page itself says what matters
        return _page(model, getattr(model, "metadata_", {}).get(METADATA_KEY, {}))


def _page(model: Any, account: dict[str, Any]) -> str:
    schema = model._fitted_schema
    targets = schema.form.axes[0].labels if schema.form.is_wide else [schema.form.target_name or "the target"]
    title = f"A model of {', '.join(map(str, targets[:4]))}{' and more' * (len(targets) > 4)}"
    tasks = " × ".join(f"{dim} ({plural(len(labels), 'label')})" for dim, labels in schema.axes.items())
    source = f" on {plural(account['n_rows'], 'row')} of {account['source']}" if account else ""
    summary = f"{type(model).__name__}, fitted{source} for {f'the tasks {tasks}' if schema.has_tasks else 'one task'}."

    dims = [dim for dim, labels in schema.axes.items() if len(labels) > 1]
    sections = {"Accuracy": _accuracy(account.get("accuracy"))}
    if can_forecast(model):
        sections["Forecast"] = _forecast(model, account.get("history"))
    if list(schema.encoder.columns) == [CONSTANT]:
        sections["Factors"] = [_guide("The table had no features, so there are no factors or similarities to read.")]
    else:
        sections["Factors"] = _factors(model, dims)
        sections["Similarity"] = _similarity(model, dims)
        if not schema.needs_only_labels:
            sections["Important features"] = _features(model)
    if account.get("columns"):
        columns = table([["column", "role"], *account["columns"]], numbers=False)
        sections["Columns"] = [_guide("How each column of the file was used."), columns]

    anchors = {name: name.split()[-1].lower() for name in sections}
    links = tag("nav", *(tag("a", name, href=f"#{anchors[name]}") for name in sections))
    body = [tag("section", tag("h2", name), *parts, id=anchors[name]) for name, parts in sections.items()]
    return document(title, tag("header", tag("h1", title), tag("p", summary), links), tag("main", *body))


def _accuracy(accuracy: dict[str, Any] | None) -> list[Html]:
    if accuracy is None:
        return [_guide("No held-out error is stored with this model. tlmtl fit measures it, unless --holdout is 0.")]
    if "accuracy" in accuracy["scores"][0]:
        guide = f"How often the likeliest class was the true one, on {accuracy['held_out']} held out."
        return [_guide(guide), table(accuracy_rows(accuracy))]
    ours, baseline = (accuracy["scores"][0][key] for key in ("rmse", "baseline_rmse"))
    verdict = f"{1 - ours / baseline:.0%} below" if ours < 0.995 * baseline else "no clear gain on"
    finding = f"On {accuracy['held_out']} held out, the error is {verdict} that of {baseline_in_words(accuracy)}."
    guide = _guide(
        "RMSE is the typical size of an error, in the target's units, so lower is better. R² is 1 for perfect "
        "predictions and 0 for the overall mean. In the picture, the nearer to the dashed line, the better."
        + " An honest 90% interval holds about 90% of the values."
        * (accuracy["scores"][0]["coverage"] is not None)
    )
    ax = inspection.plot_predictions(np.array(accuracy["observed"]), np.array(accuracy["predicted"]))
    for text in list(ax.texts):  # the RMSE of this sample would contradict that of all held-out rows
        text.remove()
    panels = _panels(table(accuracy_rows(accuracy)), picture(ax, "Predicted against observed values"))
    return [tag("p", finding, class_="finding"), guide, panels]


def _forecast(model: Any, history: dict[str, list[Any]] | None) -> list[Html]:
    schema, data = model._fitted_schema, list[Any]()
    if history:
        rows = pd.DataFrame(history)
        X = rows[[*schema.form.task_keys, schema.clock.name]]
        y = rows.drop(columns=X.columns)
        data = [X, y.rename_axis(columns="target") if schema.form.is_wide else y.iloc[:, 0]]
    ax = inspection.plot_forecast(model, min(HORIZON, max(len(schema.clock.times) // 3, 1)), *data)
    guide = "The largest tasks: their past, and after the dotted line the forecast, in a band that should hold 90%."
    return [_guide(guide), _panels(picture(ax, "History and forecast"))]


def _factors(model: Any, dims: list[str]) -> list[Html]:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as cautions:
        factors = inspection.canonical_factors(model)
    guide = _guide(
        "Each task's prediction mixes a few components that all tasks share. A loading says how strongly a label "
        "follows a component: the same colour means the same direction, and white means hardly at all. Components "
        "are in order of their share of the predictions. Small ones may change from one fit to the next."
    )
    panels = []
    for dim in dims:
        loadings = next(
            array for array in factors.data_vars.values() if array.dims[0] == dim and str(array.name).startswith(dim)
        ).to_pandas()
        rows = [[label, *(f"{value:z.2f}" for value in row)] for label, row in loadings[:_MOST_ROWS].iterrows()]
        numbers = _folded([[dim, *loadings.columns], *rows], len(loadings))
        panels.append(
            tag("div", tag("h3", dim), picture(inspection.plot_factors(model, dim), f"Loadings of {dim}"), numbers)
        )
    notes = [tag("p", str(caution.message), class_="caution") for caution in cautions or ()]
    return [guide, *notes, _panels(*panels)] if dims else [_guide("With one task there are no loadings to compare.")]


def _similarity(model: Any, dims: list[str]) -> list[Html]:
    guide = _guide(
        "Two labels are near 1 (red) if their predictions rise and fall together as the features change, near −1 "
        "(blue) if they move in opposite ways, and near 0 if they are unrelated. Their levels play no part."
        if model._fitted_schema.has_features
        else "Two labels are near 1 (red) if the components move their predictions alike over the other dimensions' "
        "labels, near −1 (blue) if in opposite ways, and near 0 if they are unrelated."
    )
    panels = [
        tag("div", tag("h3", dim), picture(inspection.plot_similarity(model, dim), f"Similarity within {dim}"))
        for dim in dims
    ]
    return [guide, _panels(*panels)] if dims else [_guide("With one task there is nothing to compare.")]


def _features(model: Any) -> list[Html]:
    units = "the target's units" if model.link_scale_ == "target" else f"the {model.link_scale_}"
    guide = _guide(
        f"A bar shows how much the predictions move, in {units}, when that feature alone changes. The "
        "curves show each component along the most important one. They describe the model, not causes."
    )
    overall = next(iter(inspection.feature_importance(model).data_vars.values())).to_series()
    numbers = _folded([["feature", "importance"], *overall[:_MOST_ROWS].items()], len(overall))
    bars = tag("div", picture(inspection.plot_importance(model), "The features by importance"), numbers)
    curves = picture(inspection.plot_curves(model, overall.index.tolist()[0]), f"Components along {overall.index[0]}")
    return [guide, _panels(bars, tag("div", curves))]


def _guide(text: str) -> Html:
    return tag("p", text, class_="guide")


def _panels(*panels: Html) -> Html:
    return tag("div", *(tag("div", panel) for panel in panels), class_="panels")


def _folded(rows: list[Any], total: int) -> Html:
    caption = "The numbers" + f" (the first {_MOST_ROWS} of {total:,})" * (total > _MOST_ROWS)
    return tag("details", tag("summary", caption), table(rows))
