"""What a fit has found, and how far to trust it, in plain sentences. The summary and the report both say them."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.core.exchanges import at_most
from tlmtl.core.uncertainty import LINKS, Length, Means
from tlmtl.summary.diagnostics import MAX_R_HAT, disagreement
from tlmtl.summary.response import Response
from tlmtl.summary.variance import NOISE, variance_table
from tlmtl.text import joined, label_text, plural

LEVEL = 0.9  # of the intervals
SURE = 0.999  # of the interval that must leave out zero for an effect to be claimed, since many are tried
CLEAR_SHARE = 0.05  # of the variance, which a term's lower bound must pass
_FAR_FROM_ZERO = 3  # standard deviations, at which a tensor's mean holds nine tenths of its squares
LITTLE = 0.5  # of the fitted variation: components that hold less are not to be read
_TRIFLE = 0.05  # of the largest importance
_OTHER_UNITS = 30  # between two labels' noise, with no other label's in between
_MAX_NAMED, _MAX_TASKS, _MAX_PAIRS = 3, 5000, 100_000


def units_of(model: Any, unnamed: str) -> str:
    """What the model's function measures, as in "the log odds of decision = reject"."""
    name, classes = label_text(model._fitted_schema.form.target_name or unnamed), getattr(model, "class_labels_", [])
    if len(classes) and model._class_mode is None:
        name = f"{name} = {label_text(classes[1])}" if len(classes) == 2 else f"a higher class of {name}"
    return name if model.link_scale_ == "target" else f"the {model.link_scale_} of {name}"


def response_units(model: Any, unnamed: str) -> str:
    """What a mean on the scale of y measures, as in "cost per unit of years"."""
    name, classes = label_text(model._fitted_schema.form.target_name or unnamed), getattr(model, "class_labels_", [])
    if not len(classes):
        exposure = getattr(model, "exposure_", False)
        return f"{name} per unit of {'exposure' if exposure is True else label_text(exposure)}" if exposure else name
    if model._class_mode is not None:
        return f"the probability of each class of {name}"
    return f"the probability of {name} = {label_text(classes[len(classes) // 2])}" + " or higher" * (len(classes) > 2)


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

    @property
    def _has_only_time(self) -> bool:
        return bool(self.schema.clock) and len(self.schema.encoder.columns) == 1

    @property
    def variation(self) -> str:
        """What the components' share is a share of."""
        if self._has_only_time:
            return "the change over time"
        return "what the features do" if self.schema.has_features else "the differences between tasks"

    @cached_property
    def sources(self) -> pd.DataFrame | None:
        return variance_table(self.model, LEVEL) if hasattr(self.model, "posterior_") else None

    @cached_property
    def importance(self) -> pd.DataFrame:
        """Of the leading features by name, the largest first: `importance`, any bounds, and whether it `is_clear`."""
        sizes = self.response.importance(self.response.inputs, columns := self.response.leading_features())
        table = pd.DataFrame({"importance": sizes.value}, self.schema.encoder.columns[columns].rename("feature"))
        if self.has_draws:
            table["lower"], table["upper"] = sizes.bounds(LEVEL)
        least = sizes.bounds(SURE)[0] if self.has_draws else sizes.value
        table["is_clear"] = (least > 0) & (sizes.value > _TRIFLE * sizes.value.max())
        if self.schema.clock:  # priors keep the terms of time from vanishing, so they always fit some of the noise
            beats_noise = np.array([length.beats_noise for length in sizes.lengths])
            table["is_clear"] &= beats_noise | (columns != self.schema.encoder.source[self.schema.time_column])
        return table.sort_values("importance", ascending=False, kind="stable")

    @cached_property
    def clear_features(self) -> list[Any]:
        """The names of those that matter, the most important first."""
        return self.importance.index[self.importance["is_clear"]].tolist() if self.schema.has_features else []

    @cached_property
    def label_means(self) -> dict[int, Means]:
        """On the scale of y, for each task dimension with several labels and, if classes are one, for each class."""
        modes = [mode for mode, size in enumerate(self.schema.shape) if size > 1 and mode != self.class_mode]
        response, labels = self.response, list(map(np.arange, self.schema.shape))
        classes = [] if self.class_mode is None else [self.class_mode]
        average = response.training_average() if response.link == "identity" else response.expected(None, bool(classes))
        return {mode: response.means(average, [mode, *classes], labels) for mode in modes}

    @cached_property
    def clear_modes(self) -> list[int]:
        """The task dimensions whose labels differ."""

        def differ(mode: int, means: Means) -> bool:
            draws = means.linked(LINKS[self.response.link]).draws.reshape(len(means.draws), self.schema.shape[mode], -1)
            length = Length.of(draws - draws.mean(axis=1, keepdims=True))
            if self.schema.clock:  # each series' level keeps its differences from being shrunk to zero
                return length.passes_scheffe(SURE, draws[0].size - draws.shape[2])
            return length.bounds(SURE)[0] > 0

        return [mode for mode, means in self.label_means.items() if not self.has_draws or differ(mode, means)]

    @cached_property
    def clear_sources(self) -> list[str]:
        """The sources that surely hold some of the variance, the largest first. The classes' levels are no finding."""
        if self.sources is None:
            return []
        plain = [NOISE] + ([] if self.class_mode is None else [self.schema.dims[self.class_mode]])
        names = [name for name in self.sources.index[self.sources["lower"] > CLEAR_SHARE] if name not in plain]
        of_labels = [name for name in names if set(name.split(" × ")) <= set(map(str, self.schema.dims))]
        return of_labels if self.schema.clock else names  # the terms of time are judged by its importance

    @cached_property
    def interactions(self) -> list[pd.DataFrame]:
        """Without features: the two-way tables of means that are clearly not additive, centred both ways.

        A pair of labels that had no rows is NaN.
        """
        schema, response, found = self.schema, self.response, []
        if schema.has_features or self.sources is None or self.class_mode is not None or self.mixed_units is not None:
            return []
        modes = sorted(np.flatnonzero(np.greater(schema.shape, 1)).tolist(), key=lambda mode: -schema.shape[mode])
        for pair in combinations(modes, 2):
            shape, names = [schema.shape[mode] for mode in pair], [str(schema.dims[mode]) for mode in pair]
            if math.prod(shape) > _MAX_PAIRS or not {" × ".join(names), " × ".join(names[::-1])} & {
                *self.sources.index
            }:
                continue
            means = response.means(response.training_average(), pair, list(map(np.arange, schema.shape)))
            draws, has_rows = means.draws.reshape(-1, *shape), np.zeros(shape, bool)
            has_rows[*response.function.intercepts.codes.T[list(pair)]] = True
            for axis in (1, 2):
                draws = draws - draws.mean(axis, keepdims=True)
            if np.isfinite(draws).all() and (length := Length.of(draws[:, has_rows])).beats_noise:
                labels = (schema.labels[mode].to_flat_index().rename(schema.dims[mode]) for mode in pair)
                table = pd.DataFrame(np.where(has_rows, draws.mean(axis=0), np.nan), *labels)
                found += [table] * (length.bounds(SURE)[0] > 0)
        return found

    @property
    def level_hides_components(self) -> bool:
        """Whether pairs tell all that is clear, in a tensor that is little but its mean."""
        dims = [str(dim) for dim, labels in self.schema.axes.items() if len(labels) > 1]
        if not self.interactions or (len(dims) > 2 and " × ".join(dims) in self.clear_sources):
            return False
        function = self.response.function
        values = function.table(at_most(_MAX_TASKS, function.intercepts.codes)) @ function.shared[0]
        return bool(abs(values.mean()) > _FAR_FROM_ZERO * values.std())

    @cached_property
    def mixed_units(self) -> int | None:
        """A dimension whose labels' noise falls into groups of very different size, if there is one."""
        if (posterior := self.response.posterior) is None or self.model.link_scale_ != "target":
            return None
        tasks = at_most(_MAX_TASKS, self.response.function.intercepts.codes)
        batch = posterior.batch(self.response.inputs[:1], np.zeros(len(tasks), int), tasks, None)
        variance = posterior.noise.variance(batch, np.zeros(len(tasks))).mean(axis=1)
        sizes = pd.Series(np.log(np.sqrt(variance) * posterior.units_at(tasks)[1]))
        gaps = [np.diff(np.sort(sizes.groupby(labels).mean())).max(initial=0) for labels in tasks.T]
        return int(np.argmax(gaps)) if max(gaps) > np.log(_OTHER_UNITS) else None

    @property
    def has_structure(self) -> bool:
        return bool(self.clear_features or self.clear_modes or self.clear_sources)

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
        is_ranked = bool(self.clear_modes) and self.class_mode is None and self.response.link != "identity"
        unit = [f"The averages are of {response_units(self.model, 'the target')}."] * is_ranked
        is_adjusted = bool(self.clear_modes and self.clear_features) and not self._has_only_time
        unit += ["All labels are compared at the same features."] * is_adjusted
        return [*map(self._of_labels, self.clear_modes), *unit, *self._alike(), *self._of_features()]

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
        if disagreement(self.model.diagnostics_, self.model.posterior_) > MAX_R_HAT:
            return ["Each start has converged, but they disagree. The intervals hold all of their answers."]
        return ["The fit has converged."]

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
        means = means.linked(LINKS[self.response.link])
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
        names = [label_text(name) for name in self.clear_features]
        if self._has_only_time:
            return [f"There is {'a' if names else 'no'} clear pattern over time."]
        if not names:
            return ["No feature has a clear effect."]
        named = joined(names[:_MAX_NAMED])
        return [f"The feature{' that matters most is' if len(names) == 1 else 's that matter most are'} {named}."]
