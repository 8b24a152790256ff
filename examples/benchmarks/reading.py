"""Whether what a Bayesian model says about itself is true.

    python examples/benchmarks/reading.py [brute mixed coverage noise report]

brute     importance and similarity, against plain predictions for new records, on the tables of tables.py
mixed     label_effects and contrast, against a linear mixed model; it needs statsmodels
coverage  of their 90% intervals, on planted data
noise     how often a summary claims structure in pure noise
report    the time to build a report on 1,000 × 50 labels, over that of the fit
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scoring import print_header, print_row
from tables import TABLES

from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.report.building import build_report

TASKS = ["variety", "site"]


def brute() -> None:
    print_header("Table", "Importance: worst error over the largest", "Similarity: worst error")
    for name, load in TABLES.items():
        if not (case := load()).features:
            continue
        (train, test), rng = case.split(), np.random.default_rng(1)
        model = BayesianTensorLSSVR(case.tasks, on_unseen="ignore", random_state=0).fit(
            train.drop(columns="y"), train.y
        )
        X, labels = test.drop(columns="y"), {dim: train[dim].unique() for dim in case.tasks}
        rows, others = (X.sample(6000, replace=True, random_state=rng).reset_index(drop=True) for _ in range(2))
        rows = rows.assign(**{dim: rng.choice(known, len(rows)) for dim, known in labels.items()})
        importance, before = inspection.feature_importance(model, X).overall.to_series()[:8], model.predict(rows)
        changes = [model.predict(rows.assign(**{one: others[one]})) - before for one in importance.index]
        missed = np.abs(np.sqrt(np.mean(np.square(changes), axis=1) / 2) - importance).max() / importance.max()

        select = {dim: known[:60] for dim, known in labels.items()}
        grid, errors = inspection.predict_tasks(model, rows[:400], select), []
        for dim in case.tasks:
            values = (grid - grid.mean("sample")).transpose(dim, ...).values.reshape(grid.sizes[dim], -1)
            errors.append(abs(np.corrcoef(values) - inspection.label_similarity(model, dim, X, select=select)).max())
        print_row(name, f"{missed:.3f}", f"{np.nanmax(errors):.3f}")


def trial(seed: int, is_balanced: bool, interaction: float = 0.0) -> tuple[pd.DataFrame, np.ndarray]:
    """Eight varieties at ten sites in two blocks, and their true means. Unbalanced, good varieties get good sites."""
    rng = np.random.default_rng(seed)
    variety, site = rng.normal(0, 3, 8), rng.normal(0, 3, 10)
    means = 20 + variety[:, None] + site + rng.normal(0, interaction, (8, 10))
    plots = pd.DataFrame(np.indices((8, 10, 2)).reshape(3, -1)[:2].T, columns=TASKS)
    plots["y"] = means[plots.variety, plots.site] + rng.normal(size=len(plots))
    chance = 1 if is_balanced else np.where((variety[plots.variety] > 0) == (site[plots.site] > 0), 0.9, 0.35)
    return plots[rng.random(len(plots)) < chance], means.mean(axis=1)


def mixed() -> None:
    from statsmodels.formula.api import mixedlm

    print_header("Design", "Means: mean gap", "worst", "Contrasts: mean gap", "worst")
    for is_balanced in (True, False):
        gaps = []
        for seed in range(8):
            plots = trial(seed, is_balanced)[0]
            rival = mixedlm("y ~ 0 + C(variety)", plots, groups=plots.site).fit()
            means, covariance = rival.fe_params.to_numpy(), rival.cov_params().to_numpy()[:8, :8]
            model = BayesianTensorLSSVR(TASKS, random_state=seed).fit(plots[TASKS], plots.y)
            ours, steps = (
                inspection.label_effects(model, "variety")["mean"].values,
                np.roll(np.eye(8), 1, 1) - np.eye(8),
            )
            contrasts = [inspection.contrast(model, {"variety": (k + 1) % 8}, {"variety": k})["mean"] for k in range(8)]
            errors = np.sqrt([np.diag(covariance), np.diag(steps @ covariance @ steps.T)])
            gaps.append(np.abs([ours - means, contrasts - steps @ means]) / errors)
        figures = np.transpose([np.mean(gaps, axis=(0, 2)), np.max(gaps, axis=(0, 2))]).ravel()
        print_row("balanced" if is_balanced else "unbalanced", *(f"{gap:.2f}" for gap in figures))
    print("\nIn the mixed model's standard errors.")


def coverage() -> None:
    print_header("Design", "Interaction's s.d.", "Means", "Contrasts")
    for is_balanced, interaction in ((True, 0), (False, 0), (False, 1)):
        held = []
        for seed in range(30):
            plots, truth = trial(seed, is_balanced, interaction)
            model = BayesianTensorLSSVR(TASKS, random_state=seed).fit(plots[TASKS], plots.y)
            effects = inspection.label_effects(model, "variety").to_pandas()
            for k, true in enumerate(truth):
                step = inspection.contrast(model, {"variety": k}, {"variety": (k - 1) % 8})
                held.append([effects.lower[k] < true < effects.upper[k], step.lower < true - truth[k - 1] < step.upper])
        print_row(
            "balanced" if is_balanced else "unbalanced", interaction, *(f"{x:.0%}" for x in np.mean(held, axis=0))
        )


def noise() -> None:
    print_header("Pure noise", "Tables in which structure was claimed")
    for kind in ("plain", "exposure", "time"):
        claims = []
        for seed in range(12):
            rng, (n_rows, n_features) = np.random.default_rng(seed), [(120, 0), (300, 3), (1200, 5)][seed % 3]
            X, y = pd.DataFrame(rng.normal(size=(n_rows, n_features))).add_prefix("x"), rng.normal(size=n_rows)
            X = X.assign(variety=np.arange(n_rows) % 4, site=np.arange(n_rows) % 3)
            model, given = BayesianTensorLSSVR(TASKS), {}
            if kind == "exposure":
                given = {"exposure": rng.choice([0.1, 1, 30], n_rows)}
                model, y = model.set_params(likelihood="count"), rng.poisson(0.2 * given["exposure"])
            elif kind == "time":
                months = pd.date_range("2010-01-01", periods=n_rows // 12, freq="MS").repeat(12)
                model, X = model.set_params(time="month"), X.assign(month=months)
            claims.append("No structure was found" not in model.fit(X, y, **given).summary())
        print_row(kind, f"{sum(claims)} of {len(claims)}")


def report() -> None:
    import matplotlib

    matplotlib.use("svg")
    rng = np.random.default_rng(0)
    x, (store, product) = rng.normal(size=(30_000, 5)), rng.integers([1000, 50], size=(30_000, 2)).T
    loadings = rng.normal(size=(1000, 3))[store] * rng.normal(size=(50, 3))[product]
    y = np.sum(loadings * np.c_[x[:, 0], np.sin(2 * x[:, 1]), x[:, 2] / 2], axis=1) + rng.normal(size=1000)[store]
    X, start = pd.DataFrame(x).add_prefix("x").assign(store=store, product=product), time.perf_counter()
    model = BayesianTensorLSSVR(["store", "product"], random_state=0).fit(X, y + rng.normal(0, 0.5, len(y)))
    fitted = time.perf_counter()
    build_report(model)
    print(f"\nThe fit took {fitted - start:.0f} s, and the report {time.perf_counter() - fitted:.0f} s.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (brute, mixed, coverage, noise, report)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}; by default all")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts or parts:
        parts[name]()
