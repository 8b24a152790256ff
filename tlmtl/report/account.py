"""The account of its data that `tlmtl fit` stores with a model, and that the report shows."""

from typing import Any

METADATA_KEY = "fit_command"  # of the account, in a model file
LEVEL = 0.9  # of the intervals whose coverage it gives
HORIZON = 12  # the most steps that the report forecasts
CONSTANT = "(constant)"  # the feature of a table that has no other


def accuracy_rows(accuracy: dict[str, Any]) -> list[list[Any]]:
    """The scores as a table with a header."""
    if "accuracy" in accuracy["scores"][0]:
        shares = [
            [one["target"], f"{one['accuracy']:.1%}", f"{one['baseline_accuracy']:.1%}"] for one in accuracy["scores"]
        ]
        return [["target", "right", "by the task's commonest class"], *shares]
    has_intervals = accuracy["scores"][0]["coverage"] is not None
    rows: list[list[Any]] = [
        [
            "target",
            "RMSE",
            f"{accuracy.get('baseline', 'task mean')}'s RMSE",
            "R²",
            *[f"in {LEVEL:.0%} interval"] * has_intervals,
        ]
    ]
    for score in accuracy["scores"]:
        coverage = [f"{score['coverage']:.0%}"] if has_intervals else []
        rows.append([score["target"], score["rmse"], score["baseline_rmse"], score["r2"], *coverage])
    return rows


def baseline_in_words(accuracy: dict[str, Any]) -> str:
    return "repeating each task's last season" if "baseline" in accuracy else "predicting each task's mean"


def can_forecast(model: Any) -> bool:
    """Whether it has a time, and needs nothing else."""
    schema = model._fitted_schema
    return bool(schema.clock and schema.needs_only_labels and hasattr(model, "forecast") and not model.exposure_)
