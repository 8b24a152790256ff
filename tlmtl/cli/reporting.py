"""`tlmtl summary` and `tlmtl report`: what the library says of a model file, on the screen or as a page."""

import textwrap
from pathlib import Path

import tlmtl
from tlmtl.cli.console import say, show
from tlmtl.inspection.reading import require_tensor_model
from tlmtl.io.extras import require
from tlmtl.io.writing import check_output, naming_a_full_disk
from tlmtl.report.account import account_of, opening_sentences
from tlmtl.report.building import build_report
from tlmtl.storage.atomic import replacing
from tlmtl.summary.screen import WIDTH


def show_summary(model_path: Path) -> None:
    model = tlmtl.load(model_path)
    show(require_tensor_model(model).summary())
    if sentences := opening_sentences(account_of(model)):
        show(textwrap.fill(" ".join(sentences), WIDTH))


def write_report(model_path: Path, out: Path) -> None:
    require("The report", "plot")
    check_output(out, model_path)
    import matplotlib

    matplotlib.use("svg")  # never open a window
    page = build_report(tlmtl.load(model_path))
    with naming_a_full_disk(out), replacing(out) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    say(f"Wrote {out}.")
