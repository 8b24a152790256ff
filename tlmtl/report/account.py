"""The account of its data that `tlmtl fit` stores with a model, and that the report shows."""

from typing import Any

METADATA_KEY = "fit_command"  # of the account, in a model file
LEVEL = 0.9  # of the intervals whose coverage it gives
HORIZON = 12  # the most steps that the report forecasts
CONSTANT = "(constant)"  # the feature of a table that has no other
_CLEAR_GAIN, _CLEAR_R2 = 0.995, 0.02


def account_of(model: Any) -> dict[str, Any]:
    """Empty for a model that was fitted in Python."""
    return dict(getattr(model, "metadata_", {}).get(METADATA_KEY, {}))


def has_gain(accuracy: dict[str, Any]) -> bool:
    """Whether the held-out rows were predicted clearly better than by the plainest guess."""
    score = accuracy["scores"][0]
    if "accuracy" in score:
        return bool(1 - score["accuracy"] < _CLEAR_GAIN * (1 - score["baseline_accuracy"]))
    return bool(score["rmse"] < _CLEAR_GAIN * score["baseline_rmse"]) and not explains_nothing(accuracy)


def explains_nothing(accuracy: dict[str, Any]) -> bool:
    """On pure noise the tasks' means are easily beaten, by the overall mean."""
    return bool(accuracy["scores"][0].get("r2", 1) <= _CLEAR_R2)


def accuracy_in_words(accuracy: dict[str, Any]) -> list[str]:
    score, rows = accuracy["scores"][0], f"On {accuracy['held_out']} held out"
    if "accuracy" in score:
        ours, theirs = f"{score['accuracy']:.0%}", f"{score['baseline_accuracy']:.0%}"
        likeliest = f"the likeliest class of {score['target']} was right for {ours}"
        return [f"{rows}, {likeliest}, and the task's commonest for {theirs}."]
    verdict = f"{1 - score['rmse'] / score['baseline_rmse']:.0%} below" if has_gain(accuracy) else "not clearly below"
    coverage = (
        [] if score["coverage"] is None else [f"The {LEVEL:.0%} intervals held {score['coverage']:.0%} of the values."]
    )
    is_flat = explains_nothing(accuracy) and score["rmse"] < score["baseline_rmse"]
    plainest = "predicting the overall mean" if is_flat else baseline_in_words(accuracy)
    return [f"{rows}, the error is {verdict} that of {plainest}.", *coverage]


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
