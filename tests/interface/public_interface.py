"""The public interface as plain data. To pin a release, run this on it and commit the output:

python tests/interface/public_interface.py > tests/interface/release-<version>.json
"""

import dataclasses
import inspect
import json
import warnings
from importlib import import_module

import numpy as np
import pandas as pd
import typer.main
from sklearn.base import BaseEstimator

import tlmtl
from tlmtl import baselines
from tlmtl.cli.app import app

MODULES = ("tlmtl", "tlmtl.baselines", "tlmtl.datasets", "tlmtl.evaluation", "tlmtl.inspection")
REQUIRED = "(required)"
INTERNAL_METHODS = ("_", "assign")  # the last takes internal types, and the manual does not name it


def arguments(function):
    """Each argument's name, kind and default, in order."""
    return [
        [one.name, one.kind.name, REQUIRED if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Of every public function and class, and of the methods that the classes do not owe to other libraries."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = arguments(value)
            for method, function in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
                if not method.startswith(INTERNAL_METHODS) and function.__module__.startswith("tlmtl"):
                    found[f"{path}.{method}"] = arguments(function)
    return found


def fitted_attributes():
    """The public attributes that each estimator has after a fit, and the fields of a simulation."""
    rows, tasks = np.arange(48), ["a", "b"]
    X = pd.DataFrame({"a": rows % 2, "b": rows // 2 % 2, "u": np.sin(rows), "v": np.cos(1.7 * rows)})
    y = X["u"] * (1 + X["a"]) + 0.1 * np.sin(rows**2)
    models = [
        tlmtl.BayesianTensorLSSVR(tasks, n_sweeps=12, random_state=0),
        tlmtl.TensorLSSVR(tasks, kernel="rbf", rank=1, random_state=0),
        tlmtl.TensorLSSVRCV(tasks, kernel="rbf", rank=[1], C=[1.0, 10.0], cv=2, random_state=0),
        baselines.LSSVR(tasks),
        baselines.MTLLSSVR(tasks),
        baselines.ConvexMLMTL(tasks),
        baselines.NonConvexMLMTL(tasks, rank=1),
        baselines.TaskMean(tasks),
        baselines.Tuned(baselines.LSSVR(tasks, kernel="linear"), cv=2, random_state=0),
    ]
    classifiers = [
        tlmtl.BayesianTensorLSSVC(tasks, n_sweeps=12, random_state=0),
        tlmtl.TensorLSSVC(tasks, kernel="rbf", rank=1, random_state=0),
    ]
    found = {"Simulation": [field.name for field in dataclasses.fields(tlmtl.datasets.Simulation)]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these fits are too short to converge
        for model in [*models, *classifiers]:
            names = set(dir(model.fit(X, pd.qcut(y, 3, list("pqr")) if model in classifiers else y))) - set(
                dir(BaseEstimator)
            )
            public = (name for name in sorted(names) if name.endswith("_") and not name.startswith("_"))
            found[type(model).__name__] = [name for name in public if hasattr(model, name)]
    return found


def commands():
    """For each command, its positional arguments in order and its flags, with their defaults."""

    def described(command):
        found = {"arguments": [], "flags": {}}
        for one in command.params:
            default = REQUIRED if one.required else repr(one.default)
            if one.param_type_name == "argument":
                found["arguments"].append([one.name, "POSITIONAL_ONLY", default])
            else:
                use = {"takes a value": not (one.is_flag or one.count), "default": default}
                found["flags"] |= dict.fromkeys([*one.opts, *one.secondary_opts], use)
        return found

    main = typer.main.get_command(app)
    return {"tlmtl": described(main)} | {f"tlmtl {name}": described(one) for name, one in main.commands.items()}


if __name__ == "__main__":
    parts = {"signatures": signatures(), "attributes": fitted_attributes(), "commands": commands()}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in entries.items()) + "\n}"
        for part, entries in parts.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
