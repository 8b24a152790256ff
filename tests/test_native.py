"""When the loops are compiled, and where they are kept."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tlmtl.native import native

LOOP = """
def double(values):
    for i in range(len(values)):
        values[i] *= 2
"""


def test_a_loop_is_compiled_even_if_it_cannot_be_kept():
    """Numba finds no folder for a function that has no file, as for one whose folders are all read-only."""
    exec(LOOP, defined := {})
    native(defined["double"])(values := np.arange(3.0))
    assert values.tolist() == [0, 2, 4]


def test_a_second_process_compiles_nothing(tmp_path):
    script = "import numpy as np; from tlmtl.core.by_key import row_dots; row_dots(*np.ones((2, 3, 3)))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    first, second = (subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(2))
    assert b"data saved" in first
    assert b"data loaded" in second
    assert b"data saved" not in second


@pytest.mark.parametrize("fault", ["empty", "cut short", "a folder"])
def test_a_damaged_cache_stops_nothing(tmp_path, fault):
    script = "import numpy as np; from tlmtl.core.by_key import row_dots; print(row_dots(*np.ones((2, 1, 3))))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.check_output([sys.executable, "-c", script], env=environment)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[: 0 if fault == "empty" else 60])
    if fault == "a folder":  # an OSError, as from a full disk
        index.unlink()
        index.mkdir()
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"[3.]"


def test_the_papers_model_does_without_numba():
    script = """
import sys, tlmtl
data = tlmtl.datasets.make_simulation(n_features=3, random_state=0)
tlmtl.TensorLSSVR(data.tasks, random_state=0).fit(data.X, data.y).predict(data.X_test)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
