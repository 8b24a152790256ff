"""The file describes the model: it can be read without tlmtl, and one whose parts disagree is refused."""

import json
import re
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from posteriors import INPUTS, SHAPE, made_up_posterior
from sklearn.kernel_approximation import RBFSampler
from sklearn.preprocessing import PolynomialFeatures

from tlmtl import BayesianTensorLSSVR, TensorLSSVR, TensorLSSVRCV, load, storage
from tlmtl.posterior.summary import summarise
from tlmtl.storage.fields import Scope, Variables
from tlmtl.storage.schema import MODEL

pytestmark = pytest.mark.filterwarnings("error", "ignore:The best candidate lies on an edge")

HERE = Path(__file__).parent
TASKS, ROWS = ["site", "crop"], np.arange(len(INPUTS))
X = pd.DataFrame(3 * INPUTS + 5, columns=["p", "q"]).assign(site=np.array(list("abc"))[ROWS % 3], crop=ROWS % 2)
Y = X["p"] * (1 + ROWS % 3) + np.sin(X["q"]) + ROWS % 6
QUICK = {"rank": 2, "C": 10.0, "n_init": 1, "max_iter": 3, "random_state": 0}
NO_DETAILS = dict.fromkeys(["categories", "calendar", "latest"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.nc"


def with_every_term():
    model, posterior = BayesianTensorLSSVR(TASKS, on_unseen="ignore"), made_up_posterior()
    schema, rows = model._read(X, Y, None, ROWS // 15)
    function, model._alignment = summarise(posterior, rows, np.array(list(np.ndindex(SHAPE))), np.ones(6), False, 9)
    model._posterior = posterior
    model._set_fitted(schema, function, "gibbs", rmse=[1.0])
    return model


def dataset_of(model, path):
    model.save(path)
    return storage.read(path)


@pytest.mark.parametrize("kernel", ["linear", "rbf", "matern", "poly"])
def test_the_manuals_code_predicts_without_tlmtl(kernel, path):
    manual = (HERE.parent.parent / "docs" / "saving.md").read_text(encoding="utf-8")
    (code,) = (block for block in re.findall(r"```python\n(.*?)```", manual, re.DOTALL) if "def predict" in block)
    assert re.findall(r"import (\w+)", code) == ["json", "numpy", "xarray"]
    exec(code, namespace := {})

    seen = ROWS % 6 > 0  # one task has no rows
    model = TensorLSSVR(TASKS, kernel=kernel, **QUICK).fit(X[seen], Y[seen])
    model.save(path)
    for (site, crop), rows in X.groupby(TASKS):
        found = namespace["predict"](path, rows[["p", "q"]].to_numpy(), crop=crop, site=site)
        np.testing.assert_allclose(found, model.predict(rows), rtol=1e-6)


def test_every_term_is_saved_under_its_name(path):
    model, rows = with_every_term(), pd.concat([X, X.assign(site="new")])
    model.save(path)
    np.testing.assert_array_equal(load(path).predict(rows, return_std=True), model.predict(rows, return_std=True))
    file = xr.load_dataset(path)
    assert file["model.posterior.terms.cp.coefficients"].dims == ("posterior_basis", "draw", "rank")
    assert file["model.posterior.terms.label_slopes.table.draws"].shape == (3, 5, 3)
    assert file["model.function.factors.0"].sel(site="b").dims == ("component",)


@pytest.mark.parametrize("names", [("draw", "rank"), ("mode", "one"), ("feature", "model.function.shared")])
def test_the_users_dimensions_may_have_the_schemas_names(names, path):
    model = with_every_term()
    vars(model._schema).update(dims=names)
    model.save(path)
    assert load(path).coef_.identical(model.coef_)
    assert xr.load_dataset(path)[f"factor_{names[0]}"][names[0]].values.tolist() == list("abc")


def test_public_attributes_need_no_further_code(path):
    model = with_every_term()
    draws = np.random.default_rng(0).normal(size=(2, 20, 3))
    model.traces_ = xr.Dataset({"scale": (("chain", "draw", "term"), draws)}, {"chain": [0, 1], "term": list("xyz")})
    model.save(path)
    xr.testing.assert_identical(load(path).traces_, model.traces_)


def test_a_search_shares_its_best_estimators_arrays_until_they_differ(path):
    search = TensorLSSVRCV(TASKS, rank=1, C=1.0, gamma=0.1, cv=2, random_state=0).fit(X, Y)
    assert not [name for name in dataset_of(search, path) if name.startswith("model.best_estimator")]
    search.best_estimator_.add_tasks(X.assign(site="d"), Y)
    search.save(path)
    loaded = load(path)
    assert (len(loaded.factors_["site"]), len(loaded.best_estimator_.factors_["site"])) == (3, 4)


MODELS = {
    "linear": lambda: TensorLSSVR(TASKS, kernel="linear", **QUICK).fit(X, Y),
    "kernel": lambda: TensorLSSVR(TASKS, **QUICK).fit(X, Y),
    "terms": with_every_term,
    **{name: lambda name=name: load(HERE / "release-0.1.0" / f"{name}.nc") for name in ("groups", "mean-and-variance")},
}


def changed(dataset, name, values):
    return dataset.drop_vars(name).assign({name: ([f"changed{axis}" for axis in range(values.ndim)], values)})


@pytest.mark.parametrize("kind", MODELS)
def test_any_array_of_another_shape_or_type_is_refused(kind, path):
    dataset = dataset_of(MODELS[kind](), path)
    stored, variables = storage.unpack(dataset, storage.KINDS)["model"], dict(dataset.variables)
    for name in (name for name in dataset if name.startswith("model.")):
        values = dataset[name].to_numpy()
        longer = [np.concatenate([values, values], axis) for axis in range(values.ndim)]
        if name.endswith((".reference", ".groups")):  # nothing else runs along their first dimension
            del longer[0]
        if name.endswith(".dropped"):  # nor along its second
            del longer[1]
        for wrong in (*longer, values[None], np.zeros_like(values, int if values.dtype.kind == "f" else float)):
            scope = Scope(Variables(variables | {name: xr.DataArray(wrong).variable}), ("model",))
            with pytest.raises(ValueError, match=r"model\.|axes don't match"):
                MODEL.read(stored, scope)


@pytest.mark.parametrize("shift", [-3, 10**12])
@pytest.mark.parametrize(
    "name",
    [
        "function.intercepts.codes",
        "function.basis.warp.source",
        "function.basis.ramps.column",
        "posterior.factors.0.keys",
        "posterior.terms.task.table.keys",
        "posterior.likelihood.multipliers.0.keys",
    ],
)
def test_a_position_out_of_range_is_refused(name, shift, path):
    dataset, name = dataset_of(with_every_term(), path), f"model.{name}"
    storage.write(changed(dataset, name, dataset[name].to_numpy() + shift), path)
    with pytest.raises(ValueError, match=r"is damaged.*has a position outside"):
        load(path)


def edited(dataset, place, value):
    manifest = node = json.loads(dataset.attrs["manifest"])
    *steps, last = (int(step) if step.isdigit() else step for step in f"model.{place}".split("."))
    for step in steps:
        node = node[step]
    node[last] = value(deepcopy(node[last])) if callable(value) else value
    return dataset.assign_attrs(manifest=json.dumps(manifest))


def labels(stop):
    return {"@kind": "range_index", "start": 0, "stop": stop, "step": 1, "name": None}


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("estimator", "TensorLSSVR", "not those of a TensorLSSVR"),
        ("estimator", "Pipeline", "unknown estimator"),
        ("alignment", None, "not those of a BayesianTensorLSSVR"),
        ("data.dims", ["site"], "along 'mode'"),
        ("data.dims", ["site", "site"], "dimension twice"),
        ("data.labels.0", labels(4), "where 4 is expected"),
        ("data.labels.0", labels(0), "is empty"),
        ("data.encoder.columns", labels(3), "along 'feature'"),
        ("data.encoder.encodings", [{"position": 2, "kind": "date", **NO_DETAILS}], "is not there"),
        ("data.encoder.encodings", [{"position": 0, "kind": "category", **NO_DETAILS}], "misplaced"),
        ("data.form.columns", labels(99), "neither features"),
        ("function.intercepts.level", "high", "level cannot be of type str"),
        ("function.basis", {"type": "linear_basis"}, "along 'basis'"),
        ("function.scaling", {}, "lacks 'offset'"),
        ("function.shared", {"variable": "shared_factor"}, "shared_factor"),
        ("posterior.basis.kernels", [], "along 'posterior_basis'"),
        ("posterior.terms", lambda terms: terms[1:], "one CP term"),
        ("posterior.terms.1.type", "intercept", "along 'one'"),
        ("posterior.terms.4.table.by", [0, 2], "cannot be 2"),
        ("posterior.terms.4.table.by", [0], "along 'key_column'"),
        ("posterior.factors.1.by", [0], "lacks draws of factor 1"),
        ("posterior.likelihood.type", "cauchy", "unknown type 'cauchy'"),
    ],
)
def test_a_manifest_whose_parts_disagree_is_refused(place, value, message, path):
    storage.write(edited(dataset_of(with_every_term(), path), place, value), path)
    with pytest.raises(ValueError, match=f"is damaged.*{message}"):
        load(path)


@pytest.mark.parametrize(
    ("kernel", "parameters"), [(PolynomialFeatures(2), {"degree": 3}), (RBFSampler(n_components=4), None)], ids=str
)
def test_a_transformer_must_give_as_many_columns_as_there_are_coefficients(kernel, parameters, path):
    dataset = dataset_of(TensorLSSVR(TASKS, kernel=kernel, **QUICK).fit(X, Y), path)
    if parameters:
        dataset = edited(dataset, "function.basis.transformer.parameters", lambda old: old | parameters)
    else:
        dataset = changed(dataset, "model.function.shared", np.ones((5, 2)))
    with pytest.raises(ValueError, match="along 'basis'"):
        storage.from_dataset(dataset)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("posterior.units.steps.items.0.mode", 7, "position outside 'mode'"),
        ("posterior.own_fits.items.0.task.values", [0, 2], "position outside 'label.1'"),
        ("posterior.own_fits.items.0.posterior.factors.items.0.keys.values", [1], "position outside 'label.0'"),
    ],
)
def test_an_earlier_format_meets_the_same_checks(place, value, message):
    with pytest.raises(ValueError, match=message):
        storage.from_dataset(edited(storage.read(HERE / "format-2" / "own-fit.nc"), place, value))
