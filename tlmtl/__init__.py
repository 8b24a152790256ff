"""Multitask regression for tasks with several labels, by tensorized least-squares SVMs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tlmtl.cli.reading import read_table
    from tlmtl.models.bayesian import BayesianTensorLSSVR
    from tlmtl.models.loading import load
    from tlmtl.models.search import TensorLSSVRCV
    from tlmtl.models.tensor_lssvr import TensorLSSVR

__version__ = "0.1.0"
__all__ = ["BayesianTensorLSSVR", "TensorLSSVR", "TensorLSSVRCV", "load", "read_table"]

# Names are imported on first use, so that `tlmtl --help` does not wait for scikit-learn.
_HOMES = {
    "BayesianTensorLSSVR": "tlmtl.models.bayesian",
    "TensorLSSVR": "tlmtl.models.tensor_lssvr",
    "TensorLSSVRCV": "tlmtl.models.search",
    "load": "tlmtl.models.loading",
    "read_table": "tlmtl.cli.reading",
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
