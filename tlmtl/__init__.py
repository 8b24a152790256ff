"""Multitask regression for tasks with several labels, by tensorized least-squares SVMs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tlmtl.version import __version__ as __version__

if TYPE_CHECKING:
    from tlmtl.estimators.bayesian import BayesianTensorLSSVR
    from tlmtl.estimators.classifiers import BayesianTensorLSSVC, TensorLSSVC
    from tlmtl.estimators.loading import load
    from tlmtl.estimators.search import TensorLSSVRCV
    from tlmtl.estimators.tensor_lssvr import TensorLSSVR
    from tlmtl.io.reading import read_table

__all__ = [
    "BayesianTensorLSSVC",
    "BayesianTensorLSSVR",
    "TensorLSSVC",
    "TensorLSSVR",
    "TensorLSSVRCV",
    "load",
    "read_table",
]

# Names are imported on first use, so that `tlmtl --help` does not wait for scikit-learn.
_HOMES = {
    "BayesianTensorLSSVC": "tlmtl.estimators.classifiers",
    "BayesianTensorLSSVR": "tlmtl.estimators.bayesian",
    "TensorLSSVC": "tlmtl.estimators.classifiers",
    "TensorLSSVR": "tlmtl.estimators.tensor_lssvr",
    "TensorLSSVRCV": "tlmtl.estimators.search",
    "load": "tlmtl.estimators.loading",
    "read_table": "tlmtl.io.reading",
}
_SUBPACKAGES = ("baselines", "datasets", "evaluation", "inspection")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _SUBPACKAGES:
        return import_module(f"tlmtl.{name}")
    raise AttributeError(f"module 'tlmtl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
