"""The tables and figures of paper_experiments.py."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Table 1 of the paper: RMSE, Q² in %, correlation in %, CPU seconds.
PUBLISHED = {
    "restaurant": {
        "MTL-LSSVM": (0.65, 41.83, 62.54, 0.45),
        "MTL-LSSVM-rbf": (0.65, 41.90, 62.55, 0.51),
        "MLMTL-C": (0.65, 40.42, 61.31, 0.45),
        "MLMTL-NC": (0.74, 18.61, 56.12, 41.10),
        "tLSSVM-MTL": (0.61, 45.41, 67.03, 22.86),
        "tLSSVM-MTL-rbf": (0.59, 49.13, 69.54, 19.36),
    },
    "student": {
        "MTL-LSSVM": (2.99, 93.55, 44.66, 0.03),
        "MTL-LSSVM-rbf": (2.49, 95.56, 67.49, 0.04),
        "MLMTL-C": (3.11, 93.03, 36.45, 3.21),
        "MLMTL-NC": (3.34, 91.96, 21.51, 19.10),
        "tLSSVM-MTL": (2.99, 93.54, 45.79, 0.72),
        "tLSSVM-MTL-rbf": (2.44, 95.73, 68.59, 0.41),
    },
    "ccds": {
        "MTL-LSSVM": (0.79, 29.71, 55.50, 1.08),
        "MTL-LSSVM-rbf": (0.70, 46.70, 68.36, 1.50),
        "MLMTL-C": (0.76, 34.56, 58.79, 5.31),
        "MLMTL-NC": (0.83, 24.04, 50.02, 29.44),
        "tLSSVM-MTL": (0.78, 32.64, 58.03, 24.07),
        "tLSSVM-MTL-rbf": (0.65, 54.50, 74.49, 22.01),
    },
}
STYLES = {"tLSSVM-MTL": {"color": "#0072B2", "marker": "o"}, "MTL-LSSVM": {"color": "#D55E00", "marker": "s"}}
TITLES = {"rmse": "Test RMSE", "q2": "Test Q²", "correlation": "Test correlation"}


def markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def mean_and_spread(values: pd.Series) -> str:
    return f"{values.mean():.3f}" + (f" ± {values.std():.3f}" if len(values) > 1 else "")


def real_data_table(name: str, runs: pd.DataFrame) -> str:
    """Means over the repeats, with the paper's figures in brackets."""
    rows = []
    for method, (rmse, q2, correlation, seconds) in PUBLISHED[name].items():
        if len(own := runs[runs["method"] == method]):
            mean = own.mean(numeric_only=True)
            rows.append(
                [
                    method,
                    f"{mean_and_spread(own['rmse'])} ({rmse:.2f})",
                    f"{100 * mean['q2']:.1f} ({q2:.1f})",
                    f"{100 * mean['correlation']:.1f} ({correlation:.1f})",
                    f"{mean['fit_seconds']:.2f} ({seconds:.2f})",
                    f"{mean['search_seconds']:.1f}",
                ]
            )
    return markdown(["Method", "RMSE", "Q², %", "Correlation, %", "One fit, s", "Search, s"], rows)


def snr_table(runs: pd.DataFrame) -> str:
    """Test RMSE by method and SNR."""
    table = runs.groupby(["method", "snr"])["rmse"].agg(mean_and_spread).unstack()
    rows = [[str(method), *map(str, row)] for method, row in table.iterrows()]
    return markdown(["Test RMSE", *(f"{snr:g} dB" for snr in table.columns)], rows)


def draw_snr(runs: pd.DataFrame, path: Path) -> None:
    """Each metric against SNR: the mean over the repeats, in a band from the least to the greatest."""
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for axes, (metric, title) in zip(figure.subplots(1, 3), TITLES.items(), strict=True):
        for method, own in runs.groupby("method"):
            by_snr, style = own.groupby("snr")[metric].agg(["mean", "min", "max"]), STYLES[str(method)]
            axes.plot(by_snr["mean"], label=method, **style)
            axes.fill_between(by_snr.index, by_snr["min"], by_snr["max"], color=style["color"], alpha=0.15, lw=0)
        axes.set(title=title, xlabel="SNR (dB)", xticks=sorted(set(runs["snr"])))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def draw_convergence(curves: pd.DataFrame, noise: float, path: Path) -> None:
    """One line for each start."""
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(curves, color=STYLES["tLSSVM-MTL"]["color"], alpha=0.6, lw=1)[0].set_label("one random start")
    axes.axhline(noise, color="black", ls="--", lw=1, label="noise level")
    axes.set(xlabel="Sweep", ylabel="Training RMSE", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
