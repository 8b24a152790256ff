"""The four forms of data to coded observations, and results back to labels."""

from tlmtl.data.alignment import aligned_values, is_lazy
from tlmtl.data.labels import labelled
from tlmtl.data.query import Query, QueryCells
from tlmtl.data.requests import read_grid_query, read_query
from tlmtl.data.schema import Schema, merge_schemas

__all__ = [
    "Query",
    "QueryCells",
    "Schema",
    "aligned_values",
    "is_lazy",
    "labelled",
    "merge_schemas",
    "read_grid_query",
    "read_query",
]
