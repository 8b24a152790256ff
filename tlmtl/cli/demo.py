"""`tlmtl demo`: the paper's simulation, whose true factors are known."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from tlmtl.baselines import LSSVR, TaskMean
from tlmtl.cli.accuracy import measure
from tlmtl.cli.console import say, show
from tlmtl.cli.fitting import save
from tlmtl.datasets import make_simulation
from tlmtl.estimators.tensor_lssvr import TensorLSSVR
from tlmtl.evaluation import rmse
from tlmtl.inspection import canonical_factors
from tlmtl.io.writing import check_output
from tlmtl.report.account import TASK_MEAN
from tlmtl.text import plural, table


def run_demo(seed: int, out: Path | None) -> None:
    if out is not None:
        check_output(out)
    data = make_simulation(random_state=seed)
    (X, y), (X_test, y_test) = ((rows.drop(columns="y"), rows["y"]) for rows in data.tables())
    say(
        f"Simulated {' × '.join(map(str, data.intercept.shape))} tasks whose weights form a tensor of rank 3. "
        f"Each task has {data.X.sizes['feature']} features but only {len(data.X)} training rows."
    )
    model = TensorLSSVR(data.tasks, rank=3, C=100, kernel="linear", random_state=seed).fit(X, y)
    means = TaskMean(data.tasks).fit(X, y)
    separate = LSSVR(data.tasks, C=100, kernel="linear").fit(X, y)

    models = {
        "each task's mean (baseline)": means,
        "an LS-SVM for each task (baseline)": separate,
        "TensorLSSVR": model,
    }
    errors = [[name, rmse(y_test, fitted.predict(X_test))] for name, fitted in models.items()]
    show(f"\nRMSE on {plural(len(y_test), 'new row')}:")
    show(table([*errors, ["the noise, which no model can beat", data.noise]], indent="  "))

    factors = canonical_factors(model)
    learned = [factors[f"{dim}_factor"] for dim in data.tasks]
    truth = _aligned(data.weights.factors[1:], [factor.values for factor in learned])
    rows: list[list[Any]] = [["", "", *(f"component {k}" for k in range(model.rank))]]
    for dim, found, true in zip(data.tasks, learned, truth, strict=True):
        for label, ours, theirs in zip(found[dim].values, found.values, true, strict=True):
            rows.append([dim, label, *(f"{a:z5.2f} ({b:z5.2f})" for a, b in zip(ours, theirs, strict=True))])
    show(f"\nThe learned factors, with the true ones in brackets:\n{table(rows, indent='  ')}")

    if out is not None:
        accuracy = measure(model, {TASK_MEAN: means}, X_test, y_test) | {"held_out": plural(len(y_test), "row")}
        save(model, out, source="the simulation", n_rows=len(y), columns=[], accuracy=accuracy)
    say("\nFor your own data: tlmtl fit DATA --tasks COLUMN,COLUMN --target COLUMN")


def _aligned(truth: list[np.ndarray], learned: list[np.ndarray]) -> list[np.ndarray]:
    """The true factors in the order, scale and signs of the learned ones, which a CP tensor leaves free."""
    truth = [factor / np.linalg.norm(factor, axis=0) for factor in truth]
    cosines = [ours.T @ theirs for ours, theirs in zip(learned, truth, strict=True)]
    components, order = linear_sum_assignment(np.abs(np.prod(cosines, axis=0)), maximize=True)
    return [factor[:, order] * np.sign(cos[components, order]) for factor, cos in zip(truth, cosines, strict=True)]
