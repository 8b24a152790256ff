"""Write a small model of each kind in the current format, with its predictions, for later releases to open.

    python tests/storage/make_models.py

Run it when a format is released, and raise LAST_RELEASED in test_earlier_formats.py.
The folder of a released format must never change.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone
from sklearn.kernel_approximation import RBFSampler

import tlmtl
from tlmtl.selection import TaskKFold
from tlmtl.storage import FORMAT_VERSION

TASKS = ["city", "opened"]
CITIES = np.array(["Zürich", "東京", "Quito"])
OPENED = pd.DatetimeIndex(["2020-01-01 09:00", "2020-07-01 09:00"], tz="Europe/Zurich")


def table(rows):
    """Features and a target by formula, since a random stream may change between NumPy's releases."""
    rows = np.asarray(rows)
    X = pd.DataFrame({"city": CITIES[rows % 3], "opened": OPENED[rows // 3 % 2]})
    X = X.assign(size=np.sin(rows), age=np.cos(1.7 * rows), roof=pd.Categorical(np.where(rows % 5, "flat", "tiled")))
    X["checked"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(rows % 7, "D")
    y = (1 + rows % 3) * X["size"] + (rows // 3 % 2) * X["age"] ** 2 + 0.1 * np.sin(rows**2)
    return X, y.rename("rent")


def outcomes(model):
    """What a release must reproduce from the file: its predictions, and any interval."""
    X, _ = table(range(100, 112))
    found = {"prediction": model.predict(X)}
    if hasattr(model, "predict_interval"):
        found["lower"], found["upper"] = model.predict_interval(X)
    return pd.DataFrame(found)


def models():
    X, y = table(range(48))
    common = {"tasks": TASKS, "random_state": 0}
    cv = TaskKFold(TASKS, n_splits=2, random_state=0)
    search = tlmtl.TensorLSSVRCV(rank=[1, 2], C=np.array([1.0, 10.0]), kernel="linear", cv=cv, **common)
    features = xr.Dataset.from_dataframe(X[["size", "age"]].rename_axis("flat")).to_dataarray("feature")
    grid = y.to_frame().join(X[TASKS]).rename_axis("flat").set_index(TASKS, append=True)["rent"].to_xarray()
    bayesian = tlmtl.BayesianTensorLSSVR(max_rank=4, n_landmarks=12, n_draws=6, **common)
    stray = (X["city"] == "Quito") & (X["opened"] == OPENED[0])
    return {
        "kernel": tlmtl.TensorLSSVR(rank=2, C=10.0, n_landmarks=12, **common).fit(X, y),
        "grid": tlmtl.TensorLSSVR(rank=2, C=10.0, kernel=RBFSampler(n_components=9), **common).fit(features, grid),
        "search": search.fit(X, y),
        "bayesian": clone(bayesian).fit(X, y),
        "own-fit": clone(bayesian).fit(X, y + 200 * stray, groups=np.arange(48) // 4),
    }


def write_models(folder):
    folder.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best candidate lies on an edge|The targets of task")
        for name, model in models().items():
            model.save(folder / f"{name}.nc", {"name": name})
            outcomes(model).to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    write_models(Path(__file__).parent / f"format-{FORMAT_VERSION}")
