"""What an estimator can take, beyond what scikit-learn's own tags say."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sklearn.utils import InputTags, get_tags


@dataclass
class LabelledInputTags(InputTags):
    allow_no_features: bool = False  # X may hold labels alone, or be None


def allows_no_features(estimator: Any) -> bool:
    return bool(getattr(get_tags(estimator).input_tags, "allow_no_features", False))
