"""Drops the rows of a table that are not data: empty ones, totals, a repeated header, a footer."""

from pathlib import Path

from celltide.arrays import Ints
from celltide.data.readers.file_contents import Row
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.vocabulary import SUBTOTAL, TOTAL
from celltide.data.writing import unescape
from celltide.errors import FileError, listed

MAX_EMPTY_ROWS = 1 << 21  # twice what a spreadsheet can hold


class Sieve:
    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self._empty = path, layout, 0
        self.stray: tuple[int, Row] | None = None  # a row with no time is a footer only if no data follows it

    def clean(self, rows: list[Row], lines: Ints) -> tuple[list[Row], Ints]:
        kept = [index for index, row in enumerate(rows) if self._is_data(row, int(lines[index]))]
        width = len(self._layout.header)
        return [(rows[index] + [""] * width)[:width] for index in kept], lines[kept]

    def _is_data(self, row: Row, line: int) -> bool:
        layout, width = self._layout, len(self._layout.header)
        fields = [field.strip(" \t\x1a") for field in row]
        if not any(fields):
            self._empty += 1
            if self._empty > MAX_EMPTY_ROWS:
                raise FileError(self._path, f"there are over {MAX_EMPTY_ROWS:,} empty rows.", line)
            return False
        stamp = fields[layout.time[0]] if layout.time[0] < len(fields) else ""
        if SUBTOTAL.fullmatch(stamp) or (not stamp and any(map(SUBTOTAL.fullmatch, fields))):
            return False
        dated = any(map(str.isdigit, stamp)) and not TOTAL.fullmatch(stamp) and not stamp.startswith("#")
        if not dated or (sum(map(bool, fields)) == 1 and len(row) < width and " row" in stamp.lower()):
            if [unescape(field.lstrip("\ufeff")) for field in row] == layout.header or any(
                map(TOTAL.fullmatch, fields)
            ):
                return False
            keyed = any(fields[column] for column in layout.keys if column < len(fields))
            if keyed and any(is_number(fields[column]) for column in layout.values if column < len(fields)):
                raise self._no_time(line, row)
            self.stray = self.stray or (line, row)
            return False
        self.note_data()
        if any(fields[width:]) or (len(row) < width and not layout.summed and any(layout.header[len(row) :])):
            problem = f"this row has {len(row)} fields and the header has {width}. Is it cut, or a separator unquoted?"
            raise FileError(self._path, problem, line)
        return True

    def note_data(self) -> None:
        if self.stray:
            raise self._no_time(*self.stray)

    def _no_time(self, line: int, row: Row) -> FileError:
        return FileError(self._path, f"this row has no time: {listed(row, 4)}.", line)


def looks_dated(stamp: str) -> bool:
    return stamp.strip()[:1].isdigit() and not SUBTOTAL.fullmatch(stamp.strip())
