"""The four forms of data to coded observations, and results back to labels."""

from tlmtl.data.alignment import aligned_values, is_lazy
from tlmtl.data.folds import observation_folds, subset, to_table, train_test_split
from tlmtl.data.labels import labelled
from tlmtl.data.query import Cells, Query
from tlmtl.data.schema import Schema, merge_schemas, read_schema, read_training
from tlmtl.data.splitters import CombinationKFold, RecordKFold, TaskKFold

__all__ = [
    "Cells",
    "CombinationKFold",
    "Query",
    "RecordKFold",
    "Schema",
    "TaskKFold",
    "aligned_values",
    "is_lazy",
    "labelled",
    "merge_schemas",
    "observation_folds",
    "read_schema",
    "read_training",
    "subset",
    "to_table",
    "train_test_split",
]
