"""The script that wrote `release-0.1.0/`: a small model for each mechanism of that release, with its answers.

    PYTHONPATH=<a checkout of 56af052> python tests/storage/make_release_models.py

It looks inside that release's models, to assert that each has its mechanism, so it runs on no other.
It leaves existing files alone: they stand for users' files, and must never change.
"""

import json
import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
from release_cases import CASES, FOLDER, TASKS, predictions, readings, with_new_site

import tlmtl

RECORD, GROUP = -2, -1
SETTINGS = {
    "detail": {"n_landmarks": 72, "n_sweeps": 45},
    "separate-fits": {"separate_fits": True, "n_landmarks": 16, "n_sweeps": 60},
    "linear": {"kernel": "linear"},
}


def latent(posterior, *columns):
    """The effects that are looked up by these columns, if they are large enough for a test to miss them."""
    return any(table.columns == columns and np.abs(table.values).max() > 0.01 for table in posterior.latents)


def has_groups(posterior):
    return latent(posterior, RECORD) and latent(posterior, GROUP) and np.abs(posterior.group_trend).max() > 0.01


def keeps_only_moments(posterior):
    tables = (*posterior.latents, *posterior.offsets, *posterior.noise_factors)
    return all(table.values.shape[1] == 1 and table.variance.any() for table in tables)


HAS_ITS_MECHANISM = {
    "records": lambda p: latent(p, RECORD),
    "groups": has_groups,
    "records-in-groups": lambda p: latent(p, RECORD, GROUP) and latent(p, GROUP),
    "repeats": lambda p: latent(p, GROUP) and p.offsets[-1].columns == p.noise_factors[-1].columns == (GROUP, 0, 1),
    "missing": lambda p: len(p.basis.warp.flagged) == 2 and p.hole_noise[:2].any() and len(p.basis.warp.precision),
    "other-units": lambda p: any(step.scale.max() > 100 * step.scale[-1] for step in p.units.steps),
    "long-tail": lambda p: p.basis.warp.source.tolist() == [0, 1, 2, 1],
    "detail": lambda p: len(p.basis.kernels) == 2 and p.basis.kernels[1].variances[1] == 0,
    "separate-fits": lambda p: any(0.15 < own.share < 0.95 for own in p.own_fits),
    "linear": lambda p: not p.basis.kernels and not len(p.basis.ramps.column),
    "grid": lambda p: latent(p, RECORD),
    "added-tasks": lambda p: has_groups(p) and len(p.factors[0].keys) == 4,
    "mean-and-variance": lambda p: has_groups(p) and keeps_only_moments(p),
}


def fitted(name, case):
    if name.startswith("paper"):
        kernel = {"kernel": "linear"} if name == "paper-linear" else {"n_landmarks": 12}
        model = tlmtl.TensorLSSVR(TASKS, rank=2, C=10.0, random_state=0, **kernel).fit(case.X, case.y)
    else:
        settings = {"max_rank": 3, "n_landmarks": 12, "n_draws": 5, "n_sweeps": 90, "separate_fits": False}
        model = tlmtl.BayesianTensorLSSVR(TASKS, random_state=0, **settings | SETTINGS.get(name, {}))
        # Only a table of over a million values is reduced to its moments, and that would be no small file.
        lowered = mock.patch("tlmtl.solvers.bayes.tables._MAX_VALUES", 0)
        with lowered if name == "mean-and-variance" else nullcontext():
            model.fit(case.X, case.y, groups=case.groups)
    if name.endswith("added-tasks"):
        model.add_tasks(*with_new_site(case, "fen"))  # it sorts first, so every known label's code moves
        assert model.factors_["site"]["site"].values.tolist() == ["fen", "hill", "marsh", "plain"]
    assert name.startswith("paper") or HAS_ITS_MECHANISM[name](model._posterior), f"{name} lacks its mechanism"
    return model


def main():
    FOLDER.mkdir(exist_ok=True)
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
