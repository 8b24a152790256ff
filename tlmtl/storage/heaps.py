"""Checks on the raw bytes of HDF5's heaps, where it keeps text. The library trusts the sizes that it finds there."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from mmap import mmap

import numpy as np

from tlmtl.storage.limits import LimitError

_HEAP = re.compile(b"GCOL\x01")
_ENTRY = struct.Struct("<H6xQ")  # a number and a size; the heap's own header ends in its size likewise
_POINTER = np.dtype([("length", "<u4"), ("heap", "<u8"), ("entry", "<u4")])  # what stands in place of each text
_ATTRIBUTE = struct.Struct("<BBHHH")  # version, flags, and the sizes of the name, the type and the shape
_VARIABLE_LENGTH, _SHARED_TYPE = 9, 1


def check_heaps(content: mmap) -> None:
    """HDF5 loops for ever on an entry that takes no room, which is what an unfinished download can leave."""
    entries_left = len(content) // _ENTRY.size
    for start in [found.start() for found in _HEAP.finditer(content, 0, len(content) - _ENTRY.size)]:
        entry, end = start + _ENTRY.size, start + _ENTRY.unpack_from(content, start)[1]
        while entry + _ENTRY.size <= end <= len(content):  # HDF5 itself refuses a heap that runs past the file
            number, size = _ENTRY.unpack_from(content, entry)
            if number == size == 0:
                raise LimitError("a part of it is blank")
            entry += _ENTRY.size + size + -size % 8 if number else size
            entries_left -= 1
            if entry > end or entries_left < 0:
                raise LimitError("its texts overlap")


def text_bytes(content: mmap, start: int, count: int) -> int:
    """The total length that `count` pointers declare. HDF5 allocates it before it follows them."""
    pointers = content[start : start + count * _POINTER.itemsize]
    return int(np.frombuffer(pointers, _POINTER)["length"].sum(dtype=np.uint64))


def attribute_text_bytes(content: mmap, name: bytes) -> int:
    """The same for all text attributes of this name. HDF5 does not tell where they are, so they are searched for."""
    sizes = [text_bytes(content, start, count) for start, count in _text_attributes(content, name)]
    if not sizes:
        raise LimitError(f"the attribute {name.decode(errors='replace')[:40]!r} is not stored plainly")
    return sum(sizes)


def _text_attributes(content: mmap, name: bytes) -> Iterator[tuple[int, int]]:
    """Where the pointers of each start, and their number. The layout is the "attribute message" of HDF5's format."""
    pointers_left = len(content) // _POINTER.itemsize
    for at in [found.start() for found in re.compile(re.escape(name)).finditer(content, _ATTRIBUTE.size + 1)]:
        for versions, gap in ((1, 2), 0), ((3,), 1):
            version, flags, *sizes = _ATTRIBUTE.unpack_from(content, at - gap - _ATTRIBUTE.size)
            if version not in versions or sizes[0] != len(name) + 1:
                continue
            name_size, type_size, shape_size = (size + -size % 8 if version == 1 else size for size in sizes)
            shape_at = at + name_size + type_size
            if content[at + name_size] & 0xF == _VARIABLE_LENGTH or flags & _SHARED_TYPE:
                lengths_at = shape_at + (8 if content[shape_at] == 1 else 4)
                count = math.prod(struct.unpack_from(f"<{content[shape_at + 1]}Q", content, lengths_at))
                if (pointers_left := pointers_left - count) < 0:
                    raise LimitError("its attributes declare more texts than it has room for")
                yield shape_at + shape_size, count
