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


class Sample:
    def __init__(self, path: Path, layout: Layout, rows: list[Row], options: ReadOptions) -> None:
        self.path, self.layout, self.options, self.header = path, layout, options, layout.header
        body = (
            [row for row in rows[layout.skip :] if filled_fields(row) > 1 and row != rows[layout.skip - 1]]
            if layout.skip
            else rows
        )
        body = [row for row in body if not words.TOTAL.fullmatch(row[0].strip())] or body
        self.body = [row for row in body if len(row) >= len(self.header)]
        self.samples = [
            list(dict.fromkeys(row[column] for row in body if column < len(row) and not is_gap(row[column])))[:40]
            for column in range(len(self.header))
        ]
        self.free = dict.fromkeys(range(len(self.header)))

    def fail(self, problem: str) -> FileError:
        return FileError(self.path, problem, self.layout.skip or None)

    def take(self, columns: list[int]) -> list[int]:
        for column in columns:
            self.free.pop(column, None)
        return columns

    def called(self, pattern: re.Pattern[str]) -> list[int]:
        return [column for column in self.free if words.named(pattern, self.header[column])]

    def given(self, names: tuple[str, ...], flag: str) -> list[int]:
        keys = [key(name) for name in self.header]
        wanted = [part for name in names for part in ([name] if key(name) in keys else name.split(","))]
        for name in wanted:
            if key(name) not in keys:
                raise self.fail(f"{flag}: there is no column {quoted(name)}. {nearest(name, self.header)}")
        return [keys.index(key(name)) for name in wanted]

    def numeric(self, column: int) -> bool:
        return 2 * sum(map(is_number, self.samples[column])) >= len(self.samples[column])
