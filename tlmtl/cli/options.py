"""The flags that several commands share."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Context, Option

from tlmtl.io.extras import require

if TYPE_CHECKING:
    from tlmtl.cli.roles import RoleFlags
    from tlmtl.io.reading.options import ReadOptions

Command = Callable[..., None]


def _use_backend(context: Context, name: str | None) -> None:
    """Make it TensorLy's backend until the command ends."""
    if name is not None:
        import tensorly as tl

        extra = name.removeprefix("py")
        if extra != "numpy":
            require(f"--backend {name}", extra)
        context.with_resource(tl.backend_context("pytorch" if extra == "torch" else name))


def _checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"--level must lie between 0 and 1, as in 0.9; got {level:g}.")
    return level


Names = list[str] | None  # a repeated flag adds to the earlier one
Data = Annotated[
    Path, Argument(help="Delimited text, a workbook, JSON lines, netCDF, or Parquet (a file or a folder).")
]
Files = Annotated[
    list[Path],
    Argument(help="Delimited text, a workbook, JSON lines, netCDF, or Parquet. The rows of several files are stacked."),
]
Model = Annotated[Path, Argument(help="A model saved by `tlmtl fit`, or by `save` in Python.")]

Table = Annotated[
    Path | None,
    Option(
        "--out",
        "-o",
        callback=lambda path: None if str(path) == "-" else path,
        help="A .csv, .tsv, .gz, .xlsx, .parquet or .nc file. By default CSV is printed.",
    ),
]
Level = Annotated[
    float, Option(metavar="SHARE", callback=_checked_level, help="The coverage of the interval from lower to upper.")
]
SumBy = Annotated[
    Names, Option(metavar="COLUMNS", help="Give a total, with its interval, for each combination of these columns.")
]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="Seeds the splits and the fit.")]
Backend = Annotated[
    Literal["numpy", "pytorch", "torch", "jax"] | None,
    Option(callback=_use_backend, help="The array library that computes."),
]


def role_flags(
    target: Annotated[
        list[str], Option(metavar="COLUMNS", help="The column to predict. Several become one more task dimension.")
    ],
    tasks: Annotated[
        Names, Option(metavar="COLUMNS", help="The columns whose labels name a task, with commas between.")
    ] = None,
    features: Annotated[
        Names, Option(metavar="COLUMNS", help="The columns to predict from. By default all others but identifiers.")
    ] = None,
    drop: Annotated[Names, Option(metavar="COLUMNS", help="Columns that are not features.")] = None,
    labels: Annotated[
        Names, Option(metavar="COLUMNS", help="Features that are categories, though they look like numbers.")
    ] = None,
    groups: Annotated[
        Names, Option(metavar="COLUMN", help="The unit whose rows share noise, such as a day. It is held out whole.")
    ] = None,
    likelihood: Annotated[
        Literal["normal", "count", "positive", "binomial"] | None,
        Option(help="normal (the default); count; positive, for skewed amounts and zeros; or binomial."),
    ] = None,
    exposure: Annotated[
        Names,
        Option(metavar="COLUMN", help="What the target is proportional to, such as the days open or the trials."),
    ] = None,
    classes: Annotated[
        bool, Option("--classes", help="The target holds classes. Predict their probabilities.")
    ] = False,
    order: Annotated[
        Names, Option(metavar="CLASSES", help="The target holds these classes, from lowest to highest.")
    ] = None,
    time: Annotated[
        Names, Option(metavar="COLUMN", help="The dates or numbers that are time. The last times are then held out.")
    ] = None,
    horizon: Annotated[
        int | None,
        Option(min=1, metavar="N", help="With --time, measure the error of forecasts this many times ahead."),
    ] = None,
) -> "RoleFlags":
    from tlmtl.cli.roles import RoleFlags

    if likelihood and (classes or order):
        raise ValueError("--likelihood is for numbers, and --classes and --order are for classes. Keep one.")
    if exposure and likelihood in (None, "normal"):
        raise ValueError("--exposure needs --likelihood count, positive or binomial.")
    if horizon and not time:
        raise ValueError("--horizon counts times, so it needs --time COLUMN.")
    columns = map(with_commas, (target, tasks, features, drop, labels, groups, exposure, time))
    kind = "classes" if classes or order else likelihood or "normal"
    return RoleFlags(*columns, kind=kind, order=with_commas(order), horizon=horizon)


def reading_flags(
    join: Annotated[
        Names,
        Option(
            metavar="FILE", help="Add this file's columns, by the shared column, or FILE:COLUMN=ITS_COLUMN. Repeatable."
        ),
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook, by name or number.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The encoding of a text file, such as cp1250.")] = None,
    sep: Annotated[str | None, Option(metavar="CHARACTER", help="The separator of a text file.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, a point or a comma.")] = None,
    dates: Annotated[str | None, Option(metavar="ORDER", help="day-first, month-first or year-first.")] = None,
    header_row: Annotated[int | None, Option(min=1, metavar="N", help="The row that holds the column names.")] = None,
    missing: Annotated[
        Names, Option(metavar="WORD", help="Another word or number for a missing value. Repeatable.")
    ] = None,
    blanks: Annotated[
        str | None, Option(metavar="MEANING", help="A blank label is the one above, or missing: above, missing.")
    ] = None,
    totals: Annotated[
        str | None, Option(metavar="ACTION", help="drop or keep rows named as totals, whether or not they add up.")
    ] = None,
    detection_limit: Annotated[str | None, Option(metavar="VALUE", help="Read <0.01 as half, limit or zero.")] = None,
) -> "ReadOptions":
    from tlmtl.io.reading.options import ReadOptions

    return ReadOptions(
        sheet, encoding, sep, decimal, dates, header_row, missing or (), blanks, totals, detection_limit, join or ()
    )


def flag_group(name: str, group: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the parameters of `group` as flags. Its own parameter `name` receives what `group` returns.

    Typer takes a command's flags from its signature, and has no way to share several between commands.
    """
    flags = inspect.signature(group).parameters

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_group(**values: Any) -> None:
            result = group(**{flag: values.pop(flag) for flag in flags})
            command(**values, **{name: result})

        parameters: list[inspect.Parameter] = []
        for parameter in inspect.signature(command).parameters.values():
            parameters += flags.values() if parameter.name == name else [parameter]
        signature = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in parameters])
        with_group.__signature__ = signature  # type: ignore[attr-defined]
        with_group.__annotations__ = {one.name: one.annotation for one in parameters}
        return with_group

    return decorate


def with_commas(repeats: Names) -> str:
    """A repeated flag as if it were typed once. It is split later, since a column's name may hold a comma."""
    return ",".join(repeats or ())
