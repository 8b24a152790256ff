"""The parts of a self-contained web page."""

import base64
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from tlmtl.markup import Html, html_table, tag

_MAX_ROWS = 500  # of a table
# Were a label ever to escape its escaping, it still could not run or fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def picture(ax: Any, description: str) -> Html:
    """An SVG whose text the browser draws, so that a label in any script has its glyphs."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tlmtl"}):
        ax.figure.savefig(content := io.BytesIO(), format="svg", metadata={"Date": None})
    discard(ax)
    svg = re.sub(rb"[\x00-\x08\x0b-\x1f]", b" ", content.getvalue())  # XML cannot hold a control character
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    legible = f"min-width: {0.55 * ax.figure.get_figwidth():.1f}in"  # on a narrower screen it scrolls
    return tag("figure", tag("img", src=source, alt=description, style=legible))


def discard(ax: Any) -> None:
    from matplotlib import pyplot

    pyplot.close(ax.figure)


def guide(text: str) -> Html:
    return tag("p", text, class_="guide")


def left_out(text: str) -> Html:
    """Why a picture is missing."""
    return tag("p", text, class_="left-out")


def panels(*parts: Html) -> Html:
    return tag("div", *(tag("div", part) for part in parts), class_="panels")


def folded(table: pd.DataFrame) -> Html:
    """A picture's numbers, shown on request."""
    caption = "The numbers" + f" (the first {_MAX_ROWS} of {len(table):,})" * (len(table) > _MAX_ROWS)
    rows = [[table.index.name, *table.columns], *table[:_MAX_ROWS].itertuples(name=None)]
    return tag("details", tag("summary", caption), html_table(rows))


def document(title: str, *body: Html) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", title),
        tag("style", Html(Path(__file__).with_name("report.css").read_text(encoding="utf-8"))),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", *body), lang="en") + "\n"
