"""The warning that some labels' targets are in other units, which one squared loss cannot weigh fairly."""

import numpy as np
import pandas as pd

from tlmtl.core.observations import Observations
from tlmtl.data import Schema
from tlmtl.data.labels import warn
from tlmtl.text import listing

OTHER_UNITS = 30  # between two labels' standard deviations, with no other label's in between
_FEWEST_ROWS = 5


def warn_of_other_units(schema: Schema, rows: Observations) -> None:
    for dim, labels, codes in zip(schema.dims, schema.labels, rows.codes.T, strict=True):
        by_label = pd.Series(rows.y / (np.abs(rows.y).max() or 1.0)).groupby(codes).agg(["std", "size"])
        spread = by_label["std"][(by_label["size"] >= _FEWEST_ROWS) & (by_label["std"] > 1e-14)].sort_values()
        ratios = spread.to_numpy()[1:] / spread.to_numpy()[:-1]
        if ratios.max(initial=0) > OTHER_UNITS:
            larger = labels[spread.index[ratios.argmax() + 1 :]]
            warn(
                f"The target varies over {ratios.max():,.0f} times as much for {dim} {listing(larger)} as for its "
                "other labels, as if in other units, so those will be fitted poorly. Divide y by each label's standard "
                "deviation, or fit BayesianTensorLSSVR, which learns the units."
            )
