"""What a fit has found, and how far to trust it, in plain sentences. The summary and the report both say them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.core.exchanges import at_most
from tlmtl.core.uncertainty import Length, Means, Sizes
from tlmtl.estimators.convergence import LARGEST_R_HAT, disagreement
from tlmtl.estimators.response import Response
from tlmtl.estimators.units import OTHER_UNITS
from tlmtl.text import joined, label_text, plural

LEVEL = 0.9  # of the intervals
SURE = 0.999  # of the interval that must leave out zero for an effect to be claimed, since many are tried
CLEAR_SHARE = 0.05  # of the variance, which a term's lower bound must pass
LITTLE = 0.5  # of the fitted variation: components that hold less are not to be read
_TRIFLE = 0.05  # of the largest importance
_MOST_NAMED, _MOST_TASKS = 3, 5000


def units_of(model: Any, unnamed: str) -> str:
    """What the model's function measures, as in "the log odds of decision = reject"."""
    name, classes = label_text(model._fitted_schema.form.target_name or unnamed), getattr(model, "class_labels_", [])
    if len(classes) and model._class_mode is None:
        name = f"{name} = {label_text(classes[1])}" if len(classes) == 2 else f"a higher class of {name}"
    return name if model.link_scale_ == "target" else f"the {model.link_scale_} of {name}"


class Findings:
    """A model without draws cannot tell an effect from noise, so nothing of it counts as clear, or as unclear."""

    def __init__(self, model: Any) -> None:
        self.model, self.schema = model, model._fitted_schema
        self.response: Response = model._response()
        self.has_draws = self.response.posterior is not None
        self.class_mode = model._class_mode

    @property
    def target(self) -> str:
        name = self.schema.form.target_name
        return label_text(name) if name else "the target"

    @property
    def units(self) -> str:
        return units_of(self.model, "the target")

    @cached_property
    def importance(self) -> Sizes:
        return self.response.importance(self.response.inputs)

    @cached_property
    def clear_features(self) -> list[int]:
        """The columns of X that matter, the most important first."""
        if not self.schema.has_features:
            return []
        importance = self.importance
        lower = importance.bounds(SURE)[0] if self.has_draws else importance.value
        is_clear = (lower > 0) & (importance.value > _TRIFLE * importance.value.max())
        return [column for column in np.argsort(-importance.value, kind="stable").tolist() if is_clear[column]]

    @cached_property
    def label_means(self) -> dict[int, Means]:
        """For each task dimension with several labels. Where classes are a dimension, for each class."""
        modes = [mode for mode, size in enumerate(self.schema.shape) if size > 1 and mode != self.class_mode]
        average, labels = self.response.training_average(), list(map(np.arange, self.schema.shape))
        classes = [] if self.class_mode is None else [self.class_mode]
        return {mode: self.response.means(average, [mode, *classes], labels) for mode in modes}

    @cached_property
    def clear_modes(self) -> list[int]:
        """The task dimensions whose labels differ."""

        def differ(mode: int, means: Means) -> bool:
            draws = means.draws.reshape(len(means.draws), self.schema.shape[mode], -1)
            return Length.of(draws - draws.mean(axis=1, keepdims=True)).bounds(SURE)[0] > 0

        return [mode for mode, means in self.label_means.items() if not self.has_draws or differ(mode, means)]

    @cached_property
    def clear_terms(self) -> list[str]:
        """The terms that surely hold some of the variance, the largest first. The classes' levels are no finding."""
        if not hasattr(self.model, "terms_"):
            return []
        terms = self.model.terms_.to_pandas().sort_values("mean", ascending=False)
        names = terms.index[terms["lower"] > CLEAR_SHARE]
        plain = ["noise"] + ([] if self.class_mode is None else [f"intercept: {self.schema.dims[self.class_mode]}"])
        return [name for name in names if name not in plain]

    @cached_property
    def mixed_units(self) -> int | None:
        """A dimension whose labels' noise falls into groups of very different size, if there is one."""
        if (posterior := self.response.posterior) is None or self.model.link_scale_ != "target":
            return None
        tasks = at_most(_MOST_TASKS, self.response.function.intercepts.codes)
        batch = posterior.batch(self.response.inputs[:1], np.zeros(len(tasks), int), tasks, None)
        variance = posterior.noise.variance(batch, np.zeros(len(tasks))).mean(axis=1)
        sizes = pd.Series(np.log(np.sqrt(variance) * posterior.units_at(tasks)[1]))
        gaps = [np.diff(np.sort(sizes.groupby(labels).mean())).max(initial=0) for labels in tasks.T]
        return int(np.argmax(gaps)) if max(gaps) > np.log(OTHER_UNITS) else None

    @property
    def has_structure(self) -> bool:
        return bool(self.clear_features or self.clear_modes or self.clear_terms)

    @property
    def components_share(self) -> float:
        return self.response.components_share

    def found(self) -> list[str]:
        if self.has_draws and not self.has_structure:
            return ["No structure was found: no feature or label has an effect that stands out from the noise."]
        if (mode := self.mixed_units) is not None:
            dim = label_text(self.schema.dims[mode])
            return [
                f"The labels of {dim} are in very different units, so shares, importances and averages follow the "
                f"largest. Bring them to like units, or read one label of {dim} at a time with `select`."
            ]
        return [*self._explained(), *map(self._of_labels, self.clear_modes), *self._alike(), *self._of_features()]

    def trust(self) -> list[str]:
        added = getattr(self.model, "n_samples_added_", 0)
        stale = f"The count, the noise and the shares leave out the {plural(added, 'observation')} of add_tasks."
        return [*self._of_convergence(), *[stale] * bool(added)]

    def _of_convergence(self) -> list[str]:
        if not self.has_draws:
            return ["This model gives no intervals, so it cannot tell an effect from noise. The Bayesian models can."]
        if not hasattr(self.model, "converged_"):
            return ["This model was fitted by release 0.1, which could not tell if it had converged. Fit again to see."]
        if not self.model.converged_:
            return ["The fit has not converged, so all of this may be off. Fit again with a larger n_sweeps."]
        if disagreement(self.model.diagnostics_, self.model.posterior_) > LARGEST_R_HAT:
            return ["Each start has converged, but they disagree. The intervals hold all of their answers."]
        return ["The fit has converged."]

    def _explained(self) -> list[str]:
        if not hasattr(self.model, "terms_"):
            return []
        noise = self.model.terms_.sel(term="noise")
        if self.class_mode is not None:  # most of it may be how common each class is
            return []
        shares = (1 - float(noise[name]) for name in ("mean", "upper", "lower"))
        share = "over 99%" if noise["upper"] < 0.01 else "{:.0%} ({:.0%} to {:.0%})".format(*shares)
        return [f"The model explains {share} of the variance in {self.units}."]

    def _of_labels(self, mode: int) -> str:
        dim, labels = label_text(self.schema.dims[mode]), self.schema.labels[mode]
        if self.class_mode is not None:
            return f"The labels of {dim} differ in how likely each class is."
        means = self.label_means[mode]
        values = means.draws.mean(axis=0)[0]
        digits = max(2 - int(np.floor(np.log10(np.ptp(values) or 1.0))), 0)  # enough to tell them apart
        high, low = (
            f"{label_text(labels[at])} ({values[at]:z,.{digits}f})" for at in (values.argmax(), values.argmin())
        )
        chance = means.chance_of_highest(len(values))[values.argmax()] if self.has_draws else None
        sure = (
            "" if chance is None else f", with {min(chance, 0.99):.0%} probability" + " or more" * bool(chance > 0.99)
        )
        return f"By {dim}, {high} is highest{sure}, and {low} lowest."

    def _alike(self) -> list[str]:
        dims = [label_text(self.schema.dims[mode]) for mode in self.label_means if mode not in self.clear_modes]
        given = ", at the same features" * bool(self.clear_features)
        return [f"The labels of {joined(dims)} do not clearly differ on average{given}."] if dims else []

    def _of_features(self) -> list[str]:
        if not self.schema.has_features:
            return []
        names = [label_text(self.schema.encoder.columns[column]) for column in self.clear_features]
        if not names:
            return ["No feature has a clear effect."]
        named = joined(names[:_MOST_NAMED])
        return [f"The feature{' that matters most is' if len(names) == 1 else 's that matter most are'} {named}."]
