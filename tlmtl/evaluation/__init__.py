"""Metrics, task-aware folds and comparisons."""

from tlmtl.evaluation.comparison import compare
from tlmtl.evaluation.metrics import correlation, q2, r2, rmse, scores
from tlmtl.selection.folds import subset, to_table, train_test_split
from tlmtl.selection.rolling import RollingOrigin
from tlmtl.selection.splitters import CombinationKFold, RecordKFold, TaskKFold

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
