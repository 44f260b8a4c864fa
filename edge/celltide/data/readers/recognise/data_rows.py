"""Drops the rows of a table that are not data: empty ones, totals, a repeated header, a footer."""

import re
from pathlib import Path
from typing import NamedTuple

from celltide.arrays import Ints
from celltide.data.readers.file_contents import Row
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamps import parse_stamp
from celltide.data.readers.recognise.header import Layout, holds_reading, looks_like_header
from celltide.data.readers.recognise.vocabulary import SUBTOTAL, TOTAL
from celltide.data.writing import unescape
from celltide.errors import FileError, listed

MAX_EMPTY_ROWS = 1 << 21  # twice what a spreadsheet can hold
_PADDING = " \t\x1a"  # the last is the mark with which DOS ended a file
_BYTE_ORDER_MARK = "\ufeff"  # files that were joined have one before each header


class AnotherTable(FileError):
    """Below the table's data come a title or another header, and then more data. The file is a report in sections."""


class NumberedRow(NamedTuple):
    line: int
    row: Row


class DataRows(NamedTuple):
    rows: list[Row]
    lines: Ints


def looks_dated(stamp: str) -> bool:
    """A quick test of a time field. Rows whose time fields all pass it need not go through the Sieve."""
    stamp = stamp.strip()
    return stamp[:1].isdigit() and not SUBTOTAL.fullmatch(stamp)


def _is_subtotal(stamp: str, fields: Row) -> bool:
    """A pivot table labels a group's total in the time field, or elsewhere in a row with no time."""
    if stamp:
        return bool(SUBTOTAL.fullmatch(stamp))
    return any(map(SUBTOTAL.fullmatch, fields))


def _fields_at(fields: Row, columns: list[int]) -> Row:
    return [fields[column] for column in columns if column < len(fields)]


class Sieve:
    """Sorts the rows below a table's header, in their order, into data and the rest."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path = path
        self._layout = layout
        self._width = len(layout.header)
        self._empty_rows = 0
        self._next_header_line: int | None = None  # of a header that may begin another section
        self.stray: NumberedRow | None = None  # the first row with no time: a footer, unless data follows it

    def clean(self, rows: list[Row], lines: Ints) -> DataRows:
        """The rows that are data, each as wide as the header, and their lines."""
        kept = [index for index, row in enumerate(rows) if self._is_data(row, int(lines[index]))]
        padding = [""] * self._width
        return DataRows([(rows[index] + padding)[: self._width] for index in kept], lines[kept])

    def note_data(self) -> None:
        """Call this when data comes that bypasses `clean`. It raises an error if a row with no time came before."""
        if self._next_header_line is not None:
            raise self._another_table()
        if self.stray:
            raise self._no_time(self.stray)

    def _is_data(self, row: Row, line: int) -> bool:
        fields = [field.strip(_PADDING) for field in row]
        if not any(fields):
            self._count_empty_row(line)
            return False
        if self._next_header_line is not None and holds_reading(row):
            raise self._another_table()
        time_column = self._layout.time[0]
        stamp = fields[time_column] if time_column < len(fields) else ""
        if _is_subtotal(stamp, fields):
            return False
        if not self._has_time(stamp, fields):
            self._note_row_without_time(NumberedRow(line, row), fields)
            return False
        self.note_data()
        self._check_width(fields, line)
        return True

    def _count_empty_row(self, line: int) -> None:
        self._empty_rows += 1
        if self._empty_rows > MAX_EMPTY_ROWS:
            raise FileError(self._path, f"there are over {MAX_EMPTY_ROWS:,} empty rows.", line)

    def _has_time(self, stamp: str, fields: Row) -> bool:
        """Whether the time field has a digit, and is no total, comment, title or footer such as `(12 rows)`."""
        if not any(map(str.isdigit, stamp)) or TOTAL.fullmatch(stamp) or stamp.startswith("#"):
            return False
        stands_alone = sum(map(bool, fields)) == 1
        # A row that was cut short may hold a part of a stamp alone, and must be refused. Titles have words.
        is_title = stands_alone and bool(re.search(r"[^\W\d]{3}", stamp)) and parse_stamp(stamp) is None
        return not is_title

    def _note_row_without_time(self, numbered: NumberedRow, fields: Row) -> None:
        """Passes over a repeated header or a total, refuses a cell's reading, and remembers any other row."""
        as_header = [unescape(field.lstrip(_BYTE_ORDER_MARK)) for field in numbered.row]
        repeats_header = as_header == self._layout.header
        if (self.stray or not repeats_header) and looks_like_header(numbered.row):
            self._next_header_line = numbered.line
            return
        if repeats_header or any(map(TOTAL.fullmatch, fields)):
            return
        names_cell = any(_fields_at(fields, self._layout.keys))
        if names_cell and any(map(is_number, _fields_at(fields, self._layout.values))):
            raise self._no_time(numbered)
        self.stray = self.stray or numbered

    def _check_width(self, fields: Row, line: int) -> None:
        """Refuses a row that has too many fields, or lacks a named one. Telecom Italia leaves out its empty ones."""
        too_long = any(fields[self._width :])
        too_short = not self._layout.summed and any(self._layout.header[len(fields) :])
        if too_long or too_short:
            problem = f"this row has {len(fields)} fields and the header has {self._width}."
            raise FileError(self._path, f"{problem} Is it cut, or a separator unquoted?", line)

    def _another_table(self) -> AnotherTable:
        problem = "another table begins here. Save the cells' table by itself."
        return AnotherTable(self._path, problem, self._next_header_line)

    def _no_time(self, numbered: NumberedRow) -> FileError:
        return FileError(self._path, f"this row has no time: {listed(numbered.row, 4)}.", numbered.line)
