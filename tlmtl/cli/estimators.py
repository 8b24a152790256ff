"""Estimators by the names that the flags give them."""

import ast
import sys
from collections.abc import Sequence
from typing import Any

from tlmtl import BayesianTensorLSSVC, BayesianTensorLSSVR, TensorLSSVC, TensorLSSVR, TensorLSSVRCV, baselines
from tlmtl.kernels import KERNELS
from tlmtl.parameters import check_option, check_positive

TENSOR_MODELS = {"bayesian": BayesianTensorLSSVR, "cv": TensorLSSVRCV, "tensor": TensorLSSVR}
CLASSIFIERS = {"bayesian": BayesianTensorLSSVC, "tensor": TensorLSSVC}
BASELINES = {
    "mean": baselines.TaskMean,
    "naive": baselines.SeasonalNaive,
    "lssvr": baselines.LSSVR,
    "mtl": baselines.MTLLSSVR,
    "convex": baselines.ConvexMLMTL,
    "nonconvex": baselines.NonConvexMLMTL,
}
_SET_BY_FLAGS = "tasks", "time", "likelihood", "random_state", "verbose"


def estimator_class(name: str, known: dict[str, Any]) -> Any:
    """By its short name or its class's."""
    for short, cls in known.items():
        if name.strip().lower() in (short, cls.__name__.lower()):
            return cls
    raise ValueError(f"There is no estimator {name!r}. Choose from {', '.join(known)}.")


def make_estimator(name: str, kind: str, seed: int, settings: Sequence[str], like: Any, **flags: Any) -> Any:
    """It starts from the settings of `like`, if that is a model of the same class."""
    if flags["kernel"] not in (None, "auto"):  # refused now, not after the file has been read
        check_option("--kernel", flags["kernel"], ("linear", *KERNELS))
    if flags["C"] is not None:
        check_positive("-C", flags["C"])
    models: dict[str, Any] = CLASSIFIERS if kind == "classes" else TENSOR_MODELS
    flags["likelihood"] = None if kind in ("normal", "classes") else kind
    model = estimator_class(name, models)(random_state=seed, verbose=sys.stderr.isatty())
    if type(like) is type(model):
        model.set_params(**{key: value for key, value in like.get_params().items() if key not in _SET_BY_FLAGS})
    given = {key: value for key, value in flags.items() if value is not None} | dict(map(_parse_setting, settings))
    allowed = [key for key in model.get_params() if key != "tasks"]
    for key in given:
        if key not in allowed:
            takers = [short for short, cls in models.items() if key in cls().get_params()]
            advice = f"Pass --estimator {' or '.join(takers)}." if takers else f"It has {', '.join(allowed)}."
            raise ValueError(
                f"{type(model).__name__} has no setting {key!r}. {'Pass --tasks.' if key == 'tasks' else advice}"
            )
    return model.set_params(**given)


def _parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, as in --set n_landmarks=500; got {setting!r}.")
    try:
        return key, ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return key, text
