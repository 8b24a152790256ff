"""The flags that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class BackendName(StrEnum):
    numpy = "numpy"
    pytorch = "pytorch"
    torch = "torch"
    jax = "jax"


class LikelihoodName(StrEnum):
    normal = "normal"
    count_ = "count"  # str has a method of that name
    positive = "positive"
    binomial = "binomial"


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
    Option("--out", "-o", help="A .csv, .tsv, .gz, .xlsx, .parquet or .nc file. By default CSV is printed."),
]
Level = Annotated[float, Option(metavar="SHARE", help="The coverage of the interval from lower to upper.")]

Names = list[str] | None  # a repeated flag adds to the earlier one
Target = Annotated[
    list[str], Option(metavar="COLUMNS", help="The column to predict. Several become one more task dimension.")
]
Tasks = Annotated[Names, Option(metavar="COLUMNS", help="The columns whose labels name a task, with commas between.")]
Features = Annotated[
    Names, Option(metavar="COLUMNS", help="The columns to predict from. By default all others but identifiers.")
]
Drop = Annotated[Names, Option(metavar="COLUMNS", help="Columns that are not features.")]
Labels = Annotated[
    Names, Option(metavar="COLUMNS", help="Features that are categories, though they look like numbers.")
]
Groups = Annotated[
    Names, Option(metavar="COLUMN", help="The unit whose rows share noise, such as a day. It is held out whole.")
]
Likelihood = Annotated[
    LikelihoodName | None,
    Option(help="normal (the default); count; positive, for skewed amounts and zeros; or binomial."),
]
Exposure = Annotated[
    Names, Option(metavar="COLUMN", help="What the target is proportional to, such as the days open or the trials.")
]
Time = Annotated[
    Names, Option(metavar="COLUMN", help="The dates or numbers that are time. The last times are then held out.")
]
Horizon = Annotated[
    int | None, Option(min=1, metavar="N", help="With --time, measure the error of forecasts this many times ahead.")
]
SumBy = Annotated[
    Names, Option(metavar="COLUMNS", help="Give a total, with its interval, for each combination of these columns.")
]
Classes = Annotated[bool, Option("--classes", help="The target holds classes. Predict their probabilities.")]
Order = Annotated[Names, Option(metavar="CLASSES", help="The target holds these classes, from lowest to highest.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="Seeds the splits and the fit.")]
Backend = Annotated[BackendName | None, Option(help="The array library that computes.")]

Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook, by name or number.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The encoding of a text file, such as cp1250.")]
Sep = Annotated[str | None, Option(metavar="CHARACTER", help="The separator of a text file.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark, a point or a comma.")]
Dates = Annotated[str | None, Option(metavar="ORDER", help="day-first, month-first or year-first.")]
HeaderRow = Annotated[int | None, Option(min=1, metavar="N", help="The row that holds the column names.")]
Missing = Annotated[
    list[str] | None, Option(metavar="WORD", help="Another word or number for a missing value. Repeatable.")
]
Blanks = Annotated[
    str | None, Option(metavar="MEANING", help="A blank label is the one above, or missing: above, missing.")
]
Totals = Annotated[
    str | None, Option(metavar="ACTION", help="drop or keep rows named as totals, whether or not they add up.")
]
DetectionLimit = Annotated[str | None, Option(metavar="VALUE", help="Read <0.01 as half, limit or zero.")]
Join = Annotated[
    list[str] | None,
    Option(
        metavar="FILE", help="Add this file's columns, by the shared column, or FILE:COLUMN=ITS_COLUMN. Repeatable."
    ),
]
