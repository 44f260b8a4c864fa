"""Tables that arrive as rows of text, whatever file holds them."""

import functools
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.readers.file_contents import Row
from celltide.data.readers.files import open_bytes
from celltide.data.readers.formats.delimited import MAX_COLUMNS, SAMPLE_ROWS, Chunk, chunks, samples
from celltide.data.readers.parse.numbers import is_gap, is_number
from celltide.data.readers.parse.stamps import parse_clock, parse_stamp
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.header import filled_fields
from celltide.data.times import HOUR
from celltide.errors import FileError


@dataclass(frozen=True)
class TextTable:
    rows: list[Row]  # the first ones
    chunks: Callable[[int], Iterable[Chunk]]  # every row after the first few
    about: dict[str, object]


def in_chunks(rows: Iterable[tuple[int, Row]]) -> Iterator[Chunk]:
    """From rows with their line numbers."""
    remaining = iter(rows)
    while some := list(itertools.islice(remaining, 500)):
        yield Chunk(np.array([line for line, _ in some]), [row for _, row in some])


def delimited(path: Path, encoding: str) -> list[TextTable]:
    """As each possible separator splits it."""
    return [
        TextTable(
            rows,
            functools.partial(chunks, path, encoding, separator),
            {"format": "text", "encoding": encoding, "separator": separator},
        )
        for separator, rows in samples(path, encoding)
    ]


def _members(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _members(value, f"{prefix}{name}.")
        else:
            yield prefix + name, "" if value is None else value if isinstance(value, str) else json.dumps(value)


def _unnested(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A record for each object in its one list of them, as srsRAN's `ue_list` is."""
    lists = [name for name, own in record.items() if isinstance(own, list) and all(isinstance(x, dict) for x in own)]
    rest = {name: own for name, own in record.items() if name not in lists}
    if len(lists) != 1:
        return [record]
    inner = [(own, next(iter(own.values()), None)) for own in record[lists[0]]]
    return [rest | (only if len(own) == 1 and isinstance(only, dict) else own) for own, only in inner]


def _records(path: Path, encoding: str) -> Iterator[tuple[int, dict[str, str]]]:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    with open_bytes(path, lines=True) as raw:
        for number, line in enumerate(io.TextIOWrapper(raw, encoding), 1):
            try:
                if line.strip():
                    yield from ((number, dict(_members(own))) for own in _unnested(decoder.decode(line)))
            except (ValueError, AttributeError, RecursionError):
                raise FileError(
                    path, "this line is not one whole JSON object. JSON is read as an object a line.", number
                ) from None


def json_lines(path: Path, encoding: str) -> TextTable:
    """The columns are all the objects' members. A nested one is named with dots."""
    names: dict[str, str] = {}
    for number, record in _records(path, encoding):
        if len(names := names if record.keys() <= names.keys() else names | record) > MAX_COLUMNS:
            raise FileError(path, f"there are over {MAX_COLUMNS:,} different members.", number)

    def rows() -> Iterator[tuple[int, Row]]:
        yield 0, list(names)
        yield from ((number, [record.get(name, "") for name in names]) for number, record in _records(path, encoding))

    first = [row for _, row in itertools.islice(rows(), SAMPLE_ROWS)]
    return TextTable(
        first,
        lambda skip: in_chunks(itertools.islice(rows(), skip, None)),
        {"format": "JSON Lines", "encoding": encoding},
    )


def _times_across(header: Row) -> tuple[str, dict[int, str]] | None:
    """The header's stamps, or its hours of a day, if they make up most of it."""
    stamps = {column: text for column, text in enumerate(header) if not is_number(text) and parse_stamp(text)}
    if len(stamps) > 2 or (len(stamps) == 2 and len(header) < 5 and 0 not in stamps):
        return "time", stamps
    hours = {
        column: re.sub(r"(?i)^(hour|hr|h)[ _]?|(?<=\d) ?h$", "", text.strip()) for column, text in enumerate(header)
    }
    clocks = {column: text for column, text in hours.items() if parse_clock(text) is not None}
    counted = [parse_clock(text) for text in clocks.values()] in [
        [HOUR * (hour + first) for hour in range(24)] for first in (0, 1)
    ]
    dated = any(words.named(words.TIME, name) for name in header)
    return ("hour", clocks) if dated and (counted or sum(":" in text for text in clocks.values()) > 1) else None


def _header_of_times(rows: list[Row]) -> tuple[int, str, dict[int, str]] | None:
    """Its place, what its times are, and their columns."""
    for at, (header, below) in enumerate(itertools.pairwise(rows[:20])):
        if found := _times_across(header[:60]) and _times_across(header):
            values = all(is_number(text) or is_gap(text) for column, text in enumerate(below) if column in found[1])
            if values and (found[0] == "hour" or not any(map(is_number, header))):
                return at, *found
        if any(map(parse_stamp, below[:4])) and filled_fields(header) > 2:
            break  # the data has begun
    return None


def melted(table: TextTable, kpi: str) -> TextTable | None:
    """A table whose times stand in its header, with a row for each of its values."""
    if not (found := _header_of_times(table.rows)):
        return None
    (at, name, times), header = found, table.rows[found[0]]
    labels = [
        column for column, text in enumerate(header) if column not in times and not words.TOTAL.fullmatch(text.strip())
    ]
    # Hours need their date. An unnamed label beside stamps is the cell.
    top = [*(header[column] or "cell" * (column == 0) for column in labels), name, kpi]

    def rows() -> Iterator[tuple[int, Row]]:
        yield at + 1, top
        for chunk in table.chunks(at + 1):
            for line, row in zip(chunk.lines.tolist(), chunk.as_rows(), strict=True):
                if filled_fields(row) > 1 and len(row) != len(header):
                    yield (
                        line,
                        [*(row[column] for column in labels if column < len(row)), next(iter(times.values()))],
                    )  # it is refused as cut
                elif filled_fields(row) > 1 and row != header:
                    yield from (
                        (line, [*(row[column] for column in labels), time, row[column]])
                        for column, time in times.items()
                    )

    stride = max(len(times) // 3, 1) + 1  # so that the first rows show many cells
    first = [row for _, row in itertools.islice(rows(), 0, SAMPLE_ROWS * stride, stride if len(times) > 30 else 1)]
    return TextTable(
        first, lambda skip: in_chunks(itertools.islice(rows(), skip, None)), table.about | {"times_in_header": True}
    )
