"""The script that wrote `format-3/mechanisms/`: a small model for each mechanism of that format, with its answers.

    PYTHONPATH=<a checkout of bac9f75> python tests/storage/make_format_3_models.py

It looks inside that release's models, to assert that each has its mechanism, so it runs on no other.
It leaves existing files alone: they stand for users' files, and must never change.
"""

import json
import warnings

from format_3_cases import CASES, FOLDER, TASKS, predictions, readings, with_new_site

import tlmtl

TERMS = {  # how the name of one of its terms begins
    "counts": "balance",
    "two-classes": "rate",
    "time": "walk",
    "counts-in-time": "future",
    "groups": "group_trend",
    "repeats": "intercept_run",
    "many-labels": "trend_0",
    "own-terms": "own_loadings",
}


def fitted(name, case):
    settings = {"rank": 2, "C": 10.0}
    if case.estimator is not tlmtl.TensorLSSVC:
        settings = {"max_rank": 3, "n_draws": 6, "n_sweeps": 90}
    model = case.estimator(**{"tasks": TASKS, "n_landmarks": 12, "random_state": 0} | settings | case.settings)
    model.fit(case.X, case.y, **case.arguments)
    if name.startswith("added"):
        X, y = with_new_site(case, "fen")  # it sorts first, so every known label's code moves
        model.add_tasks(X, y * (1e-4 if name == "added-small-units" else 2))
    if name in TERMS:
        assert any(term.name.startswith(TERMS[name]) for term in model._posterior.terms), f"{name} lacks its mechanism"
    return model


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "The sampler has not converged")
    for name, make_case in CASES.items():
        if (path := FOLDER / f"{name}.nc").exists():
            continue
        model = fitted(name, case := make_case())
        answers = predictions(model, case) | readings(model)
        lines = (f"{json.dumps(key)}: {json.dumps(values.tolist())}" for key, values in answers.items())
        path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        model.save(path, {"name": name})


if __name__ == "__main__":
    main()
