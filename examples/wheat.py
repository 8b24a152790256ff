"""Rank wheat varieties from an unbalanced trial in California, and predict a new site and a new year.

python examples/wheat.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.datasets.sources import fetch
from tlmtl.evaluation import rmse

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rcParams.update({"font.size": 9, "axes.titlelocation": "left", "axes.titleweight": "bold", "axes.titlesize": 10})

tasks = ["variety", "site", "year"]
plots = pd.read_csv(fetch("wheat/george.wheat.txt"), sep="\t").rename(columns={"gen": "variety", "loc": "site"})
plots = plots.query("year >= 2011").dropna(subset="yield")
model = BayesianTensorLSSVR(tasks).fit(plots[tasks], plots["yield"])
print(model.summary(), end="\n\n")

ranking = inspection.label_effects(model, "variety").to_pandas().sort_values("mean", ascending=False)
raw = plots.groupby("variety").agg(plain_mean=("yield", "mean"), plots=("yield", "size"), years=("year", "nunique"))
print(ranking.join(raw).head(4).round(2), ranking.join(raw).nlargest(1, "plain_mean").round(2), sep="\n")
first, second = ranking.index[:2]
print(inspection.contrast(model, {"variety": first}, {"variety": second}).to_pandas().round(2))
chances = inspection.label_effects(model, "variety", by="site")["p_best"]
print(pd.DataFrame({"winner": chances.idxmax("variety").to_pandas(), "chance": chances.max("variety").to_pandas()}))

figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
figure.get_layout_engine().set(wspace=0.06)
inspection.plot_terms(model, ax=panels[0]).set(title="Variance components", ylabel="")
leading = inspection.plot_label_effects(model, "variety", select={"variety": ranking.index[:12]}, ax=panels[1])
leading.set_title("The twelve leading varieties")
inspection.plot_label_effects(model, "site", ax=panels[2]).set(title="Sites", ylabel="")
figure.savefig(folder / "wheat.png", dpi=100)

for name, is_new in {"the year 2018": plots["year"] == 2018, "the site Kings": plots["site"] == "Kings"}.items():
    old, new = plots[~is_new], plots[is_new]
    earlier = BayesianTensorLSSVR(tasks, on_unseen="ignore").fit(old[tasks], old["yield"])
    lower, upper = earlier.predict_interval(new[tasks])
    error, held = rmse(new["yield"], earlier.predict(new[tasks])), new["yield"].between(lower, upper).mean()
    print(f"\nWithout {name}: RMSE {error:,.0f} there, and the 90% intervals hold {held:.0%} of {len(new):,} plots.")

is_first = new["year"] == new["year"].min()
later = new[~is_first]
before = rmse(later["yield"], earlier.predict(later[tasks]))
after = rmse(later["yield"], earlier.add_tasks(new[tasks][is_first], new["yield"][is_first]).predict(later[tasks]))
print(f"Given its first year, the RMSE of its later ones goes from {before:,.0f} to {after:,.0f}.")
