"""Finds the time of each of a table's rows, in UTC."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.assemble.table_columns import TableColumns
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.local_time import RowTimes, place_local
from celltide.data.readers.parse.stamp_columns import BadStamp, Times, UnclearDates, parse_column
from celltide.data.readers.parse.stamps import parse_clock
from celltide.data.times import DAY, HOUR
from celltide.errors import FileError


class UnclearDateOrder(FileError):
    """No row tells day from month. Other files that are read with this one may settle it."""


class TableTimes(NamedTuple):
    """The time of row i is `times[time[i]]`."""

    times: Ints  # UTC seconds
    time: Ints
    exact: Floats  # `times` with their fractions of a second
    date_order: str  # where the stamps had to tell


def _run_from_1_to_24(clocks: Sequence[str]) -> bool:
    seconds = {parse_clock(text) for text in set(clocks)}
    return HOUR in seconds and DAY in seconds and 0 not in seconds


def _parse_stamps(columns: TableColumns, distinct: list[tuple[str, ...]], time: Ints, options: ReadOptions) -> Times:
    """Reads the `distinct` rows of the layout's `time` columns, each followed by its `parts`."""
    layout = columns.layout
    date_fields = len(layout.time)
    stamps = ["-".join(fields[:date_fields]) for fields in distinct]
    parts: dict[str, Sequence[str]] = {}
    for place, role in enumerate(layout.parts, date_fields):
        parts[role] = [fields[place] for fields in distinct]
    if _run_from_1_to_24(parts.get("clock", ())) and not options.stamps and not layout.ends:
        problem = "the hours run from 1 to 24, so they may label each interval's end. Pass --stamps end or start."
        raise FileError(columns.path, problem)
    try:
        return parse_column(stamps, options.date_order, parts, options.timezone)
    except BadStamp as fault:
        error = UnclearDateOrder if isinstance(fault, UnclearDates) else FileError
        raise error(columns.path, str(fault), columns.line_of(time, fault.index)) from None


def _series_of_rows(columns: TableColumns, row_count: int) -> Ints:
    """A code that the rows of one cell and counter share."""
    layout = columns.layout
    identifying = [column for column in (*layout.keys, layout.counter, *layout.labels) if column in columns.texts]
    return columns.joined(identifying).codes if identifying else np.zeros(row_count, np.int32)


def _in_utc(columns: TableColumns, stamps: Times, time: Ints, options: ReadOptions) -> RowTimes:
    """A stamp with no offset is in the header's zone, else in that of --timezone, else in UTC."""
    if stamps.zoned.all():
        return RowTimes(stamps.seconds, time)
    zone = columns.layout.zone or options.timezone
    if zone:
        series = _series_of_rows(columns, len(time))
        return place_local(columns.path, zone, stamps, time, series, list(columns.values.values()), columns.lines)
    if stamps.zoned.any():
        line = columns.line_of(time, int(stamps.zoned.argmin()))
        raise FileError(columns.path, "this time has no UTC offset, though others have one. Pass --timezone.", line)
    return RowTimes(stamps.seconds, time)


def table_times(columns: TableColumns, options: ReadOptions) -> TableTimes:
    """The times of a table that has at least one row."""
    layout = columns.layout
    distinct, stamp_of_row = columns.joined([*layout.time, *layout.parts.values()])
    stamps = _parse_stamps(columns, distinct, stamp_of_row, options)
    times, time = _in_utc(columns, stamps, stamp_of_row, options)
    exact = times + np.resize(stamps.fractions, len(times))
    return TableTimes(times, time, exact, stamps.order)
