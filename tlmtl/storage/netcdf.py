"""A Dataset to a model file and back, with the checks that tell a damaged, foreign or newer file apart."""

from __future__ import annotations

import hashlib
import io
import mmap
import os
import threading
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from tlmtl.storage.atomic import replacing
from tlmtl.storage.codec import MODEL_PREFIX, STATE
from tlmtl.storage.heaps import check_heaps
from tlmtl.storage.limits import LimitError
from tlmtl.version import __version__

FORMAT_VERSION = 4
_LIBRARY = "tlmtl"
_HDF5 = b"\x89HDF\r\n\x1a\n"


class ModelFileError(ValueError):
    """A file is cut off, damaged, not a model, or of a newer format."""


def write(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Stamp a packed Dataset, and put it at `path` in one step."""
    stamp = {"library": _LIBRARY, "library_release": __version__, "format_version": FORMAT_VERSION}
    dataset = dataset.copy()
    dataset.attrs = stamp | dataset.attrs | {"checksum": checksum(dataset)}
    # HDF5 does not recover cleanly from a full disk, so it writes to memory.
    content = io.BytesIO()
    # `to_netcdf` would ask an active Dask client for a lock on the buffer, and fail.
    with xr.backends.H5NetCDFStore.open(content, mode="w", lock=threading.Lock()) as store:
        dataset.dump_to_store(store)
    with replacing(path) as draft:
        draft.write_bytes(content.getbuffer())


def read(path: str | os.PathLike[str]) -> xr.Dataset:
    """The checked content of a model file, in memory."""
    import h5py

    from tlmtl.storage.hdf5 import Reader

    with Path(path).expanduser().open("rb") as file:
        _check_signature(file, path)
        try:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                check_heaps(content)
                with h5py.File(file) as root:
                    reader = Reader(root, content)
                    _check_stamp(reader.attribute("library"), reader.attribute("format_version"), path)
                    dataset = reader.dataset()
            is_whole = str(dataset.attrs["checksum"]) == checksum(dataset)
        except (ModelFileError, MemoryError):
            raise
        except LimitError as error:
            raise damaged(path, str(error)) from error
        except Exception as error:  # HDF5 reports damage by many classes of error
            if "truncated" in str(error):
                raise _cut_off(path) from error
            raise damaged(path, f"it cannot be read as netCDF ({error})") from error
    if not is_whole:
        raise damaged(path, "its content does not match its checksum")
    return dataset


def checksum(dataset: xr.Dataset) -> str:
    """SHA-256 of the manifest and then of each of its variables, by name, as little-endian bytes in C order."""
    digest = hashlib.sha256(dataset.attrs["manifest"].encode())
    for name in sorted(str(name) for name in dataset.data_vars if str(name).startswith((MODEL_PREFIX, STATE))):
        values = dataset[name].to_numpy()
        digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def damaged(path: str | os.PathLike[str], cause: str) -> ModelFileError:
    return ModelFileError(f"{path} is damaged or corrupt: {cause}. Restore a copy, or fit and save the model again.")


def _check_signature(file: BinaryIO, path: str | os.PathLike[str]) -> None:
    start = file.read(128)
    file.seek(0)
    if _HDF5.startswith(start[: len(_HDF5)]) and len(start) < 128:  # too short for HDF5 to know its own length
        raise _cut_off(path, "truncated" if start else "empty")
    if not start.startswith(_HDF5):
        raise _foreign(path, "it is not a netCDF-4 file")


def _check_stamp(library: Any, version: Any, path: str | os.PathLike[str]) -> None:
    if str(library) != _LIBRARY:
        raise _foreign(path, "it is a netCDF file of other data")
    if not isinstance(version, Integral) or int(version) < 1:
        raise damaged(path, f"its format version is {version!r}")
    if int(version) > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has format version {version}, which is newer than this tlmtl ({__version__}) reads: "
            f"up to {FORMAT_VERSION}. Upgrade tlmtl to open it."
        )


def _cut_off(path: str | os.PathLike[str], state: str = "truncated") -> ModelFileError:
    return ModelFileError(
        f"{path} is cut off: the file is {state}. Copy or download it again, or save the model again."
    )


def _foreign(path: str | os.PathLike[str], cause: str) -> ModelFileError:
    return ModelFileError(f"{path} is not a tlmtl model: {cause}. Give a file that `model.save` or `tlmtl fit` wrote.")
