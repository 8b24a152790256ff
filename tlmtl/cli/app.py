"""The commands' flags and help. Each imports its work when it runs, so that `--help` answers at once."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import tlmtl
from tlmtl.cli import options as o
from tlmtl.cli.console import relaying_messages, say

if TYPE_CHECKING:
    from tlmtl.cli.roles import RoleFlags
    from tlmtl.io.reading.options import ReadOptions

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

_HOLDOUT = 0.2


def _examples(*lines: str) -> str:
    return "\n".join(["\b", "Examples:", *(f"  tlmtl {line}" for line in lines)])  # \b stops the rewrapping


def _is_typed(context: typer.Context, name: str) -> bool:
    return getattr(context.get_parameter_source(name), "name", None) == "COMMANDLINE"


def _use_flags_of_model(context: typer.Context, path: Path | None) -> Path | None:
    """A saved model's flags become the defaults, so any that are typed still win."""
    if path is not None:
        from tlmtl.cli.like import flags_of

        context.obj = tlmtl.load(path)
        context.default_map = flags_of(context.obj)
    return path


@app.callback(
    invoke_without_command=True,
    epilog=_examples(
        "demo",
        "fit ratings.csv --tasks consumer,aspect --target rating --out model.nc",
        "predict model.nc new.csv --out predictions.csv",
        "compare ratings.csv --tasks consumer,aspect --target rating",
        "report model.nc --out report.html",
    ),
)
def overview(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Print the version.")] = False
) -> None:
    """Regression for many related tasks, each named by several labels, such as consumer and aspect."""
    if version:
        print(f"tlmtl {tlmtl.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command(epilog=_examples("demo", "demo --seed 1 --out model.nc"))
def demo(
    out: Annotated[Path | None, Option("--out", "-o", help="Also save the model here.")] = None,
    seed: o.Seed = 0,
    backend: o.Backend = None,
) -> None:
    """Fit the built-in simulation, and show its error and factors."""
    from tlmtl.cli.demo import run_demo

    run_demo(seed, out)


@app.command(
    epilog=_examples(
        "fit ratings.csv --tasks consumer,aspect --target rating --out model.nc",
        "fit ratings.csv --join restaurants.csv --tasks consumer --target rating",
        "fit visits.xlsx --tasks consumer --target overall,food,service --drop comment",
        "fit sales.csv --tasks store,product --target units --likelihood count --exposure days",
        "fit answers.csv --tasks person,item --target answer --order no,perhaps,yes",
        "fit trips.csv --tasks region,purpose --target trips --time quarter --horizon 4",
        "fit history.xlsx june.xlsx --like model.nc",
        "fit air.nc --tasks station,pollutant --target level --estimator cv --kernel linear",
        "fit parts/ --tasks station --target level --scheduler tcp://127.0.0.1:8786",
    )
)
@o.flag_group("flags", o.role_flags)
@o.flag_group("options", o.reading_flags)
def fit(
    context: typer.Context,
    *,
    data: o.Files,
    flags: "RoleFlags",
    out: Annotated[Path, Option("--out", "-o", help="Where to save the model.")] = Path("model.nc"),
    like: Annotated[
        Path | None,
        Option(
            metavar="MODEL", is_eager=True, callback=_use_flags_of_model, help="Reuse this model's roles and settings."
        ),
    ] = None,
    estimator: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="bayesian (the default) tunes itself and gives intervals; cv is the paper's model, tuned by "
            "cross-validation; tensor is that model with the settings that you give.",
        ),
    ] = None,
    rank: Annotated[int | None, Option(min=1, metavar="N", help="The number of components; implies cv.")] = None,
    kernel: Annotated[
        str | None, Option(metavar="NAME", help="linear; or rbf, poly or matern, which imply cv.")
    ] = None,
    c: Annotated[float | None, Option("--C", "-C", metavar="X", help="The paper's C; implies cv.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any parameter of the estimator. Repeatable.")
    ] = None,
    holdout: Annotated[
        float, Option(min=0, max=0.9, metavar="SHARE", help="The share of rows to measure the error on; 0 skips that.")
    ] = _HOLDOUT,
    seed: o.Seed = 0,
    backend: o.Backend = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Fit Parquet data on this Dask cluster, or out of core: local.")
    ] = None,
    options: "ReadOptions",
) -> None:
    """Fit a model to a table, measure its error, and save it."""
    from tlmtl.cli.estimators import make_estimator
    from tlmtl.cli.fitting import fit_file
    from tlmtl.cli.like import STORED_FLAGS, warn_of_omitted_joins

    if like:
        flags = flags.without_reassigned_features()
        warn_of_omitted_joins(context.obj, options.join)
        if _is_typed(context, "horizon") and not _is_typed(context, "holdout"):  # the model's may be 0
            holdout = context.params["holdout"] = holdout or _HOLDOUT
    suits_bayesian = rank is None and c is None and kernel in (None, "auto", "linear")
    name = estimator or ("bayesian" if suits_bayesian else "tensor" if flags.has_classes or scheduler else "cv")
    model = make_estimator(name, flags.kind, seed, settings or [], context.obj, rank=rank, kernel=kernel, C=c)
    if flags.time and "time" not in model.get_params():
        raise ValueError(f"{type(model).__name__} has no terms of time. Pass --estimator bayesian, or drop --time.")
    stored = {name: context.params[name] for name in STORED_FLAGS}
    fit_file(model, data, options, flags, out, holdout, seed, scheduler, stored)


@app.command(
    epilog=_examples(
        "predict model.nc new.csv --out predictions.xlsx",
        "predict model.nc big.csv.gz --level 0.5 | head",
        "predict model.nc plan.xlsx --sum-by Region,Week",
    )
)
@o.flag_group("options", o.reading_flags)
def predict(
    *,
    model: o.Model,
    data: o.Data,
    out: o.Table = None,
    level: o.Level = 0.9,
    quantiles: Annotated[
        o.Names, Option(metavar="SHARES", help="Also give these quantiles of the prediction, as in 0.1,0.5,0.9.")
    ] = None,
    sum_by: o.SumBy = None,
    on_unseen: Annotated[
        str | None, Option(metavar="ACTION", help="For a label that training never saw: warn, ignore or raise.")
    ] = None,
    backend: o.Backend = None,
    options: "ReadOptions",
) -> None:
    """Add a model's predictions to the rows of a table."""
    from tlmtl.cli.predicting import predict_file

    predict_file(model, data, options, out, level, o.with_commas(quantiles), o.with_commas(sum_by), on_unseen)


@app.command(
    epilog=_examples("forecast model.nc --steps 12", "forecast model.nc --steps 8 --sum-by Region --out next.xlsx")
)
def forecast(
    model: o.Model,
    steps: Annotated[int, Option(min=1, metavar="N", help="How many times to go on for.")],
    out: o.Table = None,
    level: o.Level = 0.9,
    sum_by: o.SumBy = None,
    backend: o.Backend = None,
) -> None:
    """Continue every task of a model that was fitted with --time."""
    from tlmtl.cli.forecasting import forecast_file

    forecast_file(model, steps, out, level, o.with_commas(sum_by))


@app.command(
    epilog=_examples(
        "compare ratings.csv --tasks consumer,aspect --target rating",
        "compare ratings.csv --tasks consumer,aspect --target rating --estimators mean,bayesian --format json",
    )
)
@o.flag_group("flags", o.role_flags)
@o.flag_group("options", o.reading_flags)
def compare(
    *,
    data: o.Files,
    flags: "RoleFlags",
    estimators: Annotated[
        o.Names,
        Option(
            metavar="NAMES",
            help="Some of mean, naive, lssvr, mtl, convex, nonconvex, tensor, cv and bayesian. By default "
            "those that suit the target.",
        ),
    ] = None,
    folds: Annotated[int, Option(min=2, metavar="N", help="The number of cross-validation folds.")] = 5,
    form: Annotated[str, Option("--format", metavar="FORMAT", help="table, json or csv.")] = "table",
    jobs: Annotated[int, Option(min=1, metavar="N", help="The number of fits to run at once.")] = 1,
    seed: o.Seed = 0,
    backend: o.Backend = None,
    options: "ReadOptions",
) -> None:
    """Cross-validate the tensor models beside their baselines."""
    from tlmtl.cli.comparing import compare_file

    compare_file(data, options, flags, o.with_commas(estimators), folds=folds, form=form.lower(), jobs=jobs, seed=seed)


@app.command(epilog=_examples("summary model.nc"))
def summary(model: o.Model) -> None:
    """Say on one screen what a model has found, and how far to trust it."""
    from tlmtl.cli.reporting import show_summary

    show_summary(model)


@app.command(epilog=_examples("report model.nc --out report.html"))
def report(
    model: o.Model, out: Annotated[Path, Option("--out", "-o", help="The page to write.")] = Path("report.html")
) -> None:
    """Write one web page on what a model has found, with pictures."""
    from tlmtl.cli.reporting import write_report

    write_report(model, out)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error is one line, unless TLMTL_DEBUG is set."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Leaving by an exception, not at once, lets a half-written draft be removed.
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with relaying_messages():
            status = app(arguments, prog_name="tlmtl", standalone_mode=False)
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        if os.environ.get("TLMTL_DEBUG"):
            raise
        say(f"Error: {' '.join(_explain(error).splitlines())}")
        status = getattr(error, "exit_code", 1)
        _abandon_unwritable_output()
    finally:
        signal.signal(signal.SIGTERM, earlier)
    if status == 130:
        say("Interrupted.")
    return status or 0


def _explain(error: Any) -> str:
    if hasattr(error, "format_message"):  # a mistake in the flags
        command = error.ctx.command_path if getattr(error, "ctx", None) else "tlmtl"
        message = error.format_message()
        return f"{message}{'' if message.endswith(('.', '?')) else '.'} See '{command} --help'."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return f"There is not enough memory. {error}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError | ArithmeticError):
        return str(error)
    return f"{type(error).__name__}: {error}. This may be a bug in tlmtl; TLMTL_DEBUG=1 shows where it arose."


def _abandon_unwritable_output() -> None:
    """After a full disk, Python's own last flush would print a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
