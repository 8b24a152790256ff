"""Choosing a model on held-out rows: folds, splitters and the search."""

from tlmtl.selection.folds import observation_folds, subset, to_table, train_test_split
from tlmtl.selection.rolling import RollingOrigin
from tlmtl.selection.splitters import CombinationKFold, RecordKFold, TaskKFold

__all__ = [
    "CombinationKFold",
    "RecordKFold",
    "RollingOrigin",
    "TaskKFold",
    "observation_folds",
    "subset",
    "to_table",
    "train_test_split",
]
