"""The account of its data that `tlmtl fit` stores with a model, and that the report shows."""

from typing import Any

METADATA_KEY = "fit_command"  # of the account, in a model file
LEVEL = 0.9  # of the intervals whose coverage it gives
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
        ["target", "RMSE", "task mean's RMSE", "R²", *[f"in {LEVEL:.0%} interval"] * has_intervals]
    ]
    for score in accuracy["scores"]:
        coverage = [f"{score['coverage']:.0%}"] if has_intervals else []
        rows.append([score["target"], score["rmse"], score["baseline_rmse"], score["r2"], *coverage])
    return rows
