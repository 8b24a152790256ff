"""`--sum-by`: the totals that `predict` and `forecast` give in place of their rows."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tlmtl.cli.console import say
from tlmtl.io.writing import write_table
from tlmtl.text import plural


def write_totals(model: Any, X: pd.DataFrame, keys: pd.DataFrame, level: float, out: Path | None) -> None:
    """A row for each combination of `keys`, in the order that they come in. Several targets are not added together."""
    group = keys.groupby(list(keys.columns), sort=False, dropna=False).ngroup().to_numpy()
    name = "_" * (1 + max(len(str(column)) for column in X.columns))  # one that no column has
    form = model._fitted_schema.form
    by = [name, form.axes[0].name] if form.is_wide else [name]
    totals = model.predict_totals(X.assign(**{name: group}), by, level).rename(columns={"mean": "prediction"})
    if form.is_wide:
        parts = (totals.xs(target, level=1).add_suffix(f"_{target}") for target in form.axes[0].labels)
        totals = pd.concat(parts, axis=1)
    labels = keys.iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True)
    table = pd.concat([labels, totals.reset_index(drop=True)], axis=1)
    table.attrs = {"labels": keys.attrs.get("labels", [])}
    write_table(iter([table]), out)
    if out is not None:
        say(f"Wrote {plural(len(table), 'total')} of {plural(len(X), 'row')} to {out}.")
