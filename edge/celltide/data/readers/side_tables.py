"""Reads the tables beside the data, whose columns have fixed roles: graphs, sites, thresholds, logs."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.assemble.cell_names import needs_its_site
from celltide.data.readers.file_contents import MAX_VALUE, Row
from celltide.data.readers.files import file_kind
from celltide.data.readers.formats import delimited as text
from celltide.data.readers.formats.text_table import TextTable, delimited, json_lines
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import NumberReader, OtherMark
from celltide.data.readers.parse.stamps import BadStamp, parse_column
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.sample import Sample
from celltide.data.readers.recognise.time_columns import find_time
from celltide.data.readers.recognise.vocabulary import TOTAL, squeezed
from celltide.data.times import from_local
from celltide.data.writing import unescape
from celltide.errors import FileError, listed

Names = Mapping[str, Sequence[str]]  # a column's name, and its other names
MAX_RECORDS = 20_000_000
_BETWEEN = "\x1f"  # the columns of one time
_ENDINGS = ("", "name", "id", "cell", "cellname", "cellid", "deg", "degrees")


class Records:
    """Some rows of a table, by column."""

    def __init__(
        self,
        path: Path,
        separator: str,
        fields: dict[str, Sequence[str]],
        lines: Ints,
        mark: str | None,
        layout: Layout,
    ) -> None:
        self.path, self.fields, self.lines, self._separator = path, fields, lines, separator
        self._mark, self._layout = mark, layout
        self.date_order: str | None = None  # as `times` found it

    def fail(self, row: int, problem: str) -> FileError:
        return FileError(self.path, problem, int(self.lines[row]))

    def names(self, column: str) -> list[str]:
        names = [unescape(field) for field in self.fields[column]]
        if "" in names:
            raise self.fail(names.index(""), f"the {column} is empty.")
        return names

    def numbers(self, column: str, gaps: bool = False, small: bool = False) -> Floats:
        """With `small`, no value reaches a thousand, so any mark is decimal."""
        texts = [field.replace(",", ".") for field in self.fields[column]] if small else self.fields[column]
        reader = NumberReader(self.path, "." if small else self._mark, self._separator, gaps)
        try:
            values = reader.read(column, texts, self.lines)
            reader.finish()
        except OtherMark:
            values = NumberReader(self.path, ",", self._separator, gaps).read(column, texts, self.lines)
        if (bad := np.abs(values) > MAX_VALUE if gaps else ~(np.abs(values) <= MAX_VALUE)).any():
            problem = "missing" if np.isnan(values[row := int(bad.argmax())]) else f"past the limit of {MAX_VALUE:g}"
            raise self.fail(row, f"the {column} is {problem}.")
        return values

    def times(self, column: str, zone: str | None = None, order: str | None = None) -> Ints:
        """UTC seconds. A local time that a clock change repeats is taken as its first pass."""
        codes: dict[str, int] = {}
        index = np.array([codes.setdefault(field, len(codes)) for field in self.fields[column]], np.intp)
        rows, count, zone = (
            [text.split(_BETWEEN) for text in codes],
            max(len(self._layout.time), 1),
            self._layout.zone or zone,
        )
        parts = {role: [row[count + at] for row in rows] for at, role in enumerate(self._layout.parts)}
        try:
            times = parse_column(["-".join(row[:count]) for row in rows], order, {**parts})
        except BadStamp as fault:
            raise self.fail(int((index == fault.index).argmax()), str(fault)) from None
        self.date_order = times.order or None
        seconds = np.where(times.zoned, times.seconds, from_local(zone, times.seconds)[0]) if zone else times.seconds
        return seconds[index]


def _words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def _columns_of(role: str, others: Sequence[str], header: Row, options: ReadOptions) -> list[int]:
    """Those that a flag names, else the one that has the role's name, else the one that has it among its words."""
    keys, names = [key(name) for name in header], [squeezed(name) for name in header]
    flag = {"cell": options.cell_column, "time": options.time_column}.get(role, ())
    given = [key(part) for name in flag for part in ([name] if key(name) in keys else name.split(","))]
    if given and all(name in keys for name in given):
        return [keys.index(name) for name in given]
    spellings = [squeezed(role), *(spelling + end for spelling in (squeezed(role), *others) for end in _ENDINGS)]
    patterns = {"cell": [*words.CELL, words.SITE], "time": [words.TIME]}.get(role, [])
    found = [names.index(spelling) for spelling in spellings if spelling in names]
    found += [column for pattern in patterns for column, name in enumerate(names) if pattern.fullmatch(name)]
    for word in () if patterns or not 1 < len(header) < 200 else (role, *others):
        holding = [c for c, name in enumerate(header) if word in _words_of(name) and not words.TIME.fullmatch(names[c])]
        holding = [column for column in holding if "cel" in names[column]] or holding
        found += holding * (len(holding) == 1)
    return found[:1]


def _as_in_the_data(table: Sample, found: dict[str, list[int]]) -> dict[str, list[int]]:
    """A time may stand in several columns, and a cell's name may need its site's."""
    layout, options, found = table.layout, table.options, dict(found)
    table.take([column for role, columns in found.items() if role != "time" for column in columns])
    cell, sites = found.get("cell", []), table.called(words.SITE)
    pairs = {(row[sites[0]], row[cell[0]]) for row in table.body} if sites and len(cell) == 1 else set()
    if pairs and not options.cell_column and needs_its_site(pairs, 1):
        found["cell"] = sorted([sites[0], *cell])
    if "time" in found and table.samples[found["time"][0]]:
        flagged = len(found["time"]) > 1 or key(layout.header[found["time"][0]]) in map(key, options.time_column)
        table.options = options if flagged else replace(options, time_column=())  # then the flag is for the data
        find_time(table)
        found["time"] = [*layout.time, *layout.parts.values()]
    return found


def _stream(
    path: Path, tables: list[TextTable], required: Names, optional: Names, options: ReadOptions, size: int
) -> Iterator[Records]:
    """Of a file's possible separators, the first that shows the columns counts; of a workbook's sheets, all that do."""
    fields, lines, separator, seen = defaultdict[str, list[str]](list), list[int](), ",", list[str]()
    for table in tables:
        headers = (
            (
                at,
                row,
                {
                    role: own
                    for role, others in {**required, **optional}.items()
                    if (own := _columns_of(role, others, row, options))
                },
            )
            for at, row in enumerate(table.rows)
        )
        at, header, found = next((own for own in headers if own[2].keys() >= required.keys()), (0, [], {}))
        if not found or (seen and ("sheet" not in table.about or list(found) != seen)):
            continue
        layout = Layout(header, at + 1)
        found = _as_in_the_data(Sample(path, layout, table.rows, options), found)
        seen, separator, last = list(found), str(table.about.get("separator", ",")), max(map(max, found.values()))
        for chunk in table.chunks(at + 1):
            rows = [
                own
                for own in zip(chunk.as_rows(), chunk.lines.tolist(), strict=True)
                if _is_record(path, *own, header, last)
            ]
            lines += [line for _, line in rows]
            for role, columns in found.items():
                joiner = _BETWEEN if role == "time" else "/"
                fields[role] += (
                    [row[columns[0]] for row, _ in rows]
                    if len(columns) == 1
                    else [joiner.join(row[c].strip() for c in columns) for row, _ in rows]
                )
            if len(lines) >= size:
                yield Records(path, separator, {**fields}, np.array(lines, np.int64), options.decimal, layout)
                fields, lines = defaultdict(list), []
    if not seen:
        first = next((row for table in tables for row in table.rows if any(row)), [])
        raise FileError(path, f"expected the columns {','.join(required)}, but the first row is {listed(first)}.")
    yield Records(
        path, separator, {role: fields[role] for role in seen}, np.array(lines, np.int64), options.decimal, layout
    )


def _is_record(path: Path, row: Row, line: int, header: Row, last: int) -> bool:
    if len(row) != len(header) or not row[0] or not row[last]:
        if not "".join(row).strip() or TOTAL.fullmatch(row[0].strip()):
            return False
        if len(row) <= last or any(row[len(header) :]):
            raise FileError(path, f"this row has {len(row)} fields and the header has {len(header)}.", line)
    return row != header


def _tables(path: Path, options: ReadOptions) -> list[TextTable]:
    kind = file_kind(path)
    if kind == "counters":
        raise FileError(path, "this must be a table, not XML.")
    if kind == "workbook":
        from celltide.data.readers.formats.workbook import sheets

        return sheets(path, options.sheet, optional=True)
    if kind == "parquet":
        from celltide.data.readers.formats.parquet import as_text

        return [as_text(path)]
    encoding = text.with_encoding(path, options.encoding, lambda name: text.checked(path, name))
    return [json_lines(path, encoding)] if kind == "json" else delimited(path, encoding)


def read_records(
    path: Path, required: Names, optional: Names | None = None, options: ReadOptions | None = None
) -> Records:
    options = options or ReadOptions()
    records = next(_stream(path, _tables(path, options), required, optional or {}, options, MAX_RECORDS + 1))
    if len(records.lines) > MAX_RECORDS:
        raise FileError(path, f"there are over {MAX_RECORDS:,} rows.")
    return records


def stream_records(
    path: Path, required: Names, size: int = 1 << 15, options: ReadOptions | None = None
) -> Iterator[Records]:
    """A long table, about `size` rows at a time."""
    options = options or ReadOptions()
    return _stream(path, _tables(path, options), required, {}, options, size)
