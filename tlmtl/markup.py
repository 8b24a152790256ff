"""HTML in which whatever is not already `Html` is escaped."""

import html
from collections.abc import Sequence
from typing import Any

from tlmtl.text import cell_text


class Html(str):
    """Text that is markup."""


def tag(name: str, /, *children: Any, **attributes: str) -> Html:
    opening = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):
        return Html(f"<{name}{opening}>")
    content = "".join(child if isinstance(child, Html) else html.escape(cell_text(child)) for child in children)
    return Html(f"<{name}{opening}>{content}</{name}>")


def html_table(rows: Sequence[Sequence[Any]], *, numbers: bool = True) -> Html:
    """The first row is the header."""
    lines = [tag("tr", *(tag("td" if i else "th", cell) for cell in row)) for i, row in enumerate(rows)]
    return tag("div", tag("table", *lines, class_="numbers" if numbers else ""), class_="scroll", tabindex="0")
