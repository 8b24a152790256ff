"""Samples of inputs in which every feature varies, however rare its other values are."""

from __future__ import annotations

import numpy as np


def bounds(inputs: np.ndarray) -> np.ndarray:
    """Each feature's least and greatest value, (2, d)."""
    return np.array([np.fmin.reduce(inputs), np.fmax.reduce(inputs)])


def first_at_bounds(inputs: np.ndarray, limits: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The least key (3, d) among the inputs that have a feature at its lower bound, at its upper bound, and missing.

    Where no input does, it is the largest number of the keys' type.
    """
    marks = inputs == limits[0], inputs == limits[1], np.isnan(inputs)
    every, largest = np.broadcast_to(keys[:, None], inputs.shape), np.iinfo(keys.dtype).max
    return np.array([every.min(axis=0, initial=largest, where=mark) for mark in marks])


def spanning_sample(inputs: np.ndarray, step: int) -> np.ndarray:
    """The positions of every so many inputs, and of the first at each bound that those do not reach."""
    positions = np.arange(len(inputs))
    if step == 1:
        return positions
    keys = positions + len(inputs) * (positions % step > 0)
    first = first_at_bounds(inputs, bounds(inputs), keys)
    return np.union1d(positions[::step], first[first < 2 * len(inputs)] % len(inputs))
