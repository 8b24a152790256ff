"""Text that a spreadsheet would run as a formula. In a CSV file, an apostrophe before it keeps it text."""

import re
from typing import Any

_NUMBER = r"[-+]+|[-+][$£€¥]?[\d.,' \xa0\u202f]+([eE][-+]?\d+)?\s?[%$£€¥]?"
# Text that has such an apostrophe already gets one more, so that reading it back gives the original.
_FORMULA = re.compile(rf"'*\s*(?!({_NUMBER})\s*\Z)[-+=@]")


def escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescaped(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell) else cell
