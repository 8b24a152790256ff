"""`tlmtl forecast`: every task that has a history, at the times to come."""

from pathlib import Path

import tlmtl
from tlmtl.cli.console import say
from tlmtl.cli.roles import find_columns
from tlmtl.cli.totals import write_totals
from tlmtl.data.zones import on_wall_clock
from tlmtl.io.reading.options import TableError
from tlmtl.io.writing import check_output, write_table
from tlmtl.report.account import can_forecast
from tlmtl.text import plural


def forecast_file(model_path: Path, steps: int, out: Path | None, level: float, sum_by: str) -> None:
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
    X, labels = table.iloc[:, :-3], list(schema.dims) if schema.has_tasks else []
    if schema.clock.zone is not None:  # a spreadsheet has no zones
        table.isetitem(0, on_wall_clock(table.iloc[:, 0]))
    table.attrs = {"labels": labels}
    if sum_by:
        if schema.form.is_wide:  # each target gets columns of its own
            X = X.iloc[:, :-1].drop_duplicates()
        try:
            names = list(dict.fromkeys(find_columns(sum_by, list(X.columns))))
        except TableError as error:
            raise TableError(f"{error} To sum by another, pass a table of the future rows to tlmtl predict.") from None
        write_totals(model, X, table.loc[X.index, names], level, out)
        return
    write_table(iter([table]), out)
    if out is not None:
        say(f"Wrote {plural(len(table), 'row')} to {out}.")
