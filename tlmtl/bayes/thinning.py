"""Thinning a chain of unknown length in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Thinned(Generic[Item]):
    """Keeps `size` items, evenly spread in adjacent pairs: over-relaxed draws cancel only side by side."""

    def __init__(self, size: int) -> None:
        self._size, self._n_offered, self._stride = size, 0, 1
        self._pairs: list[list[Item]] = []

    def offer(self, make: Callable[[], Item]) -> None:
        """The next item, which is made only if it may be kept."""
        position, is_second = divmod(self._n_offered, 2)
        self._n_offered += 1
        if position % self._stride:
            return
        if not is_second:
            self._pairs.append([])
        self._pairs[-1].append(make())
        if is_second and len(self._pairs) > self._size:
            self._pairs, self._stride = self._pairs[::2], 2 * self._stride

    def kept(self) -> list[Item]:
        pairs, n_wanted = self._pairs, -(-self._size // 2)
        if len(pairs) > n_wanted:
            whole = [pair for pair in pairs if len(pair) == 2]
            pairs = [whole[(count * len(whole) - 1) // n_wanted] for count in range(1, n_wanted + 1)]
        return [item for pair in pairs for item in pair][-self._size :]
