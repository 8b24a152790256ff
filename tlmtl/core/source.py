"""Training rows as something to take sums over, whether they lie in memory or in partitions on other machines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from tlmtl.core.observations import Observations

Result = TypeVar("Result")


class RowSource(Protocol):
    """The functions may run in other processes, more than once, and on any split of the rows into parts."""

    def total(self, function: Callable[[Observations], Result], merge: Callable[[list[Any]], Any]) -> Result:
        """The parts' results, merged."""

    def map(self, change: Callable[[Observations], Observations]) -> RowSource:
        """With each part changed. It may be left with no rows."""

    def by_record(self) -> RowSource:
        """The same rows, where those of each record are in one part."""


class InMemory(NamedTuple):
    rows: Observations

    def total(self, function: Callable[[Observations], Result], merge: Callable[[list[Any]], Any]) -> Result:
        return function(self.rows)

    def map(self, change: Callable[[Observations], Observations]) -> InMemory:
        return InMemory(change(self.rows))

    def by_record(self) -> InMemory:
        return self
