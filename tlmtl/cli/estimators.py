"""Estimators and backends by the names that the flags give them."""

import ast
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import tensorly as tl

from tlmtl.cli.console import is_watched
from tlmtl.io.extras import require
from tlmtl.kernels import KERNELS
from tlmtl.parameters import check_option, check_positive

TENSOR_MODELS = {"bayesian": "BayesianTensorLSSVR", "cv": "TensorLSSVRCV", "tensor": "TensorLSSVR"}
CLASSIFIERS = {"bayesian": "BayesianTensorLSSVC", "tensor": "TensorLSSVC"}
BASELINES = {
    "mean": "TaskMean",
    "naive": "SeasonalNaive",
    "lssvr": "LSSVR",
    "mtl": "MTLLSSVR",
    "convex": "ConvexMLMTL",
    "nonconvex": "NonConvexMLMTL",
}
_SET_BY_FLAGS = "tasks", "time", "likelihood", "random_state", "verbose"


def estimator_class(name: str, among: dict[str, str]) -> Any:
    """By its short name or its class's."""
    for short, full in among.items():
        if name.strip().lower() in (short, full.lower()):
            return getattr(import_module("tlmtl.baselines" if short in BASELINES else "tlmtl"), full)
    raise ValueError(f"There is no estimator {name!r}. Choose from {', '.join(among)}.")


def make_estimator(name: str, kind: str, seed: int, settings: Sequence[str], like: Any, **flags: Any) -> Any:
    """It starts from the settings of `like`, if that is a model of the same class."""
    if flags["kernel"] not in (None, "auto"):  # refused now, not after the file has been read
        check_option("--kernel", flags["kernel"], ("linear", *KERNELS))
    if flags["C"] is not None:
        check_positive("-C", flags["C"])
    models = CLASSIFIERS if kind == "classes" else TENSOR_MODELS
    flags["likelihood"] = None if kind in ("normal", "classes") else kind
    model = estimator_class(name, models)(random_state=seed, verbose=is_watched())
    if type(like) is type(model):
        model.set_params(**{key: value for key, value in like.get_params().items() if key not in _SET_BY_FLAGS})
    given = {key: value for key, value in flags.items() if value is not None} | dict(map(_parse_setting, settings))
    allowed = [key for key in model.get_params() if key != "tasks"]
    for key in given:
        if key not in allowed:
            takers = [s for s in models if key in estimator_class(s, models)().get_params()]
            advice = f"Pass --estimator {' or '.join(takers)}." if takers else f"It has {', '.join(allowed)}."
            raise ValueError(
                f"{type(model).__name__} has no setting {key!r}. {'Pass --tasks.' if key == 'tasks' else advice}"
            )
    return model.set_params(**given)


def using_backend(name: str | None) -> AbstractContextManager[Any]:
    if name is None:
        return nullcontext()
    extra = name.removeprefix("py")
    if extra != "numpy":
        require(f"--backend {name}", extra)
    return tl.backend_context("pytorch" if extra == "torch" else str(name))


def _parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, as in --set n_landmarks=500; got {setting!r}.")
    try:
        return key, ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return key, text
