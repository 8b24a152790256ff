"""The samples that a large fit starts on. The rows are in a pseudo-random order that their values decide."""

from __future__ import annotations

import numpy as np

from tlmtl.core.partition import Partition, numbered
from tlmtl.inference import tuning
from tlmtl.model.design import Design

_MIN_RECORDS = 1000  # with fewer, whole records would show too little of the features


def sample(design: Design, share: float, has_time: bool, has_classes: bool) -> Design:
    """About this share of the rows: whole series, or else whole records if there are enough of them."""
    if share > 2 / 3 or (has_time and has_classes):
        return design
    if has_time:
        is_in = (numbered(design.tasks.first) % round(1 / share + 0.5) == 0)[design.tasks.index]
        is_in = _with_rare_labels(design, is_in, 1, design.tasks) if len(design.modes) > 1 else is_in
    else:
        is_in = design.records.index < share * len(design.records)
        if share * len(design.records) <= _MIN_RECORDS and not has_classes:
            is_in = np.arange(len(design)) % (1 + int(1 / share)) == 0
        whole = design.records if has_classes else None
        is_in = _with_rare_labels(design, is_in, tuning.PILOT_ROWS_PER_LABEL // 2, whole)
    return design if is_in.all() else design.take(np.flatnonzero(is_in))


def _with_rare_labels(design: Design, is_in: np.ndarray, least: int, whole: Partition | None) -> np.ndarray:
    """A label with fewer rows in the sample gets its first so many, and with them the rest of their `whole` units."""
    more = np.zeros(len(design), bool)
    for labels in (design.by((mode,)) for mode in design.modes):
        if (is_rare := labels.sum(is_in) < least).any():
            more |= is_rare[labels.index] & (labels.ranks < least)
    return np.asarray(is_in | (more if whole is None else whole.sum(more)[whole.index] > 0))
