"""The report's sections on the predictions: the forecast, the held-out error, and the fit's convergence."""

from typing import Any

import numpy as np
import pandas as pd

from tlmtl import inspection
from tlmtl.inspection.calibration import Calibration, draw_calibration
from tlmtl.markup import Html, html_table, tag
from tlmtl.report.account import HORIZON, accuracy_rows, can_forecast
from tlmtl.report.page import guide, left_out, panels, picture

_MIN_CALIBRATED = 20  # held-out values


def forecast(model: Any, history: dict[str, list[Any]] | None) -> list[Html]:
    if not can_forecast(model):
        return [
            left_out("A forecast needs the future of the other features or the exposure. Pass such rows to predict.")
        ]
    schema, data = model._fitted_schema, list[Any]()
    if history:
        rows = pd.DataFrame(history)
        X = rows[[*schema.form.task_keys, schema.clock.name]]
        y = rows.drop(columns=X.columns)
        data = [X, y.rename_axis(columns="target") if schema.form.is_wide else y.iloc[:, 0]]
    ax = inspection.plot_forecast(model, min(HORIZON, max(len(schema.clock.times) // 3, 1)), *data)
    text = "The largest tasks: their past, and after the dotted line the forecast, in a band that should hold 90%."
    return [guide(text), panels(picture(ax, "History and forecast"))]


def accuracy(held_out: dict[str, Any] | None) -> list[Html]:
    if held_out is None:
        return [left_out("No held-out error is stored with this model. tlmtl fit measures it, unless --holdout is 0.")]
    if "accuracy" in held_out["scores"][0]:
        text, pictures = f"How often the likeliest class was the true one, on {held_out['held_out']} held out.", []
    else:
        text = (
            f"Measured on {held_out['held_out']} held out. RMSE is the typical size of an error, in the target's "
            "units, so lower is better. R² is 1 for perfect predictions and 0 for the overall mean."
        )
        ax = inspection.plot_predictions(np.array(held_out["observed"]), np.array(held_out["predicted"]))
        for note in list(ax.texts):  # the RMSE of this sample would contradict that of all held-out rows
            note.remove()
        pictures = [picture(ax, "Predicted against observed values")]
    parts = [guide(text), html_table(accuracy_rows(held_out)), *_by_label(**held_out.get("by_label", {}))]
    if "calibration" not in held_out:
        return [*parts, panels(*pictures)]
    calibration = Calibration(**held_out["calibration"])
    if min(calibration.n_cases) < _MIN_CALIBRATED:
        return [*parts, panels(*pictures), left_out("Too few rows were held out to check the stated probabilities.")]
    text = (
        "The nearer to the dashed line, the better. In the picture of calibration, chance alone keeps most points in "
        "the grey band."
    )
    if not calibration.of_classes:
        text += " Below it, intervals are too narrow. Above it they are too wide, as with small counts or zeros."
    return [*parts, guide(text), panels(*pictures, picture(draw_calibration(calibration), "Calibration"))]


def _by_label(target: str = "", exposure: str | None = None, dims: dict[str, Any] | None = None) -> list[Html]:
    tables = []
    for dim, totals in (dims or {}).items():
        has_ratio = all(actual >= 0 and expected > 0 for _, _, actual, expected in totals)
        rows: list[list[Any]] = [[dim, exposure or "rows", "actual", "expected", *["actual / expected"] * has_ratio]]
        for label, amount, actual, expected in totals:
            means = [total / (amount or np.nan) for total in (actual, expected)]
            rows.append(
                [label, amount if exposure else int(amount), *means, *[f"{actual / (expected or 1):.2f}"] * has_ratio]
            )
        tables.append(html_table(rows))
    text = (
        f"The mean of {target}{f' per unit of {exposure}' * bool(exposure)} in the held-out rows of the largest "
        "labels, and what the model expected there. Labels with few rows differ by chance."
    )
    return [tag("h3", "Actual against expected"), guide(text), panels(*tables)] if tables else []


def convergence(model: Any) -> list[Html]:
    text = (
        "The fit improves one measure of how well the model explains the data. It has converged once that levels off."
    )
    if "objective" not in model.history_:
        text = (
            "The draws of a typical fitted mean, with a colour for each chain. They should overlap and have no trend."
        )
    return [guide(text), panels(picture(inspection.plot_traces(model), "The progress of the fit"))]
