"""The kinds of object that an estimator's arguments may be: transformers, splitters and random generators."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.preprocessing import PolynomialFeatures

from tlmtl.selection import CombinationKFold, RecordKFold, TaskKFold
from tlmtl.storage.codec import Kind
from tlmtl.storage.limits import LimitError, in_range, of_type

_BIT_GENERATORS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}
_SHUFFLING = ("n_splits", "shuffle", "random_state")
_SAMPLING = ("n_splits", "test_size", "train_size", "random_state")
_SEED = ("entropy", "spawn_key", "pool_size", "n_children_spawned")
_MAX_DEGREE, _MAX_JOBS, _MAX_POOL_SIZE = 100, 1024, 1024


def _transformer_kind(name: str, made: type, *learned: str) -> Kind:
    """Only documented attributes are kept, since scikit-learn's private ones change between its releases."""

    def parts(transformer: Any) -> dict[str, Any]:
        found = {key: vars(transformer)[key] for key in ("n_features_in_", *learned) if key in vars(transformer)}
        return {"parameters": transformer.get_params()} | found

    def build(parameters: dict[str, Any], n_features_in_: int | None = None, **state: Any) -> Any:
        transformer = made(**parameters)
        if parameters.get("n_jobs") is not None:  # a prediction starts this many threads
            in_range(parameters["n_jobs"], -_MAX_JOBS, _MAX_JOBS, "a transformer's n_jobs")
        if n_features_in_ is None:
            return transformer
        if not learned:  # its fit looks only at the number of columns
            return transformer.fit(np.zeros((1, n_features_in_)))
        arrays = {key: of_type(state[key], np.ndarray, key) for key in learned}
        vars(transformer).update(arrays, n_features_in_=n_features_in_)
        # Where scikit-learn is set to give DataFrames, it would need a private attribute to name their columns.
        return transformer.set_output(transform="default")

    return Kind(name, made, parts, build)


def _polynomial_bytes(parameters: dict[str, Any], n_features_in_: int | None = None) -> int:
    """Of one row, in and out. A fitted model has at least as many weights."""
    degree = parameters["degree"]
    degree = in_range(degree if isinstance(degree, Integral) else degree[1], 0, _MAX_DEGREE, "a polynomial's degree")
    if n_features_in_ is None:
        return 0
    size = in_range(n_features_in_, 1, 2**31, "a polynomial's number of features")
    if parameters["interaction_only"]:
        return 8 * (size + sum(math.comb(size, power) for power in range(degree + 1)))
    return 8 * (size + math.comb(size + degree, degree))


def _seed_cost(entropy: Any, spawn_key: tuple[int, ...], pool_size: int, n_children_spawned: int) -> int:
    """Every word is mixed into every word of the pool."""
    words = (
        [entropy] if isinstance(entropy, Integral) else of_type(entropy, list | tuple | range | np.ndarray, "a seed")
    )
    words = [
        of_type(word, Integral, "a part of a seed") for word in (*words, *of_type(spawn_key, tuple, "a spawn key"))
    ]
    pool_size = in_range(pool_size, 4, _MAX_POOL_SIZE, "a seed's pool size")
    return 8 * pool_size * (pool_size + len(words))


def _bit_generator(state: dict[str, Any], seed: np.random.SeedSequence | None = None) -> np.random.BitGenerator:
    bits = _BIT_GENERATORS[state["bit_generator"]](of_type(seed, np.random.SeedSequence | None, "a generator's seed"))
    bits.state = state
    # NumPy checks none of these. A wrong position reads outside the state, and a stuck stream makes a draw loop.
    in_range(state["state"].get("pos", 0), 0, 624, "a generator's position")
    in_range(state.get("buffer_pos", 0), 0, 4, "a generator's position")
    if len(np.unique(bits.random_raw(1300)[-8:])) == 1:  # far enough for a Mersenne twister to renew its state twice
        raise LimitError("a generator's state gives one number for ever")
    bits.state = state
    return bits


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    random = np.random.RandomState(_bit_generator(state))
    random.set_state(state)
    return random


TRANSFORMER_KINDS = (
    _transformer_kind("nystroem", Nystroem, "components_", "component_indices_", "normalization_"),
    _transformer_kind("polynomial_features", PolynomialFeatures)._replace(cost=_polynomial_bytes),
    _transformer_kind("rbf_sampler", RBFSampler, "random_weights_", "random_offset_"),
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
    Kind.of_attributes("seed", np.random.SeedSequence, *_SEED)._replace(cost=_seed_cost),
    Kind(
        "generator",
        np.random.Generator,
        lambda random: {"state": random.bit_generator.state, "seed": random.bit_generator.seed_seq},
        lambda state, seed: np.random.Generator(_bit_generator(state, seed)),
    ),
    Kind("random_state", np.random.RandomState, lambda random: {"state": random.get_state(False)}, _random_state),
)
