"""Reads a table from a text file: it picks the encoding, the separator and the header."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.data.readers.assemble.table_readings import WIDE_KPI
from celltide.data.readers.file_bytes import MAGIC_BYTES, compression_of, head_as_text, on_disk, read_head
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.formats.delimited import delimited
from celltide.data.readers.formats.json_lines import is_json, json_lines
from celltide.data.readers.formats.sections import has_later_header, section_of_cells
from celltide.data.readers.formats.text_columns import read_rows
from celltide.data.readers.formats.text_encoding import with_encoding
from celltide.data.readers.formats.text_table import TextTable
from celltide.data.readers.formats.times_in_header import melted
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.stamps import parse_clock
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.data_rows import AnotherTable
from celltide.data.readers.recognise.header import Layout, find_header
from celltide.data.writing import unescape
from celltide.errors import FileError, listed, log, quoted

_TAIL_BYTES = 200  # enough for a file's last field


class HeadedTable(NamedTuple):
    layout: Layout
    table: TextTable


def headed(table: TextTable, options: ReadOptions) -> HeadedTable | None:
    """Finds a table's header. Times that stand in the header are turned into rows first."""
    kpi = options.expressions[0].name if options.kpi else WIDE_KPI
    long_table = melted(table, kpi)
    if long_table:
        header = [unescape(name) for name in long_table.rows[0]]
        return HeadedTable(Layout(header, 1, melted=kpi), long_table)
    layout = find_header(table.rows, options)
    return HeadedTable(layout, table) if layout else None


def no_header(path: Path, rows: list[Row]) -> FileError:
    """The error for a table in whose first `rows` no header was found."""
    top_left = [text for row in rows[:3] for text in row[:4]]
    if any(":" in text and parse_clock(text) is not None for text in top_left):
        return FileError(path, "the rows have a time of day with no date. Add a column with the date.")
    first_row = next((row for row in rows if any(row)), [])
    problem = f"found no header with a time column; the first row is {listed(first_row)}"
    return FileError(path, f"{problem}. A tidy table begins time,cell,<kpi>; else pass --time-column.")


def _unended_last_field(path: Path, separator: str) -> str | None:
    """What follows a file's last separator, if it looks like a number with no line end after it."""
    with on_disk(path).open("rb") as file:
        if compression_of(file.read(MAGIC_BYTES)):  # it has a check of its own
            return None
        file.seek(max(on_disk(path).stat().st_size - _TAIL_BYTES, 0))
        tail = file.read().replace(b"\0", b"").decode("latin-1")  # UTF-16 pads each digit with a zero byte
    last_field = tail.rpartition(separator)[2]
    return last_field if re.fullmatch(r"[-\d.,]*", last_field) else None


def _last_line(contents: Contents) -> int:
    line_arrays = [readings.lines for readings in contents.readings if readings.lines is not None]
    return max((int(lines.max()) for lines in line_arrays if len(lines)), default=0)


def _warn_if_cut(path: Path, layout: Layout, table: TextTable, contents: Contents) -> None:
    """With no line end after it, a last number that is shorter than most of its column may be half written."""
    ends_in_a_value = len(layout.header) - 1 in layout.values
    if not ends_in_a_value or "separator" not in table.about or layout.melted:
        return
    last_field = _unended_last_field(path, str(table.about["separator"]))
    if last_field is None:
        return
    usual_length = np.median([len(row[-1]) for row in table.rows[layout.skip :] if row])
    if len(last_field) < usual_length:
        message = "warning: %s:%d: the last line has no line end, and its %s may be cut short."
        log.warning(message, path, _last_line(contents), quoted(last_field))


def _fit(candidate: HeadedTable) -> tuple[bool, int, int]:
    """How well a separator fits: any is better than a space, then more rows as wide as the header, then width."""
    width = len(candidate.layout.header)
    full_rows = [row for row in candidate.table.rows if len(row) == width]
    return candidate.table.about.get("separator") != " ", len(full_rows), width


def text_tables(path: Path, encoding: str) -> list[TextTable]:
    """The ways in which a text file could be read as a table."""
    if is_json(head_as_text(read_head(path))):
        return [json_lines(path, encoding)]
    return delimited(path, encoding)


def recognised_section(path: Path, report: TextTable, options: ReadOptions) -> HeadedTable:
    """The cells' table in a report that holds several tables, with its columns' roles."""
    section = section_of_cells(path, report, options)
    headed_section = headed(section, options)
    if not headed_section:
        raise no_header(path, section.rows)
    recognise(path, headed_section.layout, headed_section.table.rows, options)
    return headed_section


def recognised(path: Path, headed_table: HeadedTable, options: ReadOptions) -> HeadedTable:
    """The table with its columns' roles. If its first rows show several sections, it is the cells' section."""
    layout, table = headed_table
    if has_later_header(layout, table):
        return recognised_section(path, table, options)
    recognise(path, layout, table.rows, options)
    return headed_table


def read_table(path: Path, layout: Layout, table: TextTable, options: ReadOptions) -> Contents:
    """Reads a recognised table. Another section may show only far below, and then the cells' section is read."""
    try:
        return read_rows(path, layout, table, options)
    except AnotherTable:
        section = recognised_section(path, table, options)
        return read_rows(path, section.layout, section.table, options)


def _read_decoded(path: Path, encoding: str, options: ReadOptions) -> Contents:
    tables = text_tables(path, encoding)
    candidates = list(filter(None, (headed(table, options) for table in tables)))
    if not candidates:
        raise no_header(path, tables[0].rows if tables else [])
    layout, table = recognised(path, max(candidates, key=_fit), options)
    contents = read_table(path, layout, table, options)
    _warn_if_cut(path, layout, table, contents)
    return contents


def read_text(path: Path, options: ReadOptions) -> Contents:
    """Reads delimited text, or JSON objects, as a table."""
    return with_encoding(path, options.encoding, lambda encoding: _read_decoded(path, encoding, options))
