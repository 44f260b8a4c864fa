"""Finds a table's header among its first rows. Its Layout then records the role of each column."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from celltide.data.readers.file_contents import Row
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamps import parse_stamp
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.writing import unescape

TELECOM_ITALIA = ["square", "time", "country", "sms_in", "sms_out", "calls_in", "calls_out", "internet"]
# A wide table has its times among the first or the last columns, so only those are searched.
_FIRST_COLUMNS = 40
_LAST_COLUMNS = 2
_ROWS_FOR_A_WIDTH = 5
_LONG_SPANS = ("year", "month", "week", "quarter")  # they mark a header too, if only for the sake of a clear refusal


@dataclass
class Layout:
    """A table's header, and the role of each column. Columns are given by their places, from 0."""

    header: list[str]
    skip: int  # how many rows stand before the data
    units: list[str] = field(default_factory=list)  # a second header row
    time: list[int] = field(default_factory=list)  # the stamp, or year, month and day
    parts: dict[str, int] = field(default_factory=dict)  # a separate `clock`, `minute` or `date`
    keys: list[int] = field(default_factory=list)  # together they name the cell
    main_key: int | None = None  # the one among the keys that may name the cell alone
    keys_guessed: bool = False  # the key was chosen by its values, as no column has a cell's usual heading
    labels: list[int] = field(default_factory=list)  # other text, which joins the keys where rows are not unique
    counter: int | None = None  # names each row's KPI
    quality: list[int] = field(default_factory=list)  # they say whether a row can be trusted
    period: int | None = None  # states the length of each row's interval
    unseen: list[int] = field(default_factory=list)  # `values` that are empty at first, and may prove to be remarks
    values: list[int] = field(default_factory=list)  # the columns of numbers
    wide: bool = False  # each of `values` is a cell, and not a KPI
    melted: str | None = None  # the name that was given to values whose times stood in the header
    ends: bool = False  # the stamps label the end of their interval
    zone: str | None = None  # where the header names one
    summed: bool = False  # Telecom Italia's rows, one for each country, are to be added up
    passed_over: list[int] = field(default_factory=list)  # might be cells or KPIs: a warning names those not read

    def texts(self, labels: bool) -> list[int]:
        """The columns that are read as text, with or without the labels."""
        notes = [column for column in (self.counter, *self.quality, self.period) if column is not None]
        columns = [*self.time, *self.parts.values(), *self.keys, *notes]
        if labels:
            columns += self.labels
        return list(dict.fromkeys(columns))

    def names(self, columns: list[int]) -> list[str]:
        """The headings of some columns."""
        return [self.header[column] for column in columns]


class _HeaderRow(NamedTuple):
    place: int  # among the table's rows
    has_data_below: bool


def filled_fields(row: Row) -> int:
    """How many of a row's fields hold more than white space."""
    return sum(1 for text in row if text.strip())


def _is_telecom_italia(row: Row) -> bool:
    """Its raw files have no header. A row begins with a square, epoch milliseconds and a country code."""
    return 4 <= len(row) <= len(TELECOM_ITALIA) and bool(re.fullmatch(r"\d+ 1\d{12} \d{1,5}", " ".join(row[:3])))


def _outer_fields(row: Row) -> Row:
    return row[:_FIRST_COLUMNS] + row[-_LAST_COLUMNS:]


def _names_a_time_column(row: Row, options: ReadOptions) -> bool:
    given = {key(name) for name in options.time_column}
    return any(
        key(text) in given or words.named(words.TIME, text) or words.squeezed(text) in _LONG_SPANS
        for text in _outer_fields(row)
    )


def _has_written_stamp(row: Row) -> bool:
    return any(parse_stamp(text) for text in _outer_fields(row) if not is_number(text))


def _has_numeric_stamp(row: Row, serial: bool) -> bool:
    """Whether a field may be an epoch or a packed date, or with `serial` a spreadsheet's day number."""
    return any(parse_stamp(text, serial) for text in row[:_FIRST_COLUMNS])


def looks_like_header(row: Row) -> bool:
    """Whether a row names a time column among others, and holds no stamp or number."""
    if filled_fields(row) < 2 or any(map(is_number, row[:_FIRST_COLUMNS])):
        return False
    return any(words.named(words.TIME, text) for text in _outer_fields(row)) and not _has_written_stamp(row)


def holds_reading(row: Row) -> bool:
    """Whether a row has both a stamp and a number."""
    fields = _outer_fields(row)
    return filled_fields(fields) > 1 and any(map(is_number, fields)) and any(map(parse_stamp, fields))


def _find_header_row(rows: list[Row], options: ReadOptions) -> _HeaderRow | None:
    """Walks down to the first row of data, and picks the header among the rows above it."""
    naming_time: list[int] = []  # the rows so far that name a time column
    others: list[int] = []  # those that neither name nor hold a time
    for index, row in enumerate(rows):
        if filled_fields(row) < 2:
            continue
        names_time = _names_a_time_column(row, options)
        holds_time = _has_written_stamp(row) or (not names_time and _has_numeric_stamp(row, serial=bool(naming_time)))
        if not holds_time:
            (naming_time if names_time else others).append(index)
            continue
        if names_time and not naming_time:
            continue  # a title, such as `Date,2026-03-02`
        # Any other title may hold a date too, but no row above a title is as wide as the rows that follow.
        width = max(map(filled_fields, rows[index : index + _ROWS_FOR_A_WIDTH]))
        for candidates in (naming_time, others):
            wide_enough = [above for above in candidates if filled_fields(rows[above]) >= width - 1]
            if wide_enough:
                return _HeaderRow(wide_enough[-1], has_data_below=True)
    return _HeaderRow(naming_time[-1], has_data_below=False) if naming_time else None


def _find_units_row(rows: list[Row], header_place: int) -> int | None:
    """The place of a second header row, which holds units or counter ids such as LTE_5212A."""
    for index in range(header_place + 1, len(rows)):
        if filled_fields(rows[index]):
            is_data = any(re.match(r"\W*\d", text) or parse_stamp(text) for text in rows[index])
            return None if is_data else index
    return None


def find_header(rows: list[Row], options: ReadOptions) -> Layout | None:
    """A layout with the table's header, whose columns have no roles yet. None if `rows` show no header.

    The header is the last row above the data that names a time column, else the row just above the data.
    """
    if rows and _is_telecom_italia(rows[0]):
        return Layout(list(TELECOM_ITALIA), skip=0)
    header_row = _find_header_row(rows, options)
    if header_row is None:
        return None
    header = [unescape(name) for name in rows[header_row.place]]
    units_place = _find_units_row(rows, header_row.place) if header_row.has_data_below else None
    if units_place is None:
        return Layout(header, skip=header_row.place + 1)
    return Layout(header, skip=units_place + 1, units=rows[units_place])
