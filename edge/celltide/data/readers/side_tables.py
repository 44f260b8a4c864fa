"""Reads the tables beside the data, whose columns have fixed roles: graphs, sites, thresholds, logs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded
from celltide.data.readers.file_contents import MAX_VALUE, Row
from celltide.data.readers.formats.text_table import Chunk
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.numbers import NumberReader, OtherMark
from celltide.data.readers.parse.stamp_columns import BadStamp, parse_column
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.vocabulary import TOTAL
from celltide.data.readers.side_table_columns import Names as Names
from celltide.data.readers.side_table_columns import SideHeader, find_side_header
from celltide.data.readers.side_table_sources import SideTable as SideTable
from celltide.data.readers.side_table_sources import open_tables
from celltide.data.times import from_local
from celltide.data.writing import unescape
from celltide.errors import FileError, listed

MAX_RECORDS = 20_000_000
_TIME_JOINER = "\x1f"  # stands between the columns of one time


class Records:
    """Some rows of a side table. `fields` has each role's texts, and `lines` each row's line in the file."""

    def __init__(
        self,
        path: Path,
        separator: str,
        fields: dict[str, Sequence[str]],
        lines: Ints,
        mark: str | None,
        layout: Layout,
    ) -> None:
        self.path = path
        self.fields = fields
        self.lines = lines
        self.headings: dict[str, str] = {}  # for each role, what the table calls its column or columns
        self.date_order: str | None = None  # as `times` found it
        self._separator = separator
        self._decimal_mark = mark
        self._layout = layout

    def fail(self, row: int, problem: str) -> FileError:
        """An error that names the line of `row`."""
        return FileError(self.path, problem, int(self.lines[row]))

    def names(self, column: str) -> list[str]:
        """A column of names, none of which may be empty."""
        names = [unescape(field) for field in self.fields[column]]
        if "" in names:
            raise self.fail(names.index(""), f"the {column} is empty.")
        return names

    def numbers(self, column: str, gaps: bool = False, small: bool = False) -> Floats:
        """A column of numbers.

        With `gaps`, a field may be empty. With `small`, no value reaches a thousand, so any mark is decimal.
        """
        texts = self.fields[column]
        decimal_mark = self._decimal_mark
        if small:
            texts = [text.replace(",", ".") for text in texts]
            decimal_mark = "."
        reader = NumberReader(self.path, decimal_mark, self._separator, gaps)
        try:
            values = reader.read(column, texts, self.lines)
            reader.finish()
        except OtherMark:
            values = NumberReader(self.path, ",", self._separator, gaps).read(column, texts, self.lines)
        refused = np.abs(values) > MAX_VALUE
        if not gaps:
            refused |= np.isnan(values)
        if refused.any():
            row = int(refused.argmax())
            problem = "missing" if np.isnan(values[row]) else f"past the limit of {MAX_VALUE:g}"
            raise self.fail(row, f"the {column} is {problem}.")
        return values

    def times(self, column: str, zone: str | None = None, order: str | None = None) -> Ints:
        """A column of times in UTC seconds. A local time that a clock change repeats is taken as its first pass."""
        coded = Coded.of(self.fields[column])
        distinct_rows = [text.split(_TIME_JOINER) for text in coded.texts]
        stamp_width = max(len(self._layout.time), 1)  # a year, a month and a day may each have a column
        stamps = ["-".join(row[:stamp_width]) for row in distinct_rows]
        parts: dict[str, Sequence[str]] = {}
        for position, part in enumerate(self._layout.parts, stamp_width):
            parts[part] = [row[position] for row in distinct_rows]
        try:
            times = parse_column(stamps, order, parts, zone)
        except BadStamp as fault:
            raise self.fail(int((coded.codes == fault.index).argmax()), str(fault)) from None
        self.date_order = times.order or None
        seconds = times.seconds
        zone = self._layout.zone or zone
        if zone:
            seconds = np.where(times.zoned, seconds, from_local(zone, seconds).first)
        return seconds[coded.codes]


def _is_record(path: Path, row: Row, line: int, header: Row, last_column: int) -> bool:
    """False for an empty row, a total or a repeated header. A row that is too short or too long is refused."""
    is_complete = len(row) == len(header) and row[0] and row[last_column]
    if not is_complete:
        if not "".join(row).strip() or TOTAL.fullmatch(row[0].strip()):
            return False
        if len(row) <= last_column or any(row[len(header) :]):
            raise FileError(path, f"this row has {len(row)} fields and the header has {len(header)}.", line)
    return row != header


def _texts_of(role: str, columns: list[int], rows: list[Row]) -> list[str]:
    if len(columns) == 1:
        column = columns[0]
        return [row[column] for row in rows]
    joiner = _TIME_JOINER if role == "time" else "/"
    return [joiner.join(row[column].strip() for column in columns) for row in rows]


class _Batch:
    """Collects rows until they are handed over as Records."""

    def __init__(self, path: Path, decimal_mark: str | None) -> None:
        self._path = path
        self._decimal_mark = decimal_mark
        self._fields: dict[str, list[str]] = {}
        self._lines: list[int] = []

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, chunk: Chunk, header: SideHeader) -> None:
        last_column = max(map(max, header.columns.values()))
        rows = []
        for row, line in zip(chunk.as_rows(), chunk.lines.tolist(), strict=True):
            if _is_record(self._path, row, line, header.layout.header, last_column):
                rows.append(row)
                self._lines.append(line)
        for role, columns in header.columns.items():
            self._fields.setdefault(role, []).extend(_texts_of(role, columns, rows))

    def hand_over(self, header: SideHeader, separator: str) -> Records:
        fields: dict[str, Sequence[str]] = {role: self._fields.pop(role, []) for role in header.columns}
        lines = np.array(self._lines, np.int64)
        self._lines = []
        records = Records(self._path, separator, fields, lines, self._decimal_mark, header.layout)
        records.headings = {role: "/".join(header.layout.names(columns)) for role, columns in header.columns.items()}
        return records


def _in_batches(
    source: SideTable, required: Names, optional: Names, options: ReadOptions, size: int
) -> Iterator[Records]:
    """Of a file's possible separators, the first that shows the columns counts; of a workbook's sheets, all that do."""
    path, tables, decimal_mark = open_tables(source, required, optional, options)
    batch = _Batch(path, decimal_mark)
    header: SideHeader | None = None
    separator = ","
    for table in tables:
        if header and "sheet" not in table.about:
            break
        table_header = find_side_header(path, table.rows, required, optional, options)
        if not table_header or (header and table_header.columns.keys() != header.columns.keys()):
            continue
        header = table_header
        separator = str(table.about.get("separator", ","))
        for chunk in table.chunks(header.layout.skip):
            batch.add(chunk, header)
            if len(batch) >= size:
                yield batch.hand_over(header, separator)
    if not header:
        filled_rows = (row for table in tables for row in table.rows if any(row))
        first_row = listed(next(filled_rows, []))
        raise FileError(path, f"expected the columns {','.join(required)}, but the first row is {first_row}.")
    yield batch.hand_over(header, separator)


def read_records(
    path: SideTable,
    required: Names,
    optional: Names | None = None,
    options: ReadOptions | None = None,
    most: int = MAX_RECORDS,
) -> Records:
    """Reads a whole side table of at most `most` rows.

    `path` is a file, a frame, a dict of columns, or a dict from the first role to the others, as in {"A17": 5}.
    `required` and `optional` give each role with the other names that its column may have.
    """
    if isinstance(options, int):  # the first release took `most` in this place
        return read_records(path, required, optional, most=options)
    records = next(_in_batches(path, required, optional or {}, options or ReadOptions(), most + 1))
    if len(records.lines) > most:
        raise FileError(records.path, f"there are over {most:,} rows.")
    return records


def stream_records(
    path: SideTable, required: Names, size: int = 1 << 15, options: ReadOptions | None = None
) -> Iterator[Records]:
    """Reads a long side table, about `size` rows at a time."""
    return _in_batches(path, required, {}, options or ReadOptions(), size)
