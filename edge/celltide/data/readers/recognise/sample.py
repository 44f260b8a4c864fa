"""A table's first rows by column, and which columns have no role yet."""

import re
from pathlib import Path

from celltide.data.readers.file_contents import Row
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_gap, is_number
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.header import Layout, filled_fields
from celltide.errors import FileError, nearest, quoted

_TEXTS_OF_A_COLUMN = 40


def _data_rows(rows: list[Row], skip: int) -> list[Row]:
    """The rows below the header, without remarks, repeated headers and totals. Totals stay if there is nothing else."""
    if skip:
        header = rows[skip - 1]
        rows = [row for row in rows[skip:] if filled_fields(row) > 1 and row != header]
    return [row for row in rows if not words.TOTAL.fullmatch(row[0].strip())] or rows


def _distinct_texts(rows: list[Row], column: int) -> list[str]:
    texts = dict.fromkeys(row[column] for row in rows if column < len(row))
    return [text for text in texts if not is_gap(text)][:_TEXTS_OF_A_COLUMN]


class Sample:
    """What the steps of recognition share. Each step takes some of the `free` columns, and notes them in `layout`."""

    def __init__(self, path: Path, layout: Layout, rows: list[Row], options: ReadOptions) -> None:
        self.path = path
        self.layout = layout
        self.options = options
        self.header = layout.header
        rows = _data_rows(rows, layout.skip)
        columns = range(len(self.header))
        self.body = [row for row in rows if len(row) >= len(columns)]  # the rows that have every column
        self.samples = [_distinct_texts(rows, column) for column in columns]  # each column's first texts, with no gaps
        self.free = dict.fromkeys(columns)  # an ordered set
        self.ids: set[int] = set()  # free columns whose numbers name something, and are no readings

    def fail(self, problem: str) -> FileError:
        """An error that points at the header."""
        return FileError(self.path, problem, self.layout.skip or None)

    def take(self, columns: list[int]) -> list[int]:
        """Marks the columns as having a role, and returns them."""
        for column in columns:
            self.free.pop(column, None)
        return columns

    def is_called(self, column: int, pattern: re.Pattern[str]) -> bool:
        """Whether a column's heading fits a pattern of the vocabulary."""
        return words.named(pattern, self.header[column])

    def called(self, pattern: re.Pattern[str]) -> list[int]:
        """The free columns whose headings fit a pattern of the vocabulary."""
        return [column for column in self.free if self.is_called(column, pattern)]

    def given(self, names: tuple[str, ...], flag: str) -> list[int]:
        """The columns that a flag names. One of its values may be several names with commas between them."""
        keys = [key(name) for name in self.header]
        wanted: list[str] = []
        for name in names:
            wanted += [name] if key(name) in keys else name.split(",")
        for name in wanted:
            if key(name) not in keys:
                raise self.fail(f"{flag}: there is no column {quoted(name)}. {nearest(name, self.header)}")
        return [keys.index(key(name)) for name in wanted]

    def numeric(self, column: int) -> bool:
        """Whether at least half of a column's texts are numbers. An empty column counts as numeric."""
        texts = self.samples[column]
        return 2 * sum(map(is_number, texts)) >= len(texts)

    def is_asked_kpi(self, column: int) -> bool:
        """Whether --kpi names the column."""
        return key(self.header[column]) in self.options.wanted

    def number_columns(self) -> list[int]:
        """The free columns that may hold readings: those that a flag asks for, and named columns of numbers."""
        asked = self.options.wanted | {key(threshold.name) for threshold in self.options.thresholds}
        return [column for column in self.free if key(self.header[column]) in asked or self._holds_readings(column)]

    def _holds_readings(self, column: int) -> bool:
        if not self.header[column] or column in self.ids:
            return False
        return self.numeric(column) and not self.is_called(column, words.ATTRIBUTE)
