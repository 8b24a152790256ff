"""The encoding of a text file."""

import codecs
import re
import warnings
from collections.abc import Collection
from typing import IO

from tlmtl.io.reading.request import TableError, quote

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_BLOCK = 2**20
_SAMPLE_CELLS = 2000


def detect_encoding(stream: IO[bytes], expected_words: Collection[str]) -> str:
    """Trust a byte-order mark, then valid UTF-8. A code page is a guess, and is announced as one."""
    start = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x1a]", start)) > len(start) / 50:
        raise TableError("This is not a table: tlmtl reads delimited text, JSON lines, workbooks, Parquet and netCDF.")

    stream.seek(0)
    cells: dict[bytes, None] = {}
    while not cells and (block := stream.read(_BLOCK) + stream.readline(_BLOCK)):
        if not block.isascii() and _decode(block, "utf-8") is None:
            cells = dict.fromkeys(cell for cell in re.split(rb'[,;"\t\r\n]', block) if not cell.isascii())
    # Two bytes of a code page can be valid UTF-8 by chance, but not in half of the cells.
    in_utf8 = sum(_decode(cell, "utf-8") is not None for cell in cells)
    if not cells or start.startswith(codecs.BOM_UTF8) or in_utf8 >= len(cells) / 2 or _utf8_before(stream, block):
        return "utf-8"
    return _guess_code_page(list(cells)[:_SAMPLE_CELLS], expected_words)


def _utf8_before(stream: IO[bytes], block: bytes) -> bool:
    """Whether the valid UTF-8 before the block just read is more than ASCII."""
    n_bytes = stream.tell() - len(block)
    stream.seek(0)
    return not all(stream.read(min(_BLOCK, n_bytes - done)).isascii() for done in range(0, n_bytes, _BLOCK))


def _guess_code_page(cells: list[bytes], expected_words: Collection[str]) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join(cells)
    # In a Latin script, most bytes beyond ASCII stand next to a plain letter.
    in_runs = sum(map(len, re.findall(rb"(?<![a-zA-Z\x80-\xff])[\x80-\xff]{2,}(?![a-zA-Z\x80-\xff])", sample)))
    pages = _LATIN_PAGES * (in_runs < 0.8 * sum(byte > 127 for byte in sample)) + _OTHER_PAGES
    texts = {page: text for page in pages if (text := _decode(sample, page)) is not None}
    words = {word for word in expected_words if not word.isascii()}
    found = {page: len(words & set(map(str.strip, text.split("\n")))) for page, text in texts.items()}
    if any(found.values()):
        page = max(found, key=found.__getitem__)
    elif "cp1252" in texts and _looks_western(texts["cp1252"]):
        page = "cp1252"
    elif best := from_bytes(sample, cp_isolation=list(texts) or pages).best():
        page = best.encoding
    else:
        raise TableError("The text is not UTF-8, and its code page is unclear. Name it, as in --encoding cp1252.")
    example = quote(cells[0].decode(page, "replace"))
    warnings.warn(
        f"The text is not UTF-8. As {page} it has {example}; if that is wrong, pass --encoding.", stacklevel=2
    )
    return page


def _looks_western(text: str) -> bool:
    """The detector often mistakes a few Western names for another language, so those are recognised first.

    Other code pages, read as cp1252, put symbols inside words or many accented letters in a row.
    """
    symbol = "[\xa1-\xa9\xab-\xaf\xb1-\xb3\xb6\xb8\xb9\xbb-\xbf]"
    return not re.search(f"[a-zA-Zß-ÿ]{symbol}[a-zß-ÿ]|[£¥¯³¹¼¾][a-zß-ÿ]|[a-z]{{2}}[¹¿¾]|[^\0-\x7f]{{4}}", text)


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None
