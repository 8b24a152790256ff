"""The limits of the manual, under a cap on memory: a large request is served, or refused at once."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's limit on address space")

PRELUDE = """
import resource
import numpy as np, pandas as pd, psutil, pytest
from tlmtl import BayesianTensorLSSVR, TensorLSSVR

rng = np.random.default_rng(0)

def leave(megabytes):
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + megabytes * 10**6,) * 2)
"""
SCRIPTS = {
    "a grid of tasks needs no more than its result": """
n = 3000
X = pd.DataFrame({"a": np.arange(n), "b": rng.permutation(n), "x": rng.normal(size=n)}).assign(u=0.0, v=0.0, w=0.0)
model = TensorLSSVR(["a", "b"], kernel="linear", rank=1, max_iter=2, random_state=0).fit(X, rng.normal(size=n))
leave(200)
with pytest.raises(MemoryError, match="`coef_` for all 9,000,000 tasks.*factors_"):
    model.coef_
np.testing.assert_allclose(model.intercept_.values[X["a"], X["b"]], model.predict(X.assign(x=0.0)))
""",
    "endless requests are refused": """
X = pd.DataFrame({"t": np.arange(40)})
model = BayesianTensorLSSVR(time="t", n_sweeps=3).fit(X, rng.normal(size=40))
leave(500)
assert model.forecast(10_000).sizes == {"t": 10_000}
with pytest.raises(ValueError, match="at most 10,000"):
    model.forecast(10**7)
for method in (model.predict_draws, model.predict_totals):
    with pytest.raises(ValueError, match="n_draws must be at most 1,000,000"):
        method(X[:1], n_draws=10**8)
with pytest.raises(MemoryError, match="fewer draws"):
    model.predict_draws(X, n_draws=10**6)
""",
    "a text feature of very many values is refused, and the remedy works": """
X = pd.DataFrame({"x": rng.normal(size=1500), "note": [f"n{row % 1001}" for row in range(1500)]})
y = X["x"] + rng.normal(0, 0.1, 1500)
leave(1000)
with pytest.raises(ValueError, match="'note' has 1001 categories.*takes 1,000.*`tasks`"):
    BayesianTensorLSSVR().fit(X, y)
assert BayesianTensorLSSVR("note", kernel="linear").fit(X, y).score(X, y) > 0.9
""",
}


@pytest.mark.parametrize("case", SCRIPTS)
def test_under_a_cap_on_memory(case, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # each thread reserves address space
    result = subprocess.run([sys.executable, "-c", PRELUDE + SCRIPTS[case]], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
