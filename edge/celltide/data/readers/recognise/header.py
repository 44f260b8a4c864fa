"""Finds a table's header among its first rows, and holds what each of its columns is."""

import re
from dataclasses import dataclass, field

from celltide.data.readers.file_contents import Row
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamps import parse_stamp
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.writing import unescape

TELECOM_ITALIA = ["square", "time", "country", "sms_in", "sms_out", "calls_in", "calls_out", "internet"]
_PROBED_COLUMNS = 40  # a wide table has its times among the first or the last columns


@dataclass
class Layout:
    header: list[str]
    skip: int  # rows before the data
    units: list[str] = field(default_factory=list)  # a second header row
    time: list[int] = field(default_factory=list)  # the stamp, or year, month and day
    parts: dict[str, int] = field(default_factory=dict)  # a separate clock, minute or date
    keys: list[int] = field(default_factory=list)  # together they name the cell
    main_key: int | None = None  # the one among them that may do so alone
    keys_guessed: bool = False
    labels: list[int] = field(default_factory=list)  # other text, which joins the key where rows are not unique
    counter: int | None = None  # names each row's KPI
    quality: list[int] = field(default_factory=list)  # they say whether a row can be trusted
    period: int | None = None
    unseen: list[int] = field(default_factory=list)  # `values` that are empty at first, and may prove to be remarks
    values: list[int] = field(default_factory=list)
    passed_over: list[int] = field(default_factory=list)  # might be cells or KPIs: a warning names those not read
    wide: bool = False
    melted: str | None = None  # the name that was given to values whose times stood in the header
    ends: bool = False
    zone: str | None = None  # where the header names one
    summed: bool = False  # Telecom Italia: a row for each country

    def texts(self, labels: bool) -> list[int]:
        """The columns that are read as text."""
        notes = [column for column in (self.counter, *self.quality, self.period) if column is not None]
        return list(dict.fromkeys([*self.time, *self.parts.values(), *self.keys, *notes, *self.labels * labels]))

    def names(self, columns: list[int]) -> list[str]:
        return [self.header[column] for column in columns]


def filled_fields(row: Row) -> int:
    return sum(bool(text.strip()) for text in row)


def find_header(rows: list[Row], options: ReadOptions) -> Layout | None:
    """The last row above the data that names a time column, else the row just above the data."""
    if rows and len(rows[0]) in range(4, 9) and re.fullmatch(r"\d+ 1\d{12} \d{1,5}", " ".join(rows[0][:3])):
        return Layout(list(TELECOM_ITALIA), 0)
    given = {key(name) for name in options.time_column}
    above: list[int] = []
    named: list[int] = []
    dated = False
    for index, row in enumerate(rows):
        if filled_fields(row) < 2:
            continue
        stamped = any(parse_stamp(text) for text in row[:_PROBED_COLUMNS] + row[-2:] if not is_number(text))
        names_time = any(
            key(text) in given or words.named(words.TIME, text) or words.squeezed(text) == "year"
            for text in row[:_PROBED_COLUMNS] + row[-2:]
        )
        numeric = not names_time and any(parse_stamp(text, serial=bool(named)) for text in row[:_PROBED_COLUMNS])
        if not stamped and not numeric:
            (named if names_time else above).append(index)
            continue
        # A title may hold a date too, but no row above a title is as wide as the rows that follow.
        width = max(map(filled_fields, rows[index : index + 5]))
        wide_enough = [at for at in named + above if filled_fields(rows[at]) >= width - 1]
        if wide_enough and not (names_time and stamped and not named):
            named, above, dated = [at for at in named if at in wide_enough], wide_enough, True
            break
    if not named and not dated:
        return None
    at = max(named or above)
    below = next((index for index in range(at + 1, len(rows)) if filled_fields(rows[index])), None)
    # A second header row holds units or counter ids, such as LTE_5212A.
    units = (
        below is not None and dated and not any(re.match(r"\W*\d", text) or parse_stamp(text) for text in rows[below])
    )
    header = [unescape(name) for name in rows[at]]
    return Layout(header, below + 1, rows[below]) if units and below else Layout(header, at + 1)
