"""Metrics, task-aware folds and comparisons."""

from tlmtl.evaluation.comparison import compare
from tlmtl.evaluation.metrics import correlation, q2, r2, rmse, scores
from tlmtl.selection import CombinationKFold, RecordKFold, RollingOrigin, TaskKFold, subset, to_table, train_test_split

__all__ = [
    "CombinationKFold",
    "RecordKFold",
    "RollingOrigin",
    "TaskKFold",
    "compare",
    "correlation",
    "q2",
    "r2",
    "rmse",
    "scores",
    "subset",
    "to_table",
    "train_test_split",
]
