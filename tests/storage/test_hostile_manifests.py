"""Whatever a manifest says, it gives a value of bounded size or a quick ValueError."""

import json
import random
import time
import tracemalloc
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.model_selection import KFold, PredefinedSplit
from sklearn.preprocessing import PolynomialFeatures
from test_stored_values import ARRAYS, INDEXES, SCALARS

from tlmtl import load, storage

HERE = Path(__file__).parent
ROWS = np.arange(12.0).reshape(4, 3)


def node(kind, **parts):
    return {"@kind": kind} | parts


def array(dtype, shape, **parts):
    return node("array", dtype=dtype, shape=shape, **parts)


def packed(value):
    return json.loads(storage.pack(value, storage.KINDS).attrs["manifest"])


def changed(value, *path, to):
    """The manifest of a sound value, with one member replaced."""
    parent = root = packed(value)
    for step in path[:-1]:
        parent = parent[step]
    parent[path[-1]] = to
    return root


def unpacked(manifest):
    text = manifest if isinstance(manifest, str) else json.dumps(manifest)
    return storage.unpack(xr.Dataset({"v": ("n", np.ones(10_000))}, attrs={"manifest": text}), storage.KINDS)


@contextmanager
def within_bounds(note=""):
    start = time.process_time()
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 200e6, note
    finally:
        tracemalloc.stop()
    assert time.process_time() - start < 2, note


COLLIDING = [index * (2**61 - 1) for index in range(200)]
POLYNOMIAL = PolynomialFeatures().fit(np.ones((1, 50)))
TWISTER, PHILOX = np.random.RandomState(0), np.random.Generator(np.random.Philox(0))
RAGGED = {"dims": ["n"], "data": ["x" * 10_000] + [""] * 10_000}
HOSTILE = {
    "long range": (node("tuple", items=node("range", bounds=[0, 10**9, 1])), "too large"),
    "longer range": (node("range", bounds=[0, -(10**30), -1]), "too large"),
    "many ranges": ([node("range", bounds=[0, 10**6, 1])] * 100, "too large"),
    "range as items": (node("set", items=node("range", bounds=[0, 9, 1])), "cannot be of type range"),
    "range index": (node("range_index", start=0, stop=10**12, step=1, name=None), "too large"),
    "wide text": (array("<U400000000", [1], values=["a"]), "too large"),
    "wide void": (array("|V2000000000", [1], values=[]), "too large"),
    "wide text in a small shape": (array("<U1000000", [1], values=["a"] * 1000), "cannot reshape"),
    "text of any width": (array("<U0", [2], values=["a", "b"]), "an array's type"),
    "array in a type": (array("(100000000,)f8", [1], values=[1]), "an array's type"),
    "record type": (array([["a", "f8", [10**9]]], [1], values=[1]), "an array's type"),
    "time in units of zero": (array("<M8[0s]", [1], values=[1]), "an array's type"),
    "empty and long": (array("<f8", [10**12, 0], values=[]), "too large"),
    "open shape": (array("<f8", [-1], variable="v"), "an array's length"),
    "variable as text": (array("<U9", [10_000], variable="v"), "only an array of numbers"),
    "variable used many times": ([array("<f4", [10_000], variable="v")] * 5000, "too large"),
    "printed object": (array("<U9", [1], values=[{"a": 1}]), "plain values"),
    "fraction's exponent": (node("fraction", text="1e999999999"), "a fraction"),
    "division by zero": (node("fraction", text="1/0"), "a fraction"),
    "decimal's exponent": (node("decimal", text="1E+999999999"), "a decimal's exponent"),
    "decimal's negative exponent": (node("decimal", text="1E-999999999"), "a decimal's exponent"),
    "no decimal": (node("decimal", text="zz"), "a decimal"),
    "long integer": ("9" * 100_000, "digits"),
    "deep lists": ("[" * 100_000 + "]" * 100_000, "nested"),
    "deep behind quotes": ('["\\\\","]]\\"]]",' + "[" * 200 + "]" * 201, "nested"),
    "colliding set": (node("set", items=COLLIDING), "same hash"),
    "colliding mapping": (node("mapping", items=[[key, 0] for key in COLLIDING]), "same hash"),
    "index of wide text": (node("index", values=["a"], dtype="S2000000000", name=None), "type of an index"),
    "zone in an index": (node("index", values=[], dtype="datetime64[s, dateutil/x]", name=None), "type of an index"),
    "printed label": (node("index", values=[["a"]], dtype="str", name=None), "index of text"),
    "zone as a path": (changed(pd.Timestamp(0, tz="UTC"), "zone", to="../zone"), "a time zone"),
    "frequency": (changed(pd.Period("2020"), "freq", to="1D" * 10_000), "frequency"),
    "polynomial's degree": (changed(POLYNOMIAL, "parameters", "degree", to=10**9), "degree"),
    "unfitted polynomial's degree": (changed(PolynomialFeatures(), "parameters", "degree", to=[0, 10**9]), "degree"),
    "polynomial's terms": (changed(POLYNOMIAL, "parameters", "degree", to=9), "too large"),
    "polynomial's features": (changed(POLYNOMIAL, "n_features_in_", to=10**9), "too large"),
    "threads": (changed(Nystroem(), "parameters", "n_jobs", to=10**6), "n_jobs"),
    "seed's pool": (changed(np.random.SeedSequence(1), "pool_size", to=10**9), "pool size"),
    "many seeds": ([changed(np.random.SeedSequence(1), "pool_size", to=1024)] * 100, "too large"),
    "twister's position": (changed(TWISTER, "state", "state", to={"key": [1] * 624, "pos": 10**8}), "position"),
    "buffer's position": (changed(PHILOX, "state", "buffer_pos", to=-(10**8)), "position"),
    "stuck stream": (changed(np.random.default_rng(0), "state", "state", to={"state": 0, "inc": 0}), "for ever"),
    "ragged labelled array": (node("data_array", coords={}, **RAGGED), "cannot be of type list"),
    "ragged coordinate": (node("dataset", data_vars={}, coords={"n": RAGGED}, attrs={}), "cannot be of type list"),
    "kind that is no text": (node(["tuple"]), "name of a kind"),
    "missing part": (node("interval"), "TypeError"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_value_is_refused_quickly(name):
    manifest, cause = HOSTILE[name]
    with within_bounds(), pytest.raises(ValueError, match=cause):
        unpacked(manifest)


def test_load_names_the_file_and_the_remedy(tmp_path):
    dataset = storage.read(HERE / "format-2" / "grid.nc")
    dataset.attrs["manifest"] = json.dumps(
        json.loads(dataset.attrs["manifest"]) | {"metadata": HOSTILE["wide text"][0]}
    )
    storage.write(dataset, tmp_path / "model.nc")
    with pytest.raises(ValueError, match=r"model\.nc is damaged.*an array is too large.*Restore a copy"):
        load(tmp_path / "model.nc")


def holding_itself():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize("value", [range(10**9), Decimal("1e99999"), holding_itself()], ids=lambda v: type(v).__name__)
def test_what_would_not_load_is_not_saved(value):
    with pytest.raises(storage.UnstorableError, match=r"refused on loading|holds itself"):
        storage.pack({"value": value}, storage.KINDS)


def test_large_and_odd_values_within_the_bounds_come_back():
    values = [range(10**6), Decimal("-1E+4000"), Decimal("NaN"), '[{"\\' * 500, pd.Period("2020-01-01", "2W-MON")]
    assert repr(unpacked(packed(values))) == repr(values)
    for dtype in (
        "int64[pyarrow]",
        "string[pyarrow]",
        "timestamp[s, tz=Europe/Paris][pyarrow]",
        "Float32",
        "Sparse[int]",
    ):
        index = pd.Index([1, 2]).astype(dtype)
        pd.testing.assert_index_equal(unpacked(packed(index)), index, exact=True)


JUNK = [
    *(None, True, 0, -1, 3, 10**6, 10**9, -(10**9), 2**63, 10**30, 0.5, 1e308, [], {}, [10**9], [[0]], [10**9, 0]),
    *("", "x", "1e999999999", "<U99999999", "|O", "<M8[s]", "|V8", "object", "str", "category", "UTC"),
    node("range", bounds=[0, 10**5, 1]),
    node("float", text="nan"),
]


def places(tree):
    """Each member of a JSON tree, as its container and its key there. A long list gives only its first few."""
    keys = list(tree) if isinstance(tree, dict) else range(min(len(tree), 4)) if isinstance(tree, list) else ()
    for key in keys:
        yield tree, key
        yield from places(tree[key])


def mutated(manifest, donors, rng):
    """A manifest with members dropped, or swapped for junk, for other manifests' parts or for another kind's name."""
    root = [json.loads(manifest)]
    for _ in range(rng.choice([1, 1, 2, 3])):
        parent, key = rng.choice(list(places(root)))
        if key == "@kind":
            parent[key] = rng.choice(["array", "mapping", *(kind.name for kind in storage.KINDS)])
        elif parent is not root and rng.random() < 0.1:
            del parent[key]
        else:
            parent[key] = json.loads(json.dumps(rng.choice(rng.choice([JUNK, donors]))))
    text = json.dumps(root[0])
    cut = rng.randrange(len(text))
    return text if rng.random() < 0.95 else text[:cut] + rng.choice('"\\[]{}9-') + text[cut + 1 :]


@pytest.fixture(scope="module")
def samples():
    transformers = [PolynomialFeatures(), RBFSampler(n_components=2), Nystroem(n_components=2)]
    arguments = [*(one.fit(ROWS) for one in transformers), KFold(), PredefinedSplit([0, 1]), TWISTER, PHILOX]
    labelled = xr.DataArray(ROWS, {"row": list("abcd"), "column": range(3)}, name="rows")
    values = [*SCALARS, *INDEXES, *ARRAYS, *arguments, np.random.default_rng(0), labelled, labelled.to_dataset()]
    return [storage.pack(value, storage.KINDS) for value in values]


@pytest.fixture(scope="module")
def donors(samples):
    return [json.loads(sample.attrs["manifest"]) for sample in samples]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_fuzzed_values(samples, donors, seed):
    rng, n_accepted = random.Random(seed), 0
    for sample in samples * 10:
        manifest = mutated(sample.attrs["manifest"], donors, rng)
        with within_bounds(manifest), suppress(ValueError):
            storage.unpack(sample.assign_attrs(manifest=manifest), storage.KINDS)
            n_accepted += 1
    assert 50 < n_accepted < 9 * len(samples)  # the mutations reach past the first checks, and do break things


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(HERE.glob("format-*/[bgs]*.nc")), ids=lambda path: str(path.relative_to(HERE)))
def test_fuzzed_models(path, donors, monkeypatch):
    rng, sound = random.Random(path.name), storage.read(path)
    for _ in range(40):
        fuzzed = sound.assign_attrs(manifest=mutated(sound.attrs["manifest"], donors, rng))
        monkeypatch.setattr(storage, "read", lambda _, fuzzed=fuzzed: fuzzed)  # writing each would take far longer
        with within_bounds(fuzzed.attrs["manifest"]), suppress(storage.ModelFileError):
            load(path)
