"""`tlmtl forecast`: every task that has a history, at the times to come."""

from pathlib import Path

import tlmtl
from tlmtl.cli.console import say
from tlmtl.io.writing import check_output, write_table
from tlmtl.report.account import can_forecast
from tlmtl.text import plural


def forecast_file(model_path: Path, steps: int, out: Path | None, level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"--level must lie between 0 and 1, as in 0.9; got {level:g}.")
    if out is not None:
        check_output(out, model_path)
    model = tlmtl.load(model_path)
    if not (schema := model._fitted_schema).clock:
        raise ValueError("The model was fitted without --time, so it has no future. Fit it with --time COLUMN.")
    if not can_forecast(model):
        if hasattr(model, "forecast"):
            cause = "an exposure" if model.exposure_ else "other features than the time"
            raise ValueError(f"This model needs {cause}. Pass a table of the future rows to tlmtl predict.")
        raise ValueError("A classifier has no forecast command. Pass a table of the future rows to tlmtl predict.")
    table = model.forecast(steps, level).to_dataframe().rename(columns={"mean": "prediction"})
    table = table[table["has_history"]] if "has_history" in table else table
    table = table[["prediction", "lower", "upper"]].reset_index(allow_duplicates=True)
    table.attrs = {"labels": list(schema.dims) if schema.has_tasks else []}
    write_table(iter([table]), out)
    if out is not None:
        say(f"Wrote {plural(len(table), 'row')} to {out}.")
