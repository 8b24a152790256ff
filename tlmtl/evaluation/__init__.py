"""Metrics, task-aware folds and comparisons."""

from tlmtl.data import CombinationKFold, RecordKFold, TaskKFold, subset, to_table, train_test_split
from tlmtl.evaluation.comparison import compare
from tlmtl.evaluation.metrics import correlation, q2, r2, rmse, scores

__all__ = [
    "CombinationKFold",
    "RecordKFold",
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
