"""A file that points outside itself, or declares more than it holds, is refused before anything is read."""

import shutil
import struct
import tracemalloc
import zlib
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
from make_models import outcomes

from tlmtl import load, storage

pytestmark = pytest.mark.filterwarnings("error")

HERE = Path(__file__).parent
ORIGINAL = HERE / "format-2" / "kernel.nc"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copyfile(ORIGINAL, tmp_path / "model.nc"))


@pytest.fixture
def other(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["private"] = np.arange(8)
    return str(tmp_path / "other.h5")


def assert_refused(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def virtual(file, other):
    layout = h5py.VirtualLayout((8,), "i8")
    layout[:] = h5py.VirtualSource(other, "private", (8,))
    file.create_virtual_dataset("extra", layout)


@pytest.mark.parametrize(
    "add",
    [
        lambda file, other: file.update(extra=h5py.ExternalLink(other, "private")),
        lambda file, other: file.update(extra=h5py.SoftLink("/shared_factor")),
        lambda file, other: file.update(extra=h5py.SoftLink("/extra")),
        lambda file, other: file.create_dataset("extra", (8,), "u1", external=[(other, 0, 8)]),
        virtual,
    ],
    ids=["external link", "soft link", "link to itself", "external storage", "virtual"],
)
def test_data_from_elsewhere(path, other, add):
    with h5py.File(path, "a") as file:
        add(file, other)
    assert_refused(path, "'extra' is .* must hold all of its own data")


def test_text_from_elsewhere(path, other):
    with h5py.File(path, "a") as file:
        file.create_dataset("extra", (2,), h5py.string_dtype(), external=[(other, 0, 32)])
    assert_refused(path, "not stored in one piece within the file")


def test_a_group_that_holds_itself(path):
    with h5py.File(path, "a") as file:
        file["extra"] = file["/"]
    assert_refused(path, "'extra' is a group")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"shape": (10**9,), "chunks": (10**6,), "fillvalue": 1}, "too large"),
        ({"shape": (10**9,)}, "too large"),
        ({"shape": (10**9, 0)}, "too large"),
        ({"shape": (1,), "dtype": "S1000000000"}, "too large"),
        ({"shape": (1,), "maxshape": (None,), "chunks": (10**8,)}, "too large"),
        ({"shape": (10**5,), "chunks": (1,), "dtype": "u1"}, "too large"),
        ({"shape": (100,)}, "never written"),
        ({"shape": (100,), "chunks": (10,)}, "not written in full"),
        ({"data": np.zeros(2 * 10**6), "compression": "gzip"}, "too large"),
        ({"data": np.zeros(100), "compression": "lzf"}, "compressed by other means"),
        ({"shape": (1,), "dtype": np.dtype(("f8", (10**8,)))}, "neither numbers nor text"),
        ({"shape": (1,), "dtype": h5py.vlen_dtype("f8")}, "neither numbers nor text"),
        ({"shape": (1,), "dtype": h5py.ref_dtype}, "neither numbers nor text"),
    ],
    ids=lambda value: value if isinstance(value, str) else ",".join(value),
)
def test_a_variable_that_declares_more_than_it_holds(path, settings, cause):
    with h5py.File(path, "a") as file:
        file.create_dataset("extra", **{"dtype": "f8"} | settings)
    assert_refused(path, f"'extra' .*{cause}")


def test_a_small_chunk_that_inflates_far(path):
    with h5py.File(path, "a") as file:
        extra = file.create_dataset("extra", (8,), "u1", compression="gzip")
        extra.id.write_direct_chunk((0,), zlib.compress(bytes(50_000_000)))
    assert_refused(path, "does not inflate to the size")


def test_one_variable_under_many_names(path):
    with h5py.File(path, "a") as file:
        file["extra"] = np.ones(20_000)
        file.update({f"extra{index}": file["extra"] for index in range(500)})
    assert_refused(path, "too large")


def test_a_long_dimension_pads_nothing(path):
    with h5netcdf.File(path, "a") as file:
        file.dimensions["long"] = None
        file.create_variable("extra", ("long",), "f8")
    with h5py.File(path, "a") as file:
        file["long"].resize((10**9,))
    assert storage.read(path)["extra"].size == 0


def test_a_large_foreign_file_is_not_read(path):
    with h5netcdf.File(path, "w") as file:
        file.dimensions["n"] = 10**9
        file.create_variable("n", ("n",), "f8", chunks=(10**6,), fillvalue=1.0)
    assert_refused(path, "is not a tlmtl model")


def add_texts(file, place, texts):
    if place == "variable":
        file["extra"] = texts
    else:
        file["/" if place == "file's attribute" else "shared_factor"].attrs["extra"] = texts


@pytest.mark.parametrize("place", ["variable", "file's attribute", "variable's attribute"])
@pytest.mark.parametrize("fault", ["one is too long", "all are the same long one"])
def test_texts_that_declare_more_than_the_file_holds(path, place, fault):
    length, count = 54_321, 1000
    with h5py.File(path, "w", libver="earliest") as file:  # later versions of HDF5's headers have checksums
        file.attrs.update(library="tlmtl", format_version=2)
        file["shared_factor"] = np.ones(3)
        add_texts(file, place, np.array(["x" * length] + ["y"] * (count - 1), h5py.string_dtype()))
    content = bytearray(path.read_bytes())
    start = next(
        at
        for at in range(len(content) - 20)
        if struct.unpack_from("<I12xI", content, at) == (length, 1)  # a length and an address, and the next length
    )
    pointers = struct.pack("<I", 2**32 - 1) if fault == "one is too long" else content[start : start + 16] * count
    content[start : start + len(pointers)] = pointers
    path.write_bytes(content)
    assert_refused(path, "'extra' is too large")


def test_a_heap_entry_whose_size_wraps_around(path):
    content = bytearray(path.read_bytes())
    struct.pack_into("<Q", content, content.index(b"GCOL") + 24, 2**64 - 16)
    path.write_bytes(content)
    assert_refused(path, "its texts overlap")


def test_a_compressed_copy_loads(path):
    dataset = xr.load_dataset(ORIGINAL)
    packing = {"zlib": True, "shuffle": True, "fletcher32": True}
    dataset.to_netcdf(path, engine="h5netcdf", encoding=dict.fromkeys(dataset.data_vars, packing))
    assert outcomes(load(path)).equals(outcomes(load(ORIGINAL)))


@pytest.mark.parametrize("name", ["format-1/grid", "format-2/search", "release-0.1.0/separate-fits"])
def test_a_sound_file_reads_as_xarray_reads_it(name):
    expected = xr.load_dataset(HERE / f"{name}.nc", engine="h5netcdf", decode_cf=False)
    xr.testing.assert_identical(storage.read(HERE / f"{name}.nc"), expected)
