"""Reads InfluxDB's annotated CSV: the answer to a Flux query, or the extended form that `influx write` takes.

A file holds one or more tables. Each has annotation rows such as `#datatype`, a header, and its records.
"""

import csv
import functools
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from celltide.data.readers.file_bytes import HEAD_BYTES, open_bytes
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.formats.points import PointCollector
from celltide.data.readers.formats.series_names import names_a_cell
from celltide.data.readers.formats.signs import is_flux_header
from celltide.data.readers.formats.text_encoding import with_encoding
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamp_columns import BadStamp, parse_column
from celltide.data.readers.recognise.influx_columns import STEP_FIELD
from celltide.data.readers.recognise.vocabulary import is_id
from celltide.data.times import find_zone, format_time, from_local
from celltide.errors import CelltideError, FileError, listed, quoted

_ANNOTATION = re.compile(r"#(?P<name>group|datatype|default|constant|timezone|concat)(?: +(?P<first>.*))?")
_BOOKKEEPING = ("", "result", "table", "_start", "_stop")
_NUMERIC_TYPES = ("double", "long", "unsignedLong", "boolean", "duration", "field")
_BOOLEANS = {"true": "1", "false": "0"}
_DATA_TYPES = (*_NUMERIC_TYPES, "string", "measurement", "tag", "dateTime", "time", "ignored", "ignore")
_CHARACTERS_FOR_SEPARATOR = 1024
_ANNOTATIONS_OF_AN_ANSWER = {"#group", "#datatype", "#default"}


@dataclass
class _Annotations:
    rows: dict[str, Row] = field(default_factory=dict)  # by name: group, datatype, default or timezone
    constants: list[Row] = field(default_factory=list)  # each a data type, perhaps a label, and a value

    def of(self, name: str, column: int) -> str:
        row = self.rows.get(name, [])
        return row[column].strip() if column < len(row) else ""


class _Record(NamedTuple):
    table: "_Table"
    fields: Row  # as `_Table.completed` gives them
    instant: float  # UTC seconds
    line: int


def _date_order_of(data_type: str) -> str | None:
    """The order that a type such as `dateTime:02/01/2006` states. In Go's layouts, 01 is the month and 02 the day."""
    layout = data_type.partition(":")[2]
    if re.match(r"0?2\D0?1\D", layout):
        return "dmy"
    if re.match(r"0?1\D0?2\D", layout):
        return "mdy"
    return None


class _Table:
    """What each column of one table is. The columns of `#constant` follow the header's."""

    def __init__(self, header: Row, annotations: _Annotations, first_record: Row, cell_keys: set[str]) -> None:
        """`cell_keys` are the columns that --cell-column names, as `key` spells them."""
        self.width = len(header)
        self.names = [name.strip() for name in header]
        self.types = [annotations.of("datatype", column) for column in range(self.width)]
        self.defaults = [annotations.of("default", column) for column in range(self.width)]
        self.zone = annotations.of("timezone", 0) or annotations.of("timezone", 1) or None
        self._take_typed_headings()
        for data_type, *label, value in annotations.constants:
            self.names.append(label[0] if label else data_type)
            self.types.append(data_type)
            self.defaults.append(value)

        self.time = self._column("_time", "dateTime", "time")
        self.date_order = None if self.time is None else _date_order_of(self.types[self.time])
        self.stop = self._column("_stop")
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
            is_tag = key(name) in cell_keys or self._is_tag(column, annotations.of("group", column), record[column])
            (self.tags if is_tag else self.fields).append(column)

    def _take_typed_headings(self) -> None:
        """A heading may hold its own annotations, as `name|type` or `name|type|default`."""
        for column, heading in enumerate(self.names):
            name, _, annotations = heading.partition("|")
            data_type, _, default = annotations.partition("|")
            if data_type.partition(":")[0] in _DATA_TYPES:
                self.names[column] = name
                self.types[column] = data_type
                self.defaults[column] = default or self.defaults[column]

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
        if self.value is not None or names_a_cell(self.names[column]) or is_id(self.names[column]):
            return True
        return bool(first_text) and not is_number(first_text)

    def completed(self, record: Row) -> Row:
        """A record with the constants, and with the default of each empty field."""
        padded = record[: self.width] + [""] * (len(self.names) - min(len(record), self.width))
        return [text or default for text, default in zip(padded, self.defaults, strict=True)]

    def is_at_end_of_range(self, record: Row) -> bool:
        """Whether a record is stamped with the end of the query's range. No raw point is, as the range excludes it."""
        return self.stop is not None and self.time is not None and record[self.stop] == record[self.time]


def _annotation_of(row: Row) -> tuple[str, Row] | None:
    """An annotation's name, and its value for each column. None for any other row."""
    annotation = _ANNOTATION.fullmatch(row[0].strip())
    if annotation:
        # In an answer the name has a column to itself. In the extended form the first value follows it.
        return annotation["name"], [annotation["first"] or "", *row[1:]]
    if _ANNOTATIONS_OF_AN_ANSWER.isdisjoint(row):
        return None
    name = next(text for text in row if text in _ANNOTATIONS_OF_AN_ANSWER)  # its column has been moved
    return name.removeprefix("#"), ["" if text == name else text for text in row]


def _is_header_of_answer(row: Row) -> bool:
    return is_flux_header(row) or row[1:3] == ["result", "table"]


class _AnnotatedReader:
    def __init__(self, path: Path, options: ReadOptions, separator: str) -> None:
        self._path = path
        self._options = options
        self._separator = separator
        self._collector = PointCollector(path, options)
        self._series_codes: dict[tuple[_Table, tuple[str, ...]], int] = {}  # by measurement and tags' values
        self._parse_stamp = functools.lru_cache(maxsize=1 << 17)(self._seconds)
        self._last_windows: list[_Record] = []  # the records that are stamped with the end of the query's range
        self._instants: set[float] = set()  # of all other records

    def _seconds(self, stamp: str, zone: str | None, date_order: str | None) -> float:
        times = parse_column([stamp], date_order or self._options.date_order)
        seconds = from_local(zone, times.seconds).first if zone and not times.zoned[0] else times.seconds
        return float((seconds + times.fractions)[0])

    def _annotate(self, annotations: _Annotations, name: str, values: Row, line: int) -> None:
        if name == "concat":
            raise FileError(self._path, "#concat is not read. Write that column out.", line)
        if name != "constant":
            annotations.rows[name] = values
            return
        constant = [value.strip() for value in values if value.strip()]
        if len(constant) not in (2, 3):
            raise FileError(self._path, "a #constant has a data type, perhaps a label, and a value.", line)
        annotations.constants.append(constant)

    def _table(self, header: Row, annotations: _Annotations, record: Row, line: int) -> _Table:
        if [name for name in header if name] == ["error", "reference"]:
            raise FileError(self._path, f"the query failed: {quoted(next(filter(None, record)))}.", line)
        cell_keys = {key(name) for names in self._options.cell_column for name in names.split(",")}
        table = _Table(header, annotations, record, cell_keys)
        if table.time is None or (table.value is None and not table.fields):
            problem = (
                f"this table needs the column _time and a column of values, but has {listed(filter(None, header))}."
            )
            raise FileError(self._path, problem, line)
        try:
            find_zone(table.zone)
        except CelltideError as error:
            raise FileError(self._path, f"#timezone: {error}", line) from None
        self._series_codes.clear()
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

    def _record(self, table: _Table, row: Row, line: int) -> _Record:
        if len(row) < table.width or any(row[table.width :]):
            raise FileError(self._path, f"this row has {len(row)} fields and the header has {table.width}.", line)
        fields = table.completed(row)
        try:
            instant = self._parse_stamp(fields[table.time or 0], table.zone or self._options.timezone, table.date_order)
        except BadStamp as fault:
            raise FileError(self._path, str(fault), line) from None
        return _Record(table, fields, instant, line)

    def _series_of(self, record: _Record) -> int:
        table = record.table
        measurement = "" if table.measurement is None else record.fields[table.measurement]
        identity = (table, (measurement, *(record.fields[column] for column in table.tags)))
        if identity not in self._series_codes:
            tags = {table.names[column]: record.fields[column] for column in table.tags}
            self._series_codes[identity] = self._collector.code_of(measurement, tags, record.line)
        return self._series_codes[identity]

    def _add(self, record: _Record) -> None:
        table, fields, instant, line = record
        series = self._series_of(record)
        columns = {table.names[column]: column for column in table.fields}
        if table.value is not None:
            columns["value" if table.field_name is None else fields[table.field_name]] = table.value
        for name, column in columns.items():
            if fields[column] or name != STEP_FIELD:
                self._collector.add(series, instant, name, self._number_text(fields[column], table.types[column]), line)

    def _add_or_hold_back(self, record: _Record) -> None:
        if record.table.is_at_end_of_range(record.fields):
            self._last_windows.append(record)
        else:
            self._instants.add(record.instant)
            self._add(record)

    def _add_whole_last_windows(self) -> None:
        """Flux's aggregateWindow() cuts its last window short where the range ends. Such a window is left out."""
        if not self._last_windows:
            return
        earliest = min(self._instants, default=0)
        step = math.gcd(*(round(instant - earliest) for instant in self._instants))
        for record in self._last_windows:
            if step and round(record.instant - earliest) % step:
                notice = f"left out the window that the query's range cuts short at {format_time(int(record.instant))}."
                self._options.inform_once("last window", f"{self._path}: {notice}")
            else:
                self._add(record)
        if self._instants and not self._options.stamps:
            problem = "a stamp is read as its interval's start, but aggregateWindow() stamps the end"
            self._options.warn_once("windows", f"{self._path}: {problem}. For its result, pass --stamps end.")

    def read(self, rows: Iterator[tuple[int, Row]], first_line: int) -> Contents:
        """Reads the numbered rows. Those before `first_line` are titles, unless they are annotations."""
        annotations = _Annotations()
        header: Row | None = None
        table: _Table | None = None
        for line, row in rows:
            if not any(map(str.strip, row)) or row[0].startswith("sep="):
                continue
            annotation = _annotation_of(row)
            if annotation:
                if header:
                    annotations = _Annotations()
                    header = None
                self._annotate(annotations, *annotation, line)
            elif row[0].startswith("#") or line < first_line:
                continue
            elif header is None or _is_header_of_answer(row):
                header = row
                table = None
            else:
                table = table or self._table(header, annotations, row, line)
                self._add_or_hold_back(self._record(table, row, line))
        self._add_whole_last_windows()
        return self._collector.contents("InfluxDB annotated CSV")


def _end_of_titles(lines: list[str]) -> int:
    """The number of the first line that is an annotation or an answer's header. It is 1 if there is none."""
    for number, line in enumerate(lines, 1):
        row = line.replace('"', "").split(",")
        if _annotation_of(row) or _is_header_of_answer(row):
            return number
    return 1


def _read_decoded(path: Path, encoding: str, options: ReadOptions) -> Contents:
    with open_bytes(path, lines=True) as raw:
        first_lines = io.TextIOWrapper(raw, encoding, newline="").read(HEAD_BYTES)
    separator = max(",;\t", key=first_lines[:_CHARACTERS_FOR_SEPARATOR].count)
    first_line = _end_of_titles(first_lines.splitlines())
    with open_bytes(path, lines=True) as raw:
        reader = csv.reader(io.TextIOWrapper(raw, encoding, newline=""), delimiter=separator, skipinitialspace=True)
        rows = ((reader.line_num, row) for row in reader)
        try:
            return _AnnotatedReader(path, options, separator).read(rows, first_line)
        except csv.Error as error:
            raise FileError(path, f"{error}. Is a quote left open?", reader.line_num) from None


def read_annotated_csv(path: Path, options: ReadOptions) -> Contents:
    """Reads all the tables of a file, whether a row holds one field or, after a pivot, several."""
    return with_encoding(path, options.encoding, lambda encoding: _read_decoded(path, encoding, options))
