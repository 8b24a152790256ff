"""Reads a netCDF-4 file that may be a stranger's: only its own bytes, and no more than its size accounts for.

xarray's reader follows links, pads variables and widens texts before a caller can look, so this one uses h5py alone.
"""

from __future__ import annotations

import itertools
import math
import zlib
from mmap import mmap
from typing import Any

import h5py
import numpy as np
import xarray as xr
from h5py import h5a, h5d, h5l, h5o, h5s, h5t, h5z

from tlmtl.storage.heaps import attribute_text_bytes, text_bytes
from tlmtl.storage.limits import ByteBudget, LimitError

_EXPANSION = 32  # tlmtl does not compress, but a user's tools may
_OBJECT_BYTES, _TEXT_BYTES = 1024, 64  # what each variable, attribute or chunk costs, and each text, however small
_MAX_TEXT_NAMES = 64  # each takes a pass over the file
_FILTERS = [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE, h5z.FILTER_FLETCHER32]  # any other may load a plugin
_CHECKSUM_BYTES = 4
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_DIMENSION_ID, _DIMENSION_IDS = "_Netcdf4Dimid", "_Netcdf4Coordinates"
_UNREAD = {b"CLASS", b"DIMENSION_LIST", b"REFERENCE_LIST", b"_NCProperties", b"_nc3_strict"}
_NON_COORDINATE = "_nc4_non_coord_"


class Reader:
    """Gives what `xarray.open_dataset(decode_cf=False)` would, except that text variables are arrays of objects."""

    def __init__(self, root: h5py.File, content: mmap) -> None:
        if root.id.get_create_plist().get_sizes() != (8, 8):
            raise LimitError("its addresses are not of 64 bits")
        self._root, self._content = root["/"].id, content
        self._budget = ByteBudget(_EXPANSION * len(content))
        self._text_names: set[bytes] = set()

    def attribute(self, name: str) -> Any:
        """One of the file's own attributes, or None."""
        return self._attribute(self._root, name.encode()) if h5a.exists(self._root, name.encode()) else None

    def dataset(self) -> xr.Dataset:
        dimensions, arrays = {}, {}
        for link in self._root:
            name = link.decode()
            attrs = self._attributes(stored := self._open(link))
            if _DIMENSION_ID in attrs and "NAME" in attrs:
                dimensions[int(attrs[_DIMENSION_ID])] = name
                attrs.setdefault(_DIMENSION_IDS, attrs[_DIMENSION_ID])
            attrs.pop(_DIMENSION_ID, None)
            if not str(attrs.pop("NAME", "")).startswith(_BARE_DIMENSION):
                arrays[name.removeprefix(_NON_COORDINATE)] = self._values(stored, f"the variable {name[:80]!r}"), attrs
        variables = {}
        for name, (values, attrs) in arrays.items():
            ids = np.ravel(attrs.pop(_DIMENSION_IDS, ()))
            dims = [dimensions[int(id_)] for id_ in ids] or [f"{name}.axis{axis}" for axis in range(values.ndim)]
            variables[name] = xr.Variable(dims, values, attrs)
        return xr.Dataset(variables, attrs=self._attributes(self._root))

    def _open(self, link: bytes) -> h5d.DatasetID:
        name = repr(link.decode()[:80])
        if b"/" in link or self._root.links.get_info(link).type != h5l.TYPE_HARD:
            raise LimitError(f"{name} is a link, and a model file must hold all of its own data")
        self._budget.charge(_OBJECT_BYTES, "the list of variables")
        if not isinstance(stored := h5o.open(self._root, link), h5d.DatasetID):
            raise LimitError(f"{name} is a group or a type, and a model file holds only variables")
        return stored

    def _attributes(self, owner: Any) -> dict[str, Any]:
        names: list[bytes] = []
        h5a.iterate(owner, names.append)
        self._budget.charge(_OBJECT_BYTES * len(names) // 4, "the list of attributes")
        return {name.decode(): self._attribute(owner, name) for name in names if name not in _UNREAD}

    def _attribute(self, owner: Any, name: bytes) -> Any:
        what, stored = f"the attribute {name.decode()[:80]!r}", h5a.open(owner, name)
        dtype = _plain_type(stored, what)
        if stored.shape is None:  # how netCDF writes an empty text or list
            return "" if dtype.kind in "SO" else np.empty(0, dtype)
        if dtype.kind == "O" and name not in self._text_names:
            self._text_names.add(name)
            if len(self._text_names) > _MAX_TEXT_NAMES:
                raise LimitError(f"it has more than {_MAX_TEXT_NAMES} kinds of text attribute")
            self._budget.charge(attribute_text_bytes(self._content, name), what)
        stored.read(values := self._empty(stored.shape, dtype, what), mtype=h5t.py_create(dtype))
        if dtype.kind in "SO":
            texts = _as_text(values).ravel().tolist()
            return texts[0] if len(texts) == 1 else texts
        return values.ravel()[0] if values.size == 1 else values

    def _values(self, stored: h5d.DatasetID, what: str) -> np.ndarray:
        dtype = _plain_type(stored, what)
        if dtype.kind == "O":
            return self._texts(stored, dtype, what)
        # Even asking for the shape of a virtual variable may open another file.
        properties = stored.get_create_plist()
        if properties.get_layout() not in (h5d.CONTIGUOUS, h5d.COMPACT, h5d.CHUNKED) or properties.get_external_count():
            raise LimitError(f"{what} is stored elsewhere, and a model file must hold all of its own data")
        values = self._empty(stored.shape, dtype, what)
        if not values.size:
            return values
        if stored.get_storage_size() > len(self._content):
            raise LimitError(f"{what} is larger than the file")
        if properties.get_layout() == h5d.CHUNKED:
            self._check_chunks(stored, properties, what)
        elif stored.get_storage_size() < values.nbytes:
            raise LimitError(f"{what} was never written")
        stored.read(h5s.ALL, h5s.ALL, values)
        return values

    def _texts(self, stored: h5d.DatasetID, dtype: np.dtype, what: str) -> np.ndarray:
        """Its properties are left alone, since HDF5 would follow the pointer of their fill value unchecked."""
        if (start := stored.get_offset()) is None and not stored.get_storage_size():
            return np.empty(0, object)  # if its dimension is not empty too, the Dataset is refused
        if start is None or start >= len(self._content):
            raise LimitError(f"{what} is text that is not stored in one piece within the file")
        values = self._empty(stored.shape, dtype, what)
        self._budget.charge(text_bytes(self._content, start, values.size), what)
        stored.read(h5s.ALL, h5s.ALL, values, mtype=h5t.py_create(dtype))
        return _as_text(values)

    def _empty(self, shape: tuple[int, ...], dtype: np.dtype, what: str) -> np.ndarray:
        item_bytes = dtype.itemsize + (_TEXT_BYTES if dtype.kind in "SO" else 0)
        self._budget.charge(math.prod(max(length, 1) for length in shape) * item_bytes, what)
        return np.zeros(shape, dtype)

    def _check_chunks(self, stored: h5d.DatasetID, properties: Any, what: str) -> None:
        """Each must exist, and inflate to no more than its declared size: HDF5 inflates whatever it finds."""
        filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
        if len(set(filters)) < len(filters) or not set(filters) <= set(_FILTERS):
            raise LimitError(f"{what} is compressed by other means than one pass of zlib")
        chunk = properties.get_chunk()
        starts = [range(0, length, step) for length, step in zip(stored.shape, chunk, strict=True)]
        count, chunk_bytes = math.prod(map(len, starts)), math.prod(chunk) * stored.dtype.itemsize
        self._budget.charge(count * (chunk_bytes + _OBJECT_BYTES) - math.prod(stored.shape), what)
        if stored.get_num_chunks() != count:
            raise LimitError(f"{what} was not written in full")
        if h5z.FILTER_DEFLATE not in filters:
            return
        position = filters.index(h5z.FILTER_DEFLATE)
        if h5z.FILTER_SHUFFLE in filters[position:]:
            raise LimitError(f"{what} is shuffled after it is compressed")
        for start in itertools.product(*starts):
            skipped, packed = stored.read_direct_chunk(start)
            if not skipped >> position & 1:
                size = len(zlib.decompressobj().decompress(packed, chunk_bytes + _CHECKSUM_BYTES + 1))
                if not chunk_bytes <= size <= chunk_bytes + _CHECKSUM_BYTES:
                    raise LimitError(f"{what} does not inflate to the size that it declares")


def _plain_type(stored: h5a.AttrID | h5d.DatasetID, what: str) -> np.dtype:
    """Numbers and text. Other types can nest, or refer to other objects."""
    if stored.get_type().get_class() not in (h5t.INTEGER, h5t.FLOAT, h5t.ENUM, h5t.STRING):
        raise LimitError(f"{what} holds neither numbers nor text")
    return np.dtype(stored.dtype)


def _as_text(texts: np.ndarray) -> np.ndarray:
    decoded = (text.decode(errors="surrogateescape") for text in texts.ravel().tolist())
    return np.fromiter(decoded, object, texts.size).reshape(texts.shape)
