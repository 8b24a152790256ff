"""The parts of a self-contained web page. Whatever is not already `Html` is escaped."""

import base64
import html
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tlmtl.io.text import cell_text

# Were a label ever to escape its escaping, it still could not run or fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Text that is markup."""


def tag(name: str, /, *children: Any, **attributes: str) -> Html:
    opening = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):
        return Html(f"<{name}{opening}>")
    content = "".join(child if isinstance(child, Html) else html.escape(cell_text(child)) for child in children)
    return Html(f"<{name}{opening}>{content}</{name}>")


def table(rows: Sequence[Sequence[Any]], *, numbers: bool = True) -> Html:
    """The first row is the header."""
    lines = [tag("tr", *(tag("td" if i else "th", cell) for cell in row)) for i, row in enumerate(rows)]
    return tag("div", tag("table", *lines, class_="numbers" if numbers else ""), class_="scroll", tabindex="0")


def picture(ax: Any, description: str) -> Html:
    """An SVG whose text the browser draws, so that a label in any script has its glyphs."""
    from matplotlib import pyplot, rc_context

    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tlmtl"}):
        ax.figure.savefig(content := io.BytesIO(), format="svg", metadata={"Date": None})
    pyplot.close(ax.figure)
    svg = re.sub(rb"[\x00-\x08\x0b-\x1f]", b" ", content.getvalue())  # XML cannot hold a control character
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    legible = f"min-width: {0.65 * ax.figure.get_figwidth():.1f}in"  # on a narrower screen it scrolls
    return tag("figure", tag("img", src=source, alt=description, style=legible))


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
