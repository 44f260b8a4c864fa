"""Writes columns as a workbook. A name is stored as text, so that it is never run as a formula."""

import itertools
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import IO, Any
from xml.sax.saxutils import escape as escape_xml

from celltide.data.columns import Coded, Column, Columns
from celltide.data.writing.text_tables import is_time, numbers
from celltide.errors import CelltideError, require

SHEET_ROWS = 1 << 20  # the most that a spreadsheet shows; further rows go on further sheets, under the same header
SHEET_COLUMNS = 1 << 14
_TIME_WIDTH = 20  # characters; a narrower column shows ### in place of a time
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Value = str | float | datetime | None  # a time is UTC, as a workbook holds no zone

_ODS_TYPE = "application/vnd.oasis.opendocument.spreadsheet"
_ODF = "urn:oasis:names:tc:opendocument:xmlns"
_ODS_MANIFEST = (
    f'<manifest:manifest xmlns:manifest="{_ODF}:manifest:1.0" manifest:version="1.2">'
    f'<manifest:file-entry manifest:full-path="/" manifest:media-type="{_ODS_TYPE}"/>'
    '<manifest:file-entry manifest:full-path="content.xml" manifest:media-type="text/xml"/></manifest:manifest>'
)
_ODS_START = (
    f'<office:document-content xmlns:office="{_ODF}:office:1.0" xmlns:table="{_ODF}:table:1.0" '
    f'xmlns:text="{_ODF}:text:1.0" office:version="1.2"><office:body><office:spreadsheet>'
)
_ODS_END = "</office:spreadsheet></office:body></office:document-content>"


def _text(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)


def _values(column: Column) -> Sequence[Value]:
    if isinstance(column, Coded):
        return [_text(text) or None for text in column.tolist()]
    if is_time(column):
        return column.astype("datetime64[s]").tolist()
    # By way of its shortest text, a float32 0.1 is not shown as 0.100000001.
    values = (float(text or "nan") for text in numbers(column))
    return [value if math.isfinite(value) else None for value in values]


def _rows(parts: Iterable[Columns]) -> Iterator[Sequence[Value]]:
    for part in parts:
        yield from zip(*map(_values, part.values()), strict=True)


def _sheets(names: Sequence[str], parts: Iterable[Columns]) -> Iterator[Iterator[Sequence[Value]]]:
    """Each sheet's rows, with the header first. A sheet must be used up before the next is asked for."""
    if len(names) > SHEET_COLUMNS:
        raise CelltideError(f"a workbook holds at most {SHEET_COLUMNS:,} columns. Write .csv or .parquet.")
    header = list(map(_text, names))
    rows = _rows(parts)
    yield itertools.chain([header], itertools.islice(rows, SHEET_ROWS - 1))
    for first_row in rows:
        yield itertools.chain([header, first_row], itertools.islice(rows, SHEET_ROWS - 2))


def write_xlsx(stream: IO[bytes], first: Columns, parts: Iterable[Columns]) -> None:
    """Writes `parts`, which may be none, under the names of the columns of `first`."""
    openpyxl = require("openpyxl")
    book = openpyxl.Workbook(write_only=True)

    def text_cell(sheet: Any, text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl would take =... as a formula, and #N/A as an error
        return cell

    for number, rows in enumerate(_sheets(list(first), parts), 1):
        sheet = book.create_sheet(f"Sheet{number}")
        for position, column in enumerate(first.values(), 1):
            if is_time(column):
                sheet.column_dimensions[openpyxl.utils.get_column_letter(position)].width = _TIME_WIDTH
        for row in rows:
            sheet.append([text_cell(sheet, value) if isinstance(value, str) else value for value in row])
    book.save(stream)


def _ods_cell(value: Value) -> str:
    if value is None:
        return "<table:table-cell/>"
    if isinstance(value, str):
        kind = 'office:value-type="string"'
    elif isinstance(value, datetime):
        kind = f'office:value-type="date" office:date-value="{value.isoformat()}"'
    else:
        kind = f'office:value-type="float" office:value="{value!r}"'
    return f"<table:table-cell {kind}><text:p>{escape_xml(str(value))}</text:p></table:table-cell>"


def write_ods(stream: IO[bytes], first: Columns, parts: Iterable[Columns]) -> None:
    """As `write_xlsx`, in the OpenDocument format."""
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", _ODS_TYPE, zipfile.ZIP_STORED)  # it must be first, and not compressed
        archive.writestr("META-INF/manifest.xml", _ODS_MANIFEST)
        with archive.open("content.xml", "w") as content:
            content.write(_ODS_START.encode())
            for number, rows in enumerate(_sheets(list(first), parts), 1):
                content.write(f'<table:table table:name="Sheet{number}">'.encode())
                content.write(f'<table:table-column table:number-columns-repeated="{len(first)}"/>'.encode())
                for row in rows:
                    content.write(f"<table:table-row>{''.join(map(_ods_cell, row))}</table:table-row>".encode())
                content.write(b"</table:table>")
            content.write(_ODS_END.encode())
