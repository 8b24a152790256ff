"""Bytes as text."""

import gzip
import re
import warnings
from pathlib import Path
from typing import IO, Any, TextIO

import chardet

from tlmtl.io.reading.options import ReadOptions, TableError
from tlmtl.text import quote

_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
_CODE_PAGES = [*(f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949)), "gb18030", "big5hkscs"]
_BLOCK = 2**17


def open_text(path: Path, options: ReadOptions, *, gzipped: bool) -> TextIO:
    """A byte that cannot be decoded becomes a surrogate, so that the reader can name its row."""
    open_file: Any = gzip.open if gzipped else open
    with open_file(path, "rb") as stream:
        encoding = options.encoding or _detect(stream, options)
    return open_file(path, "rt", encoding=encoding, errors="surrogateescape")


def _detect(stream: IO[bytes], options: ReadOptions) -> str:
    """A code page is a guess, and is announced as one."""
    blocks = iter(lambda: stream.read(_BLOCK) + stream.readline(_BLOCK), b"")
    sample = next((block for block in blocks if not block.isascii() or b"\0" in block[:4]), b"")
    # Only those code pages compete in which the most of the expected words appear.
    words = sorted(word for word in options.expected_words() if not word.isascii())[:100]
    found = {page: sum(word.encode(page, "replace") in sample for word in words) for page in _CODE_PAGES}
    pages = [page for page in found if found[page] == max(found.values())]
    encoding = chardet.detect(sample, include_encodings=_UNICODE + pages, compat_names=False)["encoding"]
    if encoding is None:
        raise TableError("This is not a table: tlmtl reads delimited text, JSON lines, workbooks, Parquet and netCDF.")
    if encoding not in _UNICODE:
        cells = re.split(r'[,;|"\t\r\n]', sample.decode(encoding, "replace"))
        distinct = list(dict.fromkeys(cell for cell in cells if not cell.isascii())) or cells[:1]
        example = ", ".join(map(quote, distinct[:5]))
        warnings.warn(
            f"The text is not UTF-8. As {encoding} it has {example}; if that is wrong, pass --encoding.", stacklevel=2
        )
    return encoding
