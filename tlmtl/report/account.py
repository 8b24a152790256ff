"""The account of its data that `tlmtl fit` stores with a model, and that the report shows."""

from typing import Any

from tlmtl.text import cell_text

METADATA_KEY = "fit_command"  # of the account, in a model file
LEVEL = 0.9  # of the intervals whose coverage it gives
HORIZON = 12  # the most steps that the report forecasts
CONSTANT = "(constant)"  # the feature of a table that has no other
TASK_MEAN, OVERALL_MEAN, SEASONAL_NAIVE, LAST_VALUE = "task mean", "overall mean", "seasonal naive", "last value"
_GUESSES = {
    TASK_MEAN: "predicting each task's mean",
    SEASONAL_NAIVE: "repeating each task's last season",
    LAST_VALUE: "repeating each task's last value",
}
_CLEAR_GAIN, _CLEAR_R2 = 0.995, 0.02


def account_of(model: Any) -> dict[str, Any]:
    """Empty for a model that was fitted in Python."""
    return dict(getattr(model, "metadata_", {}).get(METADATA_KEY, {}))


def has_gain(accuracy: dict[str, Any]) -> bool:
    """Whether the held-out rows were predicted clearly better than by the best simple guess."""
    score = accuracy["scores"][0]
    if "accuracy" in score:
        return bool(1 - score["accuracy"] < _CLEAR_GAIN * (1 - score["baseline_accuracy"]))
    return bool(accuracy.get("is_clear", not explains_nothing(accuracy)) and _ratio(score) < _CLEAR_GAIN)


def _ratio(score: dict[str, Any]) -> float:
    """Release 0.1 stored only the usual baseline."""
    return float(score["rmse"] / (score.get("best_rmse", score["baseline_rmse"]) or 1e-300))


def explains_nothing(accuracy: dict[str, Any]) -> bool:
    """Whether not even the labels helped."""
    return bool(accuracy["scores"][0].get("r2", 1) <= _CLEAR_R2)


def accuracy_in_words(accuracy: dict[str, Any]) -> list[str]:
    score, rows = accuracy["scores"][0], f"On {accuracy['held_out']} held out"
    if "accuracy" in score:
        ours, theirs = f"{score['accuracy']:.0%}", f"{score['baseline_accuracy']:.0%}"
        likeliest = f"the likeliest class of {score['target']} was right for {ours}"
        return [f"{rows}, {likeliest}, and always guessing the commonest for {theirs}."]
    verdict = f"{1 - _ratio(score):.0%} below" if has_gain(accuracy) else "not clearly below"
    size = f"The typical error (RMSE) in {score['target']} is {cell_text(score['rmse'])}, and R² is {score['r2']:z.2f}."
    coverage = (
        [] if score["coverage"] is None else [f"The {LEVEL:.0%} intervals held {score['coverage']:.0%} of the values."]
    )
    best = ", the best of the simple guesses" * ("best" in accuracy)
    return [f"{rows}, the error is {verdict} that of {best_in_words(accuracy)}{best}.", size, *coverage]


def opening_sentences(account: dict[str, Any]) -> list[str]:
    """How well the model predicts, on the scale of y."""
    sentences = accuracy_in_words(account["accuracy"]) if account.get("accuracy") else []
    if (zeros := account.get("zeros", 0)) > 0.5:
        share = f"{zeros:.0%}" if zeros < 0.995 else "over 99%"
        sentences.append(f"Most targets are zero ({share}), so judge the model by its totals, and not by single rows.")
    return sentences


def accuracy_rows(accuracy: dict[str, Any]) -> list[list[Any]]:
    """The scores as a table with a header."""
    if "accuracy" in accuracy["scores"][0]:
        shares = [
            [one["target"], f"{one['accuracy']:.1%}", f"{one['baseline_accuracy']:.1%}"] for one in accuracy["scores"]
        ]
        return [["target", "right", "by the commonest class"], *shares]
    has_intervals, usual = accuracy["scores"][0]["coverage"] is not None, accuracy.get("baseline", TASK_MEAN)
    guesses = {accuracy.get("best", usual): "best_rmse", usual: "baseline_rmse"}
    header = ["target", "RMSE", *(f"RMSE of {name}" for name in guesses), "R²"]
    rows: list[list[Any]] = [[*header, f"in {LEVEL:.0%} interval"] if has_intervals else header]
    for score in accuracy["scores"]:
        coverage = [f"{score['coverage']:.0%}"] if has_intervals else []
        rows.append([score["target"], score["rmse"], *(score[key] for key in guesses.values()), score["r2"], *coverage])
    return rows


def best_in_words(accuracy: dict[str, Any]) -> str:
    name = accuracy.get("best", accuracy.get("baseline", TASK_MEAN))
    return _GUESSES.get(name, f"predicting the {name}")


def can_forecast(model: Any) -> bool:
    """Whether it has a time, and needs nothing else."""
    schema = model._fitted_schema
    return bool(schema.clock and schema.needs_only_labels and hasattr(model, "forecast") and not model.exposure_)
