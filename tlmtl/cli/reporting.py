"""`tlmtl report`: the library's page, from a model file to an HTML file."""

from pathlib import Path

import tlmtl
from tlmtl.cli.console import say
from tlmtl.io.extras import require
from tlmtl.io.writing import check_output, naming_a_full_disk
from tlmtl.report.building import build_report
from tlmtl.storage.atomic import replacing


def write_report(model_path: Path, out: Path) -> None:
    require("The report", "plot")
    check_output(out, model_path)
    import matplotlib

    matplotlib.use("svg")  # never open a window
    page = build_report(tlmtl.load(model_path))
    with naming_a_full_disk(out), replacing(out) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    say(f"Wrote {out}.")
