"""A workbook's bytes, changed in memory where the libraries would misread them.

Both libraries give a formula that was never computed as a blank or a zero, so such cells get a mark.
"""

import io
import re
import struct
import zipfile
from pathlib import Path
from typing import IO

from tlmtl.io.reading.cells import UNCOMPUTED
from tlmtl.io.reading.options import MAX_WORKBOOK_BYTES, TableError

XLS_UNCOMPUTED = -1.2345678e-300  # the mark in an xls record, which has room only for a number
_XLS_BLANK_FORMULA = re.compile(rb"(?s)(\x06\x00.{8})\x03\x00{5}\xff\xff")
_XLS_RECALC_ID = b"\xc1\x01\x08\x00\xc1\x01"  # the record that names the engine that computed the workbook
_XLSX_FORMULA = re.compile(
    rb'<c r="(?P<column>[A-Z]+)(?P<row>\d+)"(?P<type>[^>]*)>\s*<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)\s*'
    rb"(?:<v ?/>|<v>(?P<value>[^<]*)</v>)?\s*</c>"
)
_XLSX_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_ODS_FORMULA = re.compile(
    rb"(?s)(<table:table-cell(?=[^>]*:formula=)(?![^>]*value-type)[^>]*?)(?:/>|>\s*</table:table-cell>)"
)
_ODS_UNTYPED = re.compile(rb"<table:table-cell(?![^>]*value-type)(?=[^>]*(?<!/)>\s*<text:p)")


def patched_workbook(path: Path) -> tuple[IO[bytes], str]:
    """The workbook and its format: xls, ods, xlsb or xlsx."""
    content = path.read_bytes()
    if not content.startswith(b"PK"):
        if _XLS_RECALC_ID not in content:  # or a blank is what the formula gives
            content = _XLS_BLANK_FORMULA.sub(lambda match: match[1] + struct.pack("<d", XLS_UNCOMPUTED), content)
        return io.BytesIO(content), "xls"
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
        if not any(name == "content.xml" or name.startswith("xl/") for name in names):
            raise TableError("This is a zip archive but no workbook. Unpack it, or save it as xlsx or CSV.")
        if size > MAX_WORKBOOK_BYTES:
            limit = f"the limit is {MAX_WORKBOOK_BYTES >> 20:,} MB"
            raise TableError(f"The workbook unpacks to {size >> 20:,} MB; {limit}. Save the sheet as CSV.")
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in names else b""
        is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        for name in names:
            part = archive.read(name)
            copy.writestr(name, _ods_part(part) if name == "content.xml" else _xlsx_part(part, is_stale))
    stream.seek(0)
    return stream, "ods" if "content.xml" in names else "xlsb" if "xl/workbook.bin" in names else "xlsx"


def _ods_part(xml: bytes) -> bytes:
    """A cell need not state its type. A spreadsheet then shows its text, but calamine would see a blank."""
    xml = _ODS_FORMULA.sub(rb"\1><text:p>%s</text:p></table:table-cell>" % UNCOMPUTED.encode(), xml)
    return _ODS_UNTYPED.sub(rb'\g<0> office:value-type="string"', xml)


def _xlsx_part(xml: bytes, is_stale: bool) -> bytes:
    """In a workbook that asks to be computed again, a column whose formulas all store 0 holds placeholders."""
    computed = {match["column"] for match in _XLSX_FORMULA.finditer(xml) if match["value"] not in (None, b"", b"0")}

    def marked(match: re.Match[bytes]) -> bytes:
        is_absent = not match["value"] and b't="str"' not in match["type"]
        if is_absent or (is_stale and match["column"] not in computed):
            return b'<c r="%s%s" t="str"><v>%s</v></c>' % (match["column"], match["row"], UNCOMPUTED.encode())
        return match[0]

    return _XLSX_STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", _XLSX_FORMULA.sub(marked, xml))
