"""`tlmtl fit --like`: a saved model's roles and settings, as the flags that would give them."""

import warnings
from collections.abc import Sequence
from typing import Any

from sklearn.base import is_classifier

from tlmtl.cli.estimators import CLASSIFIERS, TENSOR_MODELS
from tlmtl.cli.roles import NO_COLUMN
from tlmtl.report.account import CONSTANT, account_of

# The flags that `fit` stores, since the estimator does not hold them.
STORED_FLAGS = (
    *("holdout", "horizon", "groups", "sheet", "encoding", "sep", "decimal", "dates", "header_row"),
    *("missing", "blanks", "totals", "detection_limit"),
)


def flags_of(model: Any) -> dict[str, Any]:
    """By the names of the command's parameters. The roles are the model's own, so it may come from Python."""
    schema, parameters = getattr(model, "_row_schema", model._fitted_schema), model.get_params()
    form, encoder, time = schema.form, schema.encoder, schema.clock
    targets = list(form.axes[0].labels) if form.is_wide else [form.target_name]
    if not encoder.named or None in targets or getattr(model, "exposure_", False) is True:
        raise ValueError("The model of --like was fitted on data without names. Name the roles with flags instead.")
    features = [name for name in encoder.columns if name != CONSTANT and not (time and name == time.feature)]
    names = {
        "target": targets,
        "tasks": form.task_keys if form.kind == "table" else schema.dims if schema.has_tasks else (),
        "features": features or [NO_COLUMN],
        "labels": [encoder.columns[one.position] for one in encoder.encodings if one.kind == "category"],
        "groups": form.group_keys if form.kind == "table" else (),
        "time": [time.name] if time else (),
        "exposure": [model.exposure_] if getattr(model, "exposure_", False) else (),
        "order": model.class_labels_ if getattr(model, "is_ordered_", False) else (),
    }
    flags = {name: value for name, value in account_of(model).get("flags", {}).items() if name in STORED_FLAGS}
    flags |= {name: list(map(str, columns)) for name, columns in names.items() if len(columns)}
    flags["classes"] = is_classifier(model)
    flags["likelihood"] = None if parameters.get("likelihood") == "normal" else parameters.get("likelihood")
    known: dict[str, Any] = CLASSIFIERS if is_classifier(model) else TENSOR_MODELS
    flags["estimator"] = next(short for short, cls in known.items() if cls is type(model))
    flags["seed"] = seed if isinstance(seed := parameters.get("random_state"), int) else None
    return {name: value for name, value in flags.items() if value is not None}


def warn_of_omitted_joins(model: Any, typed: Sequence[str]) -> None:
    """A model keeps the names of its joined files, and not where they lie."""
    if len(typed) < len(names := account_of(model).get("joined", [])):
        flags = " ".join(f"--join {name}" for name in names)
        message = f"The model of --like was fitted with {flags}. Pass that too, unless the data have those columns."
        warnings.warn(message, stacklevel=2)
