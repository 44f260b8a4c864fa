"""Writes columns as text: CSV, tab-separated values, JSON, JSON Lines or InfluxDB's line protocol.

Each writer takes the columns' names, and the rows in parts that are small enough to be formatted at once.
"""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from celltide import _native
from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded, Column, Columns, time_texts
from celltide.data.writing.names import escape
from celltide.errors import CelltideError

_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_MEASUREMENT = "celltide"


def numbers(values: Floats) -> list[str]:
    """For each value, the shortest text that reads back as the same float32. A gap is an empty field."""
    return _native.format_rows(np.ravel(values)).split("\n")[:-1]


def is_time(column: Column) -> bool:
    return not isinstance(column, Coded) and column.dtype.kind == "M"


def _csv_field(name: str) -> str:
    if _NEEDS_QUOTES.search(name):
        return '"' + escape(name).replace('"', '""') + '"'
    return escape(name)


def _packed(column: Coded) -> tuple[bytes, Ints, Ints]:
    """A column of text as the core takes it: the fields end to end, where each begins, and each row's field."""
    lowest = int(column.codes.min())
    highest = int(column.codes.max())
    fields = [_csv_field(text).encode() for text in column.texts[lowest : highest + 1]]
    return b"".join(fields), np.cumsum([0, *map(len, fields)]), column.codes - lowest


def write_comma_separated(stream: IO[str], names: Sequence[str], parts: Iterable[Columns]) -> None:
    stream.write(",".join(map(_csv_field, names)) + "\n")
    for part in parts:
        columns = [time_texts(column) if is_time(column) else column for column in part.values()]  # type: ignore[arg-type]
        packed = [_packed(column) if isinstance(column, Coded) else column for column in columns]
        stream.write(_native.format_rows(*packed))


def _fields(column: Column, spell_text: Callable[[str], str]) -> list[str]:
    """Each row's field. Numbers are written as in CSV, and `spell_text` writes names and times."""
    if not isinstance(column, Coded):
        if not is_time(column):
            return numbers(column)
        column = time_texts(column)
    spelled = {code: spell_text(column.texts[code]) for code in np.unique(column.codes).tolist()}
    return [spelled[code] for code in column.codes.tolist()]


def write_tab_separated(stream: IO[str], names: Sequence[str], parts: Iterable[Columns]) -> None:
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerow(map(escape, names))
    for part in parts:
        writer.writerows(zip(*(_fields(column, escape) for column in part.values()), strict=True))


def _json_text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False) if text else ""


def _is_finite(field: str) -> bool:
    return field not in ("", "inf", "-inf")


def _json_objects(parts: Iterable[Columns]) -> Iterator[str]:
    for part in parts:
        members = []
        for name, column in part.items():
            label = json.dumps(name, ensure_ascii=False)
            values = [field if _is_finite(field) else "null" for field in _fields(column, _json_text)]
            members.append([f"{label}: {value}" for value in values])
        for row in zip(*members, strict=True):
            yield "{" + ", ".join(row) + "}"


def write_json_lines(stream: IO[str], names: Sequence[str], parts: Iterable[Columns]) -> None:
    stream.writelines(f"{row}\n" for row in _json_objects(parts))


def write_json_array(stream: IO[str], names: Sequence[str], parts: Iterable[Columns]) -> None:
    stream.write("[")
    separator = "\n"
    for row in _json_objects(parts):
        stream.write(separator + row)
        separator = ",\n"
    stream.write("\n]\n")


def _point_name(name: str) -> str:
    """A tag or a field's key. The protocol has no way to write a line end, or a backslash at the end."""
    return re.sub(r"([,= ])", r"\\\1", re.sub(r"[\r\n]", " ", name).rstrip("\\"))


def _points(part: Columns, time_name: str, measurement: str) -> Iterator[str]:
    tags = []
    fields = []
    for name, column in part.items():
        label = _point_name(name)
        if isinstance(column, Coded):
            tags.append([f",{label}={text}" if text else "" for text in _fields(column, _point_name)])
        elif not is_time(column):
            fields.append([f"{label}={text}" if _is_finite(text) else "" for text in numbers(column)])
        elif name != time_name:
            fields.append([f'{label}="{text}"' if text else "" for text in _fields(column, str)])
    stamps = np.asarray(part[time_name]).astype("datetime64[ns]")
    for row, nanoseconds in enumerate(stamps.tolist()):
        field_set = ",".join(column[row] for column in fields if column[row])
        if field_set and nanoseconds is not None:  # a point needs a field and a time
            tag_set = "".join(column[row] for column in tags)
            yield f"{measurement}{tag_set} {field_set} {nanoseconds}\n"


def write_line_protocol(
    stream: IO[str], names: Sequence[str], parts: Iterable[Columns], measurement: str = _MEASUREMENT
) -> None:
    """Columns of text are the tags. The point's time is the column `time`, or else the first column of times."""
    for part in parts:
        time_names = [name for name, column in part.items() if is_time(column)]
        if not time_names:
            raise CelltideError("these rows have no time, which the line protocol needs. Write .csv.")
        stream.writelines(_points(part, "time" if "time" in time_names else time_names[0], measurement))
