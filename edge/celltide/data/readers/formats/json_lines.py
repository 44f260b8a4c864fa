"""JSON Lines, or an array of objects, as a table: each object is a row, and its members are the columns."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from celltide.data.readers.file_bytes import head_as_text, open_bytes, read_head
from celltide.data.readers.formats.json_documents import documents
from celltide.data.readers.formats.text_table import MAX_COLUMNS, NumberedRow, TextTable, table_of_rows
from celltide.errors import FileError

_Object = dict[str, Any]


def is_json(head: str) -> bool:
    """Whether a file's first characters begin an object, or an array of objects."""
    return bool(re.match(r'\[?\s*\{\s*"', head))


def _members(record: _Object, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each member's name and text. A nested member is named with dots."""
    for name, value in record.items():
        if isinstance(value, str):
            yield prefix + name, value
        elif isinstance(value, dict):
            yield from _members(value, f"{prefix}{name}.")
        elif value is None:
            yield prefix + name, ""
        else:
            yield prefix + name, json.dumps(value)


def _is_list_of_objects(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _unwrapped(item: _Object) -> _Object:
    """The inner object of one whose only member is an object, such as {"ue_container": {...}}."""
    if len(item) == 1:
        (value,) = item.values()
        if isinstance(value, dict):
            return value
    return item


def _unnested(record: _Object) -> list[_Object]:
    """If a record has one list of objects, as srsRAN's `ue_list` is, each of them becomes a record."""
    list_names = [name for name, value in record.items() if _is_list_of_objects(value)]
    if len(list_names) != 1:
        return [record]
    (list_name,) = list_names
    shared = {name: value for name, value in record.items() if name != list_name}
    return [shared | _unwrapped(item) for item in record[list_name]]


def _array_records(path: Path, encoding: str) -> Iterator[tuple[int, dict[str, str]]]:
    for line_number, item in documents(path, encoding):
        try:
            records = [dict(_members(record)) for record in _unnested(item)]
        except (AttributeError, RecursionError):
            raise FileError(path, "this item is not a JSON object, or is nested too deeply.", line_number) from None
        for record in records:
            yield line_number, record


def _line_records(path: Path, encoding: str) -> Iterator[tuple[int, dict[str, str]]]:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    with open_bytes(path, lines=True) as raw:
        for line_number, line in enumerate(io.TextIOWrapper(raw, encoding), 1):
            if not line.strip():
                continue
            try:
                records = [dict(_members(record)) for record in _unnested(decoder.decode(line))]
            except (ValueError, AttributeError, RecursionError):
                problem = (
                    "this line is not one whole JSON object. JSON is read as an object a line, or as an array of them."
                )
                raise FileError(path, problem, line_number) from None
            for record in records:
                yield line_number, record


def _records(path: Path, encoding: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each record's line, and its members as text. Numbers stay as they were written."""
    is_array = head_as_text(read_head(path)).startswith("[")
    return _array_records(path, encoding) if is_array else _line_records(path, encoding)


def _member_names(path: Path, encoding: str) -> list[str]:
    """The names of all the records' members, in the order in which they first appear."""
    members: dict[str, str] = {}
    for line_number, record in _records(path, encoding):
        if not record.keys() <= members.keys():
            members |= record
        if len(members) > MAX_COLUMNS:
            raise FileError(path, f"there are over {MAX_COLUMNS:,} different members.", line_number)
    return list(members)


def json_lines(path: Path, encoding: str) -> TextTable:
    """Opens a file of JSON objects as a table, whose header has every member of every object."""
    names = _member_names(path, encoding)

    def rows() -> Iterator[NumberedRow]:
        yield 0, list(names)
        for line_number, record in _records(path, encoding):
            yield line_number, [record.get(name, "") for name in names]

    return table_of_rows(rows, {"format": "JSON Lines", "encoding": encoding})
