"""Rows of cells, saved in each format that the reader takes."""

import csv
import datetime
import gzip
import io
import json
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import pandas as pd
import xlwt


def text(rows, path):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def xlsx(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def xls(rows, path):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            style = xlwt.easyxf(num_format_str="YYYY-MM-DD" if isinstance(cell, datetime.date) else "General")
            sheet.write(i, j, cell, style)
    book.save(str(path))


def ods(rows, path):
    """Text states no type, as the standard allows."""

    def cell(value):
        kind = {float: 'float" office:value', datetime.date: 'date" office:date-value'}.get(type(value))
        typed = f' office:value-type="{kind}="{value}"' if kind else ""
        shown = "" if value is None else f"<text:p>{escape(str(value))}</text:p>"
        return f"<table:table-cell{typed}>{shown}</table:table-cell>"

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    body = f'<table:table table:name="data">{body}</table:table>'
    sheet = f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {spaces}>{sheet}</office:document-content>")


def _records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def json_lines(rows, path):
    path.write_text("".join(json.dumps(record, default=str) + "\n" for record in _records(rows)))


def json_list(rows, path):
    path.write_bytes(gzip.compress(json.dumps(_records(rows), default=str, indent=1).encode()))


def _frame(rows):
    """A column that mixes text with anything else can only be stored as text."""
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    return frame.apply(lambda cells: cells.fillna("").astype(str).astype(object) if cells.dtype.kind == "O" else cells)


def parquet(rows, path):
    _frame(rows).to_parquet(content := io.BytesIO())
    path.write_bytes(content.getvalue())


def netcdf(rows, path):
    _frame(rows).to_xarray().to_netcdf(path, engine="h5netcdf")


SHEETS = [text, xlsx, xls, ods]
FORMATS = [*SHEETS, json_lines, json_list, parquet, netcdf]
