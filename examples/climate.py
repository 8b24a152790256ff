"""Forecast 17 climate variables at five sites from the two months before, and read what the model learned.

python examples/climate.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from tlmtl import BayesianTensorLSSVR, inspection
from tlmtl.datasets import load_ccds
from tlmtl.evaluation import rmse

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rcParams.update({"font.size": 9, "axes.titlelocation": "left", "axes.titleweight": "bold", "axes.titlesize": 10})

X, y = load_ccds()  # X(month, site, feature), y(month, site, variable)
past, future = slice(None, -24), slice(-24, None)
model = BayesianTensorLSSVR(["site", "variable"], random_state=0).fit(X[past], y[past])
predicted = model.predict(X[future])
plain = y[past].mean("month")
print(f"RMSE over the last two years: {rmse(y[future], predicted):.3f}; each task's mean: {rmse(y[future], plain):.3f}")

print("\nDo the sites follow the same rules?")
print(inspection.label_similarity(model, "site").to_pandas().round(2))

print(f"\n{model.summary()}")

figure, panels = plt.subplots(2, 2, figsize=(9.6, 7.4), width_ratios=[1.15, 1], layout="constrained")
inspection.plot_similarity(model, "variable", ax=panels[0, 0]).set_title("Variables that respond alike")
inspection.plot_terms(model, ax=panels[0, 1]).set_title("Where the variance lies")
inspection.plot_feature(model, ax=panels[1, 0])
inspection.plot_errors(y[future], predicted, "variable", ax=panels[1, 1]).set_title("Error over the last two years")
figure.savefig(folder / "climate.png", dpi=100)
