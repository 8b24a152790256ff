"""Two components of Australian tourism, by state and purpose, that come out the same from either half of the data.

python examples/tourism_factors.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tlmtl import TensorLSSVR, inspection
from tlmtl.datasets.sources import fetch

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rcParams.update({"font.size": 9, "axes.titlelocation": "left", "axes.titleweight": "bold", "axes.titlesize": 10})

tasks = ["State", "Purpose"]
trips = pd.read_csv(fetch("tourism/tourism.csv")).groupby([*tasks, "Quarter"], as_index=False)["Trips"].sum()
X = trips[tasks].assign(year=trips["Quarter"].str[:4].astype(int), quarter=trips["Quarter"].str[-2:])
y = np.log1p(trips["Trips"]).rename("log trips")
model = TensorLSSVR(tasks, rank=2, C=10, random_state=0).fit(X, y)

stability = inspection.component_stability(model, X, y, random_state=0)
print("How well two halves of the quarters agree on each component, from 0 to 1:")
print(stability.to_pandas().round(2))

figure, panels = plt.subplots(1, 4, figsize=(11, 3.1), width_ratios=[1.3, 1.3, 1, 1], layout="constrained")
figure.get_layout_engine().set(wspace=0.05)
seasons = inspection.plot_curves(model, "quarter", ax=panels[0])
seasons.set_title("Components by season")
seasons.get_legend().remove()
for line, dashes in zip(seasons.lines, ("-", "--"), strict=False):
    line.set_linestyle(dashes)
inspection.plot_curves(model, "year", ax=panels[1]).set_title("Components by year")
for dim, ax in zip(tasks, panels[2:], strict=True):
    inspection.plot_factors(model, dim, ax=ax).set(title=f"{dim} factor", ylabel="")
figure.savefig(folder / "tourism-factors.png", dpi=120)
