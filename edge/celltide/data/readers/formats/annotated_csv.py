"""Reads InfluxDB's annotated CSV: the answer to a Flux query, or the extended form that `influx write` takes.

A file holds one or more tables. Each has annotation rows such as `#datatype`, a header, and its records.
"""

import csv
import functools
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from celltide.data.readers.file_bytes import open_bytes
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.formats.points import STEP_FIELD, PointCollector
from celltide.data.readers.formats.series_names import names_a_cell
from celltide.data.readers.formats.text_encoding import with_encoding
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamp_columns import BadStamp, parse_column
from celltide.data.times import find_zone, from_local
from celltide.errors import CelltideError, FileError, listed, quoted

_ANNOTATION = re.compile(r"#(?P<name>group|datatype|default|constant|timezone|concat)(?: +(?P<first>.*))?")
_BOOKKEEPING = ("", "result", "table", "_start", "_stop")
_NUMERIC_TYPES = ("double", "long", "unsignedLong", "boolean", "duration", "field")
_BOOLEANS = {"true": "1", "false": "0"}


@dataclass
class _Annotations:
    rows: dict[str, Row] = field(default_factory=dict)  # by name: group, datatype, default or timezone
    constants: list[Row] = field(default_factory=list)  # each a data type, perhaps a label, and a value

    def of(self, name: str, column: int) -> str:
        row = self.rows.get(name, [])
        return row[column].strip() if column < len(row) else ""


class _Table:
    """What each column of one table is. The columns of `#constant` follow the header's."""

    def __init__(self, header: Row, annotations: _Annotations, first_record: Row) -> None:
        self.width = len(header)
        self.names = [name.strip() for name in header]
        self.types = [annotations.of("datatype", column) for column in range(self.width)]
        self.defaults = [annotations.of("default", column) for column in range(self.width)]
        self.zone = annotations.of("timezone", 0) or annotations.of("timezone", 1) or None
        for data_type, *label, value in annotations.constants:
            self.names.append(label[0] if label else data_type)
            self.types.append(data_type)
            self.defaults.append(value)

        self.time = self._column("_time", "dateTime", "time")
        self.measurement = self._column("_measurement", "measurement")
        self.field_name = self._column("_field")
        self.value = self._column("_value")
        self.tags: list[int] = []
        self.fields: list[int] = []
        record = self.completed(first_record)
        for column, name in enumerate(self.names):
            is_taken = column in (self.time, self.measurement, self.field_name, self.value)
            if is_taken or name in _BOOKKEEPING or self.types[column].startswith(("ignore", "dateTime")):
                continue
            is_tag = self._is_tag(column, annotations.of("group", column), record[column])
            (self.tags if is_tag else self.fields).append(column)

    def _column(self, name: str, *data_types: str) -> int | None:
        if name in self.names:
            return self.names.index(name)
        for column, data_type in enumerate(self.types):
            if data_type.partition(":")[0] in data_types and self.names[column] not in _BOOKKEEPING:
                return column
        return None

    def _is_tag(self, column: int, grouped: str, first_text: str) -> bool:
        data_type = self.types[column].partition(":")[0]
        if data_type == "tag" or grouped.lower() == "true":
            return True
        is_extended = "measurement" in self.types or "tag" in self.types  # there, every tag is declared as one
        if data_type in _NUMERIC_TYPES or is_extended or STEP_FIELD in self.names:
            return False
        # Text outside the group key is a tag of a regrouped table, or else a field of a pivoted one.
        if self.value is not None or names_a_cell(self.names[column]):
            return True
        return bool(first_text) and not is_number(first_text)

    def completed(self, record: Row) -> Row:
        """A record with the constants, and with the default of each empty field."""
        padded = record[: self.width] + [""] * (len(self.names) - min(len(record), self.width))
        return [text or default for text, default in zip(padded, self.defaults, strict=True)]


class _AnnotatedReader:
    def __init__(self, path: Path, options: ReadOptions, separator: str) -> None:
        self._path = path
        self._options = options
        self._separator = separator
        self._collector = PointCollector(path, options)
        self._series_codes: dict[tuple[str, ...], int] = {}  # of the current table, by measurement and tags' values
        self._parse_stamp = functools.lru_cache(maxsize=1 << 17)(self._seconds)

    def _seconds(self, stamp: str, zone: str | None) -> float:
        times = parse_column([stamp], self._options.date_order)
        seconds = from_local(zone, times.seconds).first if zone and not times.zoned[0] else times.seconds
        return float((seconds + times.fractions)[0])

    def _annotate(self, annotations: _Annotations, row: Row, line: int) -> bool:
        """Notes an annotation. False for any other row that begins with #, which is a comment."""
        annotation = _ANNOTATION.fullmatch(row[0].strip())
        if not annotation:
            return False
        # In an answer the name has a column to itself. In the extended form the first value follows it.
        values = [annotation["first"] or "", *row[1:]]
        if annotation["name"] == "concat":
            raise FileError(self._path, "#concat is not read. Write that column out.", line)
        if annotation["name"] != "constant":
            annotations.rows[annotation["name"]] = values
            return True
        constant = [value.strip() for value in values if value.strip()]
        if len(constant) not in (2, 3):
            raise FileError(self._path, "a #constant has a data type, perhaps a label, and a value.", line)
        annotations.constants.append(constant)
        return True

    def _table(self, header: Row, annotations: _Annotations, record: Row, line: int) -> _Table:
        if [name for name in header if name] == ["error", "reference"]:
            raise FileError(self._path, f"the query failed: {quoted(next(filter(None, record)))}.", line)
        table = _Table(header, annotations, record)
        if table.time is None or (table.value is None and not table.fields):
            problem = (
                f"this table needs the column _time and a column of values, but has {listed(filter(None, header))}."
            )
            raise FileError(self._path, problem, line)
        try:
            find_zone(table.zone)
        except CelltideError as error:
            raise FileError(self._path, f"#timezone: {error}", line) from None
        self._series_codes = {}
        return table

    def _number_text(self, text: str, data_type: str) -> str:
        """A value with a decimal point. The extended form states other marks as in `double:,.`, the decimal first."""
        kind, _, marks = data_type.partition(":")
        if kind == "boolean":
            return _BOOLEANS.get(text.lower(), text)
        if kind in _NUMERIC_TYPES and marks and marks != "strict":
            return text.translate({ord(mark): None for mark in marks[1:]}).replace(marks[0], ".")
        if kind == "double" and self._separator != "," and "." not in text:  # as a spreadsheet saves it
            return text.replace(",", ".")
        return text

    def _add(self, table: _Table, row: Row, line: int) -> None:
        if len(row) < table.width or any(row[table.width :]):
            raise FileError(self._path, f"this row has {len(row)} fields and the header has {table.width}.", line)
        record = table.completed(row)
        measurement = "" if table.measurement is None else record[table.measurement]
        identity = (measurement, *(record[column] for column in table.tags))
        if identity not in self._series_codes:
            tags = {table.names[column]: record[column] for column in table.tags}
            self._series_codes[identity] = self._collector.code_of(measurement, tags, line)
        series = self._series_codes[identity]
        try:
            instant = self._parse_stamp(record[table.time or 0], table.zone or self._options.timezone)
        except BadStamp as fault:
            raise FileError(self._path, str(fault), line) from None
        columns = {table.names[column]: column for column in table.fields}
        if table.value is not None:
            columns["value" if table.field_name is None else record[table.field_name]] = table.value
        for name, column in columns.items():
            if record[column] or name != STEP_FIELD:
                self._collector.add(series, instant, name, self._number_text(record[column], table.types[column]), line)

    def read(self, rows: Iterator[tuple[int, Row]]) -> Contents:
        annotations = _Annotations()
        header: Row | None = None
        table: _Table | None = None
        for line, row in rows:
            if not any(map(str.strip, row)) or row[0].startswith("sep="):
                continue
            if row[0].startswith("#"):
                next_annotations = _Annotations() if header else annotations
                if self._annotate(next_annotations, row, line):
                    annotations = next_annotations
                    header = None
            elif header is None or row[1:3] == ["result", "table"]:
                header = row
                table = None
            else:
                table = table or self._table(header, annotations, row, line)
                self._add(table, row, line)
        return self._collector.contents("InfluxDB annotated CSV")


def _read_decoded(path: Path, encoding: str, options: ReadOptions) -> Contents:
    with open_bytes(path, lines=True) as raw:
        first_lines = io.TextIOWrapper(raw, encoding, newline="").read(1024)
    separator = max(",;\t", key=first_lines.count)
    with open_bytes(path, lines=True) as raw:
        reader = csv.reader(io.TextIOWrapper(raw, encoding, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            return _AnnotatedReader(path, options, separator).read((reader.line_num, row) for row in reader)
        except csv.Error as error:
            raise FileError(path, f"{error}. Is a quote left open?", reader.line_num) from None


def read_annotated_csv(path: Path, options: ReadOptions) -> Contents:
    """Reads all the tables of a file, whether a row holds one field or, after a pivot, several."""
    return with_encoding(path, options.encoding, lambda encoding: _read_decoded(path, encoding, options))
