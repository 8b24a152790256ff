"""What the paper's model learns from the Restaurant & Consumer ratings, and how much of it to believe.

python examples/restaurant_factors.py [folder for the pictures]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from tlmtl import TensorLSSVRCV, inspection
from tlmtl.datasets import load_restaurant
from tlmtl.evaluation import rmse, train_test_split

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
plt.rcParams.update({"font.size": 9, "axes.titlelocation": "left", "axes.titleweight": "bold", "axes.titlesize": 10})


def save(figure: plt.Figure, name: str, dpi: int) -> None:
    """As a PNG of 256 colours, which is a third of the size."""
    figure.savefig(folder / name, dpi=dpi)
    Image.open(folder / name).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        folder / name, optimize=True
    )


X, y = load_restaurant()  # X(restaurant, feature), y(restaurant, consumer, aspect)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
model = TensorLSSVRCV(random_state=0).fit(X_train, y_train)
predicted = model.predict(X_test)
print(f"Chose {model.best_params_}; held-out RMSE {rmse(y_test, predicted):.3f}")

print("\nDo the three aspects respond to a restaurant alike?")
print(inspection.label_similarity(model, "aspect").to_pandas().round(2))

print("\nWould other restaurants have given the same components? Near 1 is yes, near 0 no.")
factors = inspection.canonical_factors(model)
stability = inspection.component_stability(model, X_train, y_train, random_state=0)
print(factors[["share"]].assign(stability=stability.mean("resample")).to_pandas().round(2))

print("\nWhere does one predicted rating come from?")
split = inspection.split_prediction(model, X.sel(restaurant=[135085])).sel(consumer="U1001", aspect="food").squeeze()
parts = " ".join(f"{part:+.2f}" for part in split.components.values)
print(f"{split.prediction:.2f} = intercept {split.intercept:.2f}, components {parts}")

# A consumer whose ratings never vary has a flat function, which resembles no other.
varied = inspection.label_similarity(model, "consumer").dropna("consumer", how="all").consumer
figure, panels = plt.subplot_mosaic(
    [["features", "consumers", "tastes"], ["aspects", "consumers", "tastes"]],
    figsize=(10.6, 3.8),
    width_ratios=[1.05, 1, 1.85],
    height_ratios=[1.6, 1],
    layout="constrained",
    gridspec_kw={"wspace": 0.06, "hspace": 0.08},
)
inspection.plot_importance(model, top=6, ax=panels["features"]).set(title="Leading features", xlabel="", ylabel="")
inspection.plot_factors(model, "aspect", ax=panels["aspects"]).set(title="Aspect factor", ylabel="")
inspection.plot_factors(model, "consumer", ax=panels["consumers"]).set(title="Consumer factor", ylabel="")
tastes = inspection.plot_similarity(model, "consumer", select={"consumer": varied}, ax=panels["tastes"])
tastes.set(title="Fitted tastes, compared", xticks=[], yticks=[], ylabel="")
tastes.set_xlabel(f"the {len(varied)} consumers whose ratings vary")
save(figure, "restaurant-factors.png", dpi=130)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.3), width_ratios=[1.25, 1, 1], layout="constrained")
figure.get_layout_engine().set(wspace=0.06)
inspection.plot_search(model, ax=panels[0]).set_title("The search")
inspection.plot_convergence(model, ax=panels[1]).set_title("The final fit")
inspection.plot_predictions(y_test, predicted, ax=panels[2]).set_title("Held-out ratings")
save(figure, "restaurant-fit.png", dpi=100)
