"""The kinds of object that an estimator's arguments may be: transformers, splitters and random generators."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.preprocessing import PolynomialFeatures

from tlmtl.selection import CombinationKFold, RecordKFold, TaskKFold
from tlmtl.storage.codec import Kind

_BIT_GENERATORS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}
_SHUFFLING = ("n_splits", "shuffle", "random_state")
_SAMPLING = ("n_splits", "test_size", "train_size", "random_state")


def _transformer(name: str, made: type, *learned: str) -> Kind:
    """Only documented attributes are kept, since scikit-learn's private ones change between its releases."""

    def parts(transformer: Any) -> dict[str, Any]:
        found = {key: vars(transformer)[key] for key in ("n_features_in_", *learned) if key in vars(transformer)}
        return {"parameters": transformer.get_params()} | found

    def build(parameters: dict[str, Any], n_features_in_: int | None = None, **state: Any) -> Any:
        transformer = made(**parameters)
        if n_features_in_ is not None:
            if not learned:  # its fit looks only at the number of columns
                return transformer.fit(np.zeros((1, n_features_in_)))
            vars(transformer).update({key: state[key] for key in learned}, n_features_in_=n_features_in_)
        return transformer

    return Kind(name, made, parts, build)


def _bits(state: dict[str, Any], seed: np.random.SeedSequence | None = None) -> np.random.BitGenerator:
    bits = _BIT_GENERATORS[state["bit_generator"]](seed)
    bits.state = state
    return bits


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    random = np.random.RandomState(_bits(state))
    random.set_state(state)
    return random


TRANSFORMER_KINDS = (
    _transformer("nystroem", Nystroem, "components_", "component_indices_", "normalization_"),
    _transformer("polynomial_features", PolynomialFeatures),
    _transformer("rbf_sampler", RBFSampler, "random_weights_", "random_offset_"),
)

ARGUMENT_KINDS = (
    *TRANSFORMER_KINDS,
    Kind.of_attributes("task_k_fold", TaskKFold, "tasks", "n_splits", "random_state"),
    Kind.of_attributes("record_k_fold", RecordKFold, "tasks", "n_splits", "random_state"),
    Kind.of_attributes("combination_k_fold", CombinationKFold, "tasks", "n_splits", "random_state"),
    Kind.of_attributes("k_fold", model_selection.KFold, *_SHUFFLING),
    Kind.of_attributes("group_k_fold", model_selection.GroupKFold, *_SHUFFLING),
    Kind.of_attributes("shuffle_split", model_selection.ShuffleSplit, *_SAMPLING),
    Kind.of_attributes("group_shuffle_split", model_selection.GroupShuffleSplit, *_SAMPLING),
    Kind.of_attributes("leave_one_group_out", model_selection.LeaveOneGroupOut),
    Kind.of_attributes("predefined_split", model_selection.PredefinedSplit, "test_fold"),
    Kind.of_attributes(
        "time_series_split", model_selection.TimeSeriesSplit, "n_splits", "max_train_size", "test_size", "gap"
    ),
    Kind("range", range, lambda span: {"bounds": [span.start, span.stop, span.step]}, lambda bounds: range(*bounds)),
    Kind.of_attributes("seed", np.random.SeedSequence, "entropy", "spawn_key", "pool_size", "n_children_spawned"),
    Kind(
        "generator",
        np.random.Generator,
        lambda random: {"state": random.bit_generator.state, "seed": random.bit_generator.seed_seq},
        lambda state, seed: np.random.Generator(_bits(state, seed)),
    ),
    Kind("random_state", np.random.RandomState, lambda random: {"state": random.get_state(False)}, _random_state),
)
