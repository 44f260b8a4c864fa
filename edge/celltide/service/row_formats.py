"""Writes the parts of a table as the body of an answer: JSON, CSV or InfluxDB's line protocol."""

import io
import json
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from celltide.data.columns import Coded, Column, Columns, time_texts
from celltide.data.writing.text_tables import is_time, numbers, write_comma_separated, write_line_protocol

CONTENT_TYPES = {
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
    "influx": "text/plain; charset=utf-8",
}


def as_json(parts: Iterable[Columns]) -> Iterator[bytes]:
    """Yields a list with an object for each row."""
    yield b"["
    separator = b""
    for part in parts:
        template = "{" + ",".join(f'"{name}":%s' for name in part) + "}"
        rows = zip(*map(json_values, part.values()), strict=True)
        yield separator + ",".join([template % row for row in rows]).encode()
        separator = b","
    yield b"]"


def json_values(column: Column) -> list[str]:
    """Numbers keep the digits that the commands print, and what is missing is null."""
    if isinstance(column, Coded):
        codes = column.codes.tolist()
        spelled = {code: json.dumps(column.texts[code] or None) for code in set(codes)}
        return [spelled[code] for code in codes]
    if is_time(column):
        return json_values(time_texts(column))
    if column.dtype == bool:
        return ["true" if value else "false" for value in column.tolist()]
    return [text or "null" for text in numbers(column)]


def as_csv(names: Sequence[str], parts: Iterable[Columns]) -> Iterator[bytes]:
    """Yields a header of these names, and then the rows."""
    if names:
        yield f"{','.join(names)}\n".encode()
    for part in parts:
        stream = io.StringIO()
        write_comma_separated(stream, names, [_with_truth_as_numbers(part)])
        _header, _, rows = stream.getvalue().partition("\n")
        yield rows.encode()


def as_line_protocol(measurement: str, parts: Iterable[Columns]) -> Iterator[bytes]:
    for part in parts:
        stream = io.StringIO()
        write_line_protocol(stream, list(part), [_with_truth_as_numbers(part)], measurement)
        yield stream.getvalue().encode()


def _with_truth_as_numbers(part: Columns) -> Columns:
    """True and false become 1 and 0, as in the commands' columns `peak` and `idle`."""
    columns = dict(part)
    for name, column in part.items():
        if not isinstance(column, Coded) and column.dtype == bool:
            columns[name] = column.astype(np.float32)
    return columns
