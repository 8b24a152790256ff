"""Choosing a model on held-out rows: folds, splitters and the search."""

from tlmtl.selection.splitters import CombinationKFold, RecordKFold, TaskKFold

__all__ = ["CombinationKFold", "RecordKFold", "TaskKFold"]
