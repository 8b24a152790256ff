"""The function that a fitted model predicts with, measured: what moves it, and how sure the draws are of that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from tlmtl import backend
from tlmtl.core.exchanges import at_most, component_covariances, exchanges
from tlmtl.core.function import CPFunction
from tlmtl.core.grid import number_tasks
from tlmtl.core.surface import Mix, Surface, averages, function_surface, selection
from tlmtl.core.task_samples import WeightedTasks, averaged_tasks
from tlmtl.core.uncertainty import Length, Means, Sizes
from tlmtl.data import Schema
from tlmtl.data.distinct import distinct_rows
from tlmtl.kernels import LinearBasis, row_blocks
from tlmtl.posterior.expected import CELLS, MIN_INPUTS, ResponseSurface
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.summary import Alignment, stable_summary
from tlmtl.posterior.surface import are_known_records, posterior_surface

_TASKS, _TASKS_OF_DRAWS = 384, 48  # that an importance averages over, and its interval
_EXCHANGES, _MIN_EXCHANGES, _ALL_EXCHANGES = 3000, 500, 40_000  # of one feature, and of all together
_DRAWN = 200  # of those, for the interval
_AVERAGED = 1_000_000  # the most predictions behind some means
_LEADING, _SCREENING = 32, 100  # the features that a search keeps, and the rows that it tries them on
_SAMPLED = 1000  # inputs behind a mean on the scale of y


@dataclass(frozen=True)
class Response:
    """Every term of a Bayesian model, or else the CP function, which is then the whole model."""

    schema: Schema
    function: CPFunction
    posterior: Posterior | None = None
    alignment: Alignment = field(default_factory=Alignment)

    @property
    def inputs(self) -> np.ndarray:
        """Typical ones (n, d), with their missing values."""
        return self.function.reference if self.alignment.inputs is None else self.alignment.inputs

    @cached_property
    def stable(self) -> CPFunction:
        """The components that are shown. The paper's model has the rank that it was given."""
        return self.at_rank(0)

    def at_rank(self, rank: int) -> CPFunction:
        if self.posterior is None:
            return self.function
        with backend.threads_for(0):
            return stable_summary(self.function, self.alignment, self.posterior, rank)

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """The encoded features of each column of X."""
        encoder = self.schema.encoder
        return [np.flatnonzero(encoder.source == position) for position in range(len(encoder.columns))]

    @cached_property
    def features_name_records(self) -> bool:
        """Whether most changes of a feature lead to another training record, as when the only feature is a year.

        The records' effects are then effects of the features. Otherwise a new row has none, and they are left out.
        """
        if self.posterior is None:
            return False
        changed = exchanges(at_most(100, self.inputs), self.blocks[:: 1 + len(self.blocks) // _LEADING], 100)
        known = are_known_records(self.posterior, np.concatenate([self.inputs[:0], *(one.after for one in changed)]))
        return bool(2 * known.sum() > len(known))

    def surface(self, inputs: np.ndarray, mix: Mix | None = None) -> Surface:
        distinct, record = distinct_rows(np.ascontiguousarray(inputs))
        mix = selection(record, len(distinct)) if mix is None else mix @ selection(record, len(distinct))
        if self.posterior is None:
            return function_surface(self.function, distinct, mix)
        with backend.threads_for(len(distinct) * len(self.posterior.basis_mean)):
            return posterior_surface(self.posterior, distinct, mix, self.schema.dims, self.features_name_records)

    def complete(self, inputs: np.ndarray) -> np.ndarray:
        """Inputs that the CP function can take. Plain weights cannot bridge a missing feature, so it gets its mean."""
        if not isinstance(self.function.basis, LinearBasis):
            return inputs
        return np.where(np.isnan(inputs), self.function.reference.mean(axis=0), inputs)

    @cached_property
    def _tasks(self) -> WeightedTasks:
        return WeightedTasks.of_grid(self.schema.shape, self.function.intercepts.codes)

    @cached_property
    def _variances(self) -> np.ndarray:
        return self._missed(None)

    def _missed(self, function: CPFunction | None) -> np.ndarray:
        """For each task, the variation of what a CP function misses: over the inputs, or else from the mean of all."""
        tasks, has_features = self._tasks, self.schema.has_features
        surface = self.surface(self.inputs[: None if has_features else 1])
        components = function and function.components(function.reference[: surface.n_rows])
        missed = np.empty(len(tasks.codes))
        for block in row_blocks(len(missed), surface.n_rows // 4):
            values = surface.mean(tasks.codes[block])
            values = values - components @ function.table(tasks.codes[block]).T if function else values
            missed[block] = values.var(axis=0) if has_features else values[0]
        return missed if has_features else (missed - (0 if function else tasks.weight @ missed)) ** 2

    def share_of(self, function: CPFunction) -> float:
        """How much of the predictions' variation, over all tasks, the components of a CP function reproduce."""
        if self.posterior is None:
            return 1.0
        if not self.schema.has_features and self.alignment.fidelity is not None:
            return self.alignment.fidelity
        whole = self._tasks.weight @ self._variances
        return float(max(1 - self._tasks.weight @ self._missed(function) / whole, 0)) if whole > 0 else 1.0

    @cached_property
    def components_share(self) -> float:
        """That of the components that are shown."""
        return self.share_of(self.stable)

    def leading_features(self) -> np.ndarray:
        """The columns of X that may matter most. Of very many, the groups that move the predictions most are halved."""
        columns = np.arange(len(self.blocks))
        if self.posterior is None or len(columns) <= 2 * _LEADING:
            return columns
        rows, tasks = at_most(_SCREENING, self.inputs), self._tasks.thinned(self._variances, _TASKS_OF_DRAWS)
        means = replace(self, posterior=self.posterior.centre)
        before, groups = means.surface(rows).mean(tasks.codes), np.array_split(columns, _LEADING)
        while max(map(len, groups)) > 1:
            groups = [half for group in groups for half in np.array_split(group, 2) if len(half)]
            blocks = [np.concatenate([self.blocks[column] for column in group]) for group in groups]
            sizes = [
                np.sum((means.surface(after).mean(tasks.codes) - before[taker]) ** 2 @ tasks.weight)
                if len(taker)
                else 0
                for taker, after, _ in exchanges(rows, blocks, len(rows))
            ]
            groups = [groups[at] for at in np.argsort(sizes, kind="stable")[-_LEADING:]]
        return np.sort(np.concatenate(groups))

    def importance(self, inputs: np.ndarray, columns: np.ndarray | None = None) -> Sizes:
        """For each feature, √(½ E[(f(x) − f(x′))²]) over rows and all tasks, where x′ has it from another row."""
        blocks = self.blocks if columns is None else [self.blocks[column] for column in columns]
        if self.posterior is None:
            return Sizes.of_covariances(component_covariances(self.function, inputs, blocks))
        tasks, few = (self._tasks.thinned(self._variances, most) for most in (_TASKS, _TASKS_OF_DRAWS))
        count = int(np.clip(_ALL_EXCHANGES // len(self.blocks), _MIN_EXCHANGES, _EXCHANGES))
        rows, values, lengths = at_most(count, inputs), [], []
        before = self.surface(rows)
        means, draws = before.mean(tasks.codes), before.draws(few.codes)
        for taker, after, n in exchanges(rows, blocks, count):
            if not len(taker):
                values.append(0.0)
                lengths.append(Length.of(np.zeros((len(draws), 1))))
                continue
            changes, some = (
                self.surface(after).mean(tasks.codes) - means[taker],
                slice(None, None, 1 + len(taker) // _DRAWN),
            )
            values.append(np.sqrt(np.sum(changes**2 @ tasks.weight) / (2 * n)))
            changes = self.surface(after[some]).draws(few.codes) - draws[:, taker[some]]
            lengths.append(Length.of(changes * np.sqrt(few.weight)))
        return Sizes(np.array(values), lengths)

    def average(self, inputs: np.ndarray) -> Surface:
        """One row: the mean over the inputs."""
        return self.surface(inputs, averages(1, len(inputs)))

    def training_average(self) -> Surface:
        """The mean over all training inputs, of which the model keeps a sample. It knows the basis' mean over them."""
        if self.posterior is None and self.schema.has_features:
            centre = self.function.centre + self.function.components(self.inputs).mean(axis=0)
            return replace(self, function=replace(self.function, centre=centre)).average(self.inputs)
        if self.posterior is None or self.alignment.sampling_error is None:
            return self.average(self.inputs)
        basis_mean = self.posterior.basis_mean + self.alignment.sampling_error
        return replace(self, posterior=replace(self.posterior, basis_mean=basis_mean)).average(self.inputs)

    @property
    def link(self) -> str:
        return self.posterior.family.link if self.posterior else "identity"

    def expected(self, inputs: np.ndarray | None, has_classes: bool) -> Surface:
        """One row: the mean of y under a link, over the inputs or else over all training inputs."""
        assert self.posterior
        average = self.training_average() if inputs is None else self.average(inputs)
        sample = at_most(_SAMPLED if self.schema.has_features else 1, self.inputs if inputs is None else inputs)
        few = sample[: max(CELLS // math.prod(self.schema.shape), MIN_INPUTS)]
        n_classes = self.schema.shape[-1] if has_classes else 1
        return ResponseSurface(self.posterior, few, self.surface(few), self.surface(sample), average, n_classes)

    def means(self, surface: Surface, modes: Sequence[int], chosen: Sequence[np.ndarray]) -> Means:
        """For each combination of the chosen labels of `modes`, the mean over those chosen of the other dimensions."""
        tasks, weights = self._averages(modes, chosen, surface)
        return _where_defined(Means.of(surface, tasks, weights), weights)

    def difference(
        self, surface: Surface, modes: Sequence[int], first: Sequence[np.ndarray], second: Sequence[np.ndarray]
    ) -> Means:
        """Those means for one choice of labels, less those for another. A task may count in both."""
        (ours, plus), (theirs, minus) = (self._averages(modes, chosen, surface) for chosen in (first, second))
        tasks, position = number_tasks(np.concatenate([ours, theirs]), self.schema.shape)
        weights = scipy.sparse.hstack([plus, -minus], "csr") @ selection(position, len(tasks))
        return _where_defined(Means.of(surface, tasks, weights), plus, minus)

    def _averages(self, modes: Sequence[int], chosen: Sequence[np.ndarray], surface: Surface) -> tuple[np.ndarray, Mix]:
        return averaged_tasks(self.function.intercepts.codes, modes, chosen, _AVERAGED // surface.cost)


def _where_defined(means: Means, *weights: Mix) -> Means:
    """An average over no task is NaN."""
    is_defined = np.all([np.diff(one.indptr) > 0 for one in weights], axis=0)
    return means._replace(draws=np.where(is_defined, means.draws, np.nan))
