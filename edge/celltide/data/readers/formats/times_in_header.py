"""Turns a table whose header holds stamps, or the hours of a day, into one with a row for each value."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from celltide.data.readers.file_contents import Row
from celltide.data.readers.formats.text_table import SAMPLE_ROWS, NumberedRow, TextTable, table_of_rows
from celltide.data.readers.parse.numbers import is_gap, is_number
from celltide.data.readers.parse.stamps import parse_clock, parse_stamp
from celltide.data.readers.recognise import vocabulary
from celltide.data.readers.recognise.header import filled_fields
from celltide.data.times import HOUR

_SEARCHED_ROWS = 20
_PROBED_COLUMNS = 60  # a wide header is parsed whole only if these show times
_MANY_TIMES = 30  # with more times than this in a row, the sample skips values, so that it shows many cells
_HOUR_LABEL = re.compile(r"(?i)^(hour|hr|h)[ _]?|(?<=\d) ?h$")  # what stands around the number in `Hour 7` or `7h`
_HOURS_OF_A_DAY = [[HOUR * hour for hour in range(24)], [HOUR * hour for hour in range(1, 25)]]


class _HeaderTimes(NamedTuple):
    name: str  # of the column that they become: time or hour
    texts: dict[int, str]  # by column


def _stamps_in(header: Row) -> dict[int, str]:
    """The header's stamps. Two count only in a narrow table, where they follow a label."""
    stamps = {column: text for column, text in enumerate(header) if not is_number(text) and parse_stamp(text)}
    if len(stamps) > 2 or (len(stamps) == 2 and len(header) < 5 and 0 not in stamps):
        return stamps
    return {}


def _hours_in(header: Row) -> dict[int, str]:
    """The header's times of day, if it has a column for the date. Bare numbers count only if all 24 are there."""
    if not any(vocabulary.named(vocabulary.TIME, name) for name in header):
        return {}
    texts = [_HOUR_LABEL.sub("", text.strip()) for text in header]
    clocks = {column: text for column, text in enumerate(texts) if parse_clock(text) is not None}
    is_whole_day = [parse_clock(text) for text in clocks.values()] in _HOURS_OF_A_DAY
    with_minutes = [text for text in clocks.values() if ":" in text]
    return clocks if is_whole_day or len(with_minutes) > 1 else {}


def _times_in(header: Row) -> _HeaderTimes | None:
    stamps = _stamps_in(header)
    if stamps:
        return _HeaderTimes("time", stamps)
    hours = _hours_in(header)
    return _HeaderTimes("hour", hours) if hours else None


def _heads_values(header: Row, times: _HeaderTimes, next_row: Row) -> bool:
    """Whether a row with times is a header, and not a row of data that has several stamps."""
    below_times = [text for column, text in enumerate(next_row) if column in times.texts]
    if not all(is_number(text) or is_gap(text) for text in below_times):
        return False
    return times.name == "hour" or not any(map(is_number, header))


def _find_header(rows: list[Row]) -> tuple[int, _HeaderTimes] | None:
    """The place of a header with times among the first rows, and its times."""
    for position, (header, next_row) in enumerate(itertools.pairwise(rows[:_SEARCHED_ROWS])):
        times = _times_in(header[:_PROBED_COLUMNS]) and _times_in(header)
        if times and _heads_values(header, times, next_row):
            return position, times
        data_has_begun = any(map(parse_stamp, next_row[:4])) and filled_fields(header) > 2
        if data_has_begun:
            break
    return None


def _long_rows(row: Row, header: Row, label_columns: list[int], times: _HeaderTimes) -> list[Row]:
    """One row's values, each in a row of its own after the labels and its time."""
    if filled_fields(row) <= 1 or row == header:
        return []
    labels = [row[column] for column in label_columns if column < len(row)]
    if len(row) != len(header):
        first_time = next(iter(times.texts.values()))
        return [[*labels, first_time]]  # with no value, it is refused later as cut short
    return [[*labels, time, row[column]] for column, time in times.texts.items()]


def melted(table: TextTable, kpi: str) -> TextTable | None:
    """The table with a row for each value, in a column called `kpi`; or None if its header holds no times."""
    header_with_times = _find_header(table.rows)
    if not header_with_times:
        return None
    position, times = header_with_times
    header = table.rows[position]
    label_columns = [
        column
        for column, name in enumerate(header)
        if column not in times.texts and not vocabulary.TOTAL.fullmatch(name.strip())
    ]
    label_names = [header[column] for column in label_columns]
    if label_columns[:1] == [0] and not header[0]:  # an unnamed first column holds the cells
        label_names[0] = "cell"

    def rows() -> Iterator[NumberedRow]:
        yield position + 1, [*label_names, times.name, kpi]
        for chunk in table.chunks(position + 1):
            for line, row in zip(chunk.lines.tolist(), chunk.as_rows(), strict=True):
                for long_row in _long_rows(row, header, label_columns, times):
                    yield line, long_row

    stride = max(len(times.texts) // 3, 1) + 1  # about three values of each row
    sampled = itertools.islice(rows(), 0, SAMPLE_ROWS * stride, stride if len(times.texts) > _MANY_TIMES else 1)
    long_table = table_of_rows(rows, table.about | {"times_in_header": True}, sample_rows=0)
    return replace(long_table, rows=[row for _, row in sampled])
