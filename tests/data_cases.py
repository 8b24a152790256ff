"""One small problem in every form, and an exact "model" that makes the labelled layer visible."""

import numpy as np
import pandas as pd
import xarray as xr

from tlmtl.data.schema import learn_schema, read_layout

TASKS = ["consumer", "aspect"]
FEATURES = ["price", "size", "age"]


def grid(samples=8, seed=0):
    """Labels are out of sorted order, and about a fifth of the cells are unobserved."""
    rng = np.random.default_rng(seed)
    shops = [f"s{i}" for i in rng.permutation(samples)]
    X = xr.DataArray(rng.normal(size=(samples, 3)), {"shop": shops, "trait": FEATURES})
    coords = {"shop": shops, "consumer": [30, 10, 20], "aspect": ["service", "food"]}
    y = xr.DataArray(rng.normal(size=(samples, 3, 2)), coords, name="rating")
    return X, y.where(rng.random(y.shape) > 0.2)


def table(samples=8, seed=0):
    X, y = grid(samples, seed)
    rows = y.to_dataframe().reset_index().join(X.to_pandas(), on="shop")
    return rows[["consumer", *FEATURES, "aspect"]], rows["rating"]


def long(samples=8, seed=0):
    X, y = table(samples, seed)
    coords = {name: ("row", X[name].to_numpy()) for name in TASKS}
    features = xr.DataArray(X[FEATURES].to_numpy(), coords | {"trait": FEATURES}, ("row", "trait"))
    return features, xr.DataArray(y.to_numpy(), dims="row")


def dataset(samples=8, seed=0):
    X, y = grid(samples, seed)
    return X.to_dataset("trait"), y


def plain(samples=8, seed=0):
    X, y = table(samples, seed)
    return X.assign(aspect=X["aspect"] == "service").to_numpy(float), y.to_numpy()


FORMS = {
    "grid": (grid, None),
    "dataset": (dataset, TASKS),
    "long": (long, TASKS),
    "table": (table, TASKS),
    "plain": (plain, [0, -1]),
}


def as_rows(observations):
    """The rows as one matrix in sorted order, to compare data sets."""
    rows = np.column_stack(
        [observations.inputs[observations.record], observations.codes, observations.y, observations.weight]
    )
    return rows[np.lexsort(rows.T)]


def answer(query):
    """Σ (j + 1) x_j + 100 * first code + 1000 * second code ..., wrapped."""
    slopes = np.arange(1, query.inputs.shape[1] + 1)
    values = [
        query.inputs[cells.record] @ slopes + cells.codes @ 10.0 ** np.arange(2, 2 + cells.codes.shape[1])
        for cells in query.blocks(7)
    ]
    return query.wrap(np.concatenate(values))


def expected(X):
    """`answer` for the table form, worked out by pandas."""
    effects = X["consumer"].map({10: 0, 20: 100, 30: 200}) + X["aspect"].map({"food": 0, "service": 1000})
    return pd.Series(X["price"] + 2 * X["size"] + 3 * X["age"] + effects, name="rating")


def read_training(X, y, *, tasks, sample_weight=None, groups=None, allow_missing=False, allow_no_features=False):
    """The schema and the observations, as an estimator reads them."""
    layout = read_layout(X, y, tasks, sample_weight, groups)
    schema = learn_schema(layout, allow_missing, allow_no_features)
    return schema, schema.encode(layout)
