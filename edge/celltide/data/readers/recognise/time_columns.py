"""Recognises the columns that give a table's times."""

import itertools
from typing import Literal, NamedTuple

from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.stamp_columns import DAILY_OR_FINER
from celltide.data.readers.parse.stamps import ANY_ORDER, parse_clock, parse_stamp, span_named_by
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.sample import Sample
from celltide.data.times import DAY, HOUR, MINUTE
from celltide.errors import listed, quoted

_PLAIN_NAMES = ("time", "timestamp", "datetime")
_Content = Literal["complete", "date", "clock"]  # a date with a time, a date alone, a time of day alone


class _Candidates(NamedTuple):
    """The columns that hold a time or a part of one."""

    complete: list[int]
    dates: list[int]
    clocks: list[int]
    minutes: list[int]


def _is_kpi(table: Sample, column: int) -> bool:
    """`Data` is a date in Italian, but over numbers it is a volume."""
    return table.is_asked_kpi(column) or (words.squeezed(table.header[column]) == "data" and table.numeric(column))


def _content_of(table: Sample, column: int) -> _Content | None:
    """What most of a column's texts are. None for a column that holds no time."""
    texts = table.samples[column]
    is_given = key(table.header[column]) in map(key, table.options.time_column)
    if not texts or (_is_kpi(table, column) and not is_given):
        return None
    named_as_time = is_given or table.is_called(column, words.TIME)
    named_as_clock = named_as_time or table.is_called(column, words.HOUR)
    if table.numeric(column) and not named_as_clock:
        return None

    parsed = [parse_stamp(text, serial=named_as_time) for text in texts]
    stamps = [stamp for stamp in parsed if stamp is not None]
    if 2 * len(stamps) >= len(texts):
        return "date" if all(stamp.clock is None for stamp in stamps) else "complete"

    clocks = [text for text in texts if parse_clock(text) is not None]
    if 2 * len(clocks) < len(texts):
        return None
    counts_steps = words.squeezed(table.header[column]) in ("day", "period", "interval")  # its numbers are no hours
    return "clock" if ":" in texts[0] or (named_as_clock and not counts_steps) else None


def _instants(text: str) -> set[float]:
    """What a stamp may mean, in seconds since 1970. A time of day alone counts from its midnight."""
    stamp = parse_stamp(text, serial=True)
    if stamp is None:
        clock = parse_clock(text)
        return set() if clock is None else {clock}
    return {days * DAY + int(stamp.clock or 0) - (stamp.offset or 0) for days in stamp.dates.values()}


def _constant_lags(table: Sample, column: int, other: int) -> set[float]:
    """The seconds by which `other` may be ahead of `column` in every row. They agree if 0 is among them."""
    lags: set[float] | None = None
    for text, other_text in {(row[column], row[other]) for row in table.body}:
        pairs = itertools.product(_instants(text), _instants(other_text))
        row_lags = {other_instant - instant for instant, other_instant in pairs}
        if row_lags:
            lags = row_lags if lags is None else lags & row_lags
    return lags or set()


def _has_zone(table: Sample, column: int) -> bool:
    stamp = parse_stamp(table.samples[column][0]) if table.samples[column] else None
    return bool(words.zone_of(table.header[column])) or (stamp is not None and stamp.offset is not None)


def _tells_day_from_month(table: Sample, column: int) -> bool:
    stamps = map(parse_stamp, table.samples[column])
    return all(stamp is not None and ANY_ORDER in stamp.dates for stamp in stamps)


def _clearest_if_they_agree(table: Sample, columns: list[int]) -> int | None:
    """Of columns that spell the same times differently, the one that leaves the least in doubt."""
    if not all(0 in _constant_lags(table, columns[0], other) for other in columns[1:]):
        return None
    return max(columns, key=lambda column: (_has_zone(table, column), _tells_day_from_month(table, column)))


def _is_constant(table: Sample, column: int) -> bool:
    return len(table.samples[column]) == 1


def _only_varying(table: Sample, columns: list[int]) -> int | None:
    """The column that varies, if the others are constant, as the bounds of a query or the time of an export are."""
    varying = [column for column in columns if not _is_constant(table, column)]
    if not varying or len(varying) == len(columns):
        return None
    # With many cells, the first rows all have one time. What varies may then be something like a cell's last restart.
    plainly_named = [column for column in columns if words.squeezed(table.header[column]) in _PLAIN_NAMES]
    if plainly_named and not any(table.is_called(column, words.TIME) for column in varying):
        return None
    return _choose_one(table, varying)


def _only_zoned(table: Sample, columns: list[int]) -> int | None:
    """The one column with a zone, if the others show the same times on a local clock."""
    zoned = [column for column in columns if _has_zone(table, column)]
    if len(zoned) != 1 or table.is_called(zoned[0], words.END):
        return None
    for other in columns:
        lags = _constant_lags(table, zoned[0], other)
        if not any(lag % (15 * MINUTE) == 0 and abs(lag) <= 14 * HOUR for lag in lags):
            return None
    return zoned[0]


def _only_start(table: Sample, columns: list[int]) -> int | None:
    """The one column that is named as a time or a start, if the others are named as the interval's end."""
    not_ends = [column for column in columns if not table.is_called(column, words.END)]
    if len(not_ends) != 1:
        return None
    starts = [column for column in columns if table.is_called(column, words.START)]
    return not_ends[0] if starts == not_ends or table.is_called(not_ends[0], words.TIME) else None


def _choose_one(table: Sample, columns: list[int]) -> int:
    """The column to read, among several that hold times. It raises an error if the choice would be a guess."""
    if all(table.samples[column] == table.samples[columns[0]] for column in columns):
        return columns[0]
    for rule in (_only_varying, _only_start, _clearest_if_they_agree, _only_zoned):
        chosen = rule(table, columns)
        if chosen is not None:
            return chosen
    names = table.layout.names(columns)
    raise table.fail(f"several columns hold times: {listed(names)}. Pass one, as in --time-column {quoted(names[0])}.")


def _minute_columns(table: Sample, given: list[int]) -> list[int]:
    minutes = table.called(words.MINUTE)
    if "max" in map(words.squeezed, table.header):  # then `min` is a KPI
        return [column for column in minutes if column in given or key(table.header[column]) != "min"]
    return minutes


def _take_candidates(table: Sample) -> _Candidates:
    """Takes every column of times, and returns them. With --time-column, it returns only those that are given."""
    given = table.given(table.options.time_column, "--time-column")
    contents = {column: _content_of(table, column) for column in table.free}
    minutes = _minute_columns(table, given)
    table.take([column for column, content in contents.items() if content])
    table.take(given)
    if "clock" in contents.values():
        table.take(minutes)

    if given:
        # A given column that shows no time is read as one all the same, so that the error names its value.
        contents = {
            column: contents.get(column) or ("complete" if place == 0 else "clock")
            for place, column in enumerate(given)
            if column not in minutes
        }
        minutes = [column for column in minutes if column in given]

    def holding(content: _Content) -> list[int]:
        return [column for column in contents if contents[column] == content]

    return _Candidates(holding("complete"), holding("date"), holding("clock"), minutes)


def _date_without_stamps(table: Sample, clocks: list[int]) -> list[int]:
    """Where no column shows dates: year, month and day, else a column that is named as a time, else one of epochs."""
    headings = [words.squeezed(name) for name in table.header]
    if all(name in headings for name in words.CALENDAR):
        return [headings.index(name) for name in words.CALENDAR]
    for column in table.called(words.TIME):
        if not table.numeric(column) or not clocks:
            return [column]  # reading it will name the value that is no time
    epochs = [column for column in table.free if table.samples[column] and all(map(parse_stamp, table.samples[column]))]
    if epochs:
        return [_choose_one(table, epochs)]
    for texts in table.samples:
        if texts and (span := span_named_by(texts[0])):
            raise table.fail(f"{quoted(texts[0])} is a whole {span}. {DAILY_OR_FINER}")
    if clocks:
        name = quoted(table.header[clocks[0]])
        raise table.fail(f"{name} holds a time of day with no date. Add a column with the date.")
    raise table.fail(f"no column holds a date, among {listed(table.header)}. Pass --time-column.")


def _clock_parts(table: Sample, candidates: _Candidates) -> dict[str, int]:
    """The column with the time of day as `clock`, and as `minute` one with the minutes that it lacks."""
    clocks = [column for column in candidates.clocks if not table.is_called(column, words.END)]
    if not clocks and len(candidates.clocks) == 1 and not candidates.complete:
        clocks = candidates.clocks  # the interval's end is all that there is
    if not clocks:
        return {}
    with_minutes = [column for column in clocks if ":" in "".join(table.samples[column])]
    parts = {"clock": _choose_one(table, with_minutes or clocks)}
    if candidates.minutes and not with_minutes:
        parts["minute"] = candidates.minutes[0]
    return parts


def _on_same_day(stamp_text: str, date_text: str) -> bool:
    stamp = parse_stamp(stamp_text, serial=True)
    date = parse_stamp(date_text, serial=True)
    return stamp is not None and date is not None and not set(stamp.dates.values()).isdisjoint(date.dates.values())


def _without_time_of_export(table: Sample, candidates: _Candidates) -> _Candidates:
    """Leaves out a constant stamp beside dates that vary, or a constant date that differs from stamps that vary."""
    if not candidates.complete or not candidates.dates or table.options.time_column:
        return candidates
    stamps_vary = not all(_is_constant(table, column) for column in candidates.complete)
    if not stamps_vary:
        parts_vary = not all(_is_constant(table, column) for column in candidates.dates + candidates.clocks)
        return candidates._replace(complete=[]) if parts_vary else candidates

    def is_day_of_export(column: int) -> bool:
        if not _is_constant(table, column):
            return False
        stamp_texts = table.samples[_choose_one(table, candidates.complete)]
        return not all(_on_same_day(text, table.samples[column][0]) for text in stamp_texts)

    return candidates._replace(dates=[column for column in candidates.dates if not is_day_of_export(column)])


def find_time(table: Sample) -> None:
    """Fills in the layout's `time`, `parts`, `ends` and `zone`."""
    layout = table.layout
    candidates = _without_time_of_export(table, _take_candidates(table))
    if candidates.complete or candidates.dates:
        layout.time = [_choose_one(table, candidates.complete or candidates.dates)]
    else:
        layout.time = table.take(_date_without_stamps(table, candidates.clocks))
    layout.parts = _clock_parts(table, candidates)
    named_dates = [column for column in candidates.dates if table.is_called(column, words.TIME)]
    if candidates.complete and named_dates:
        layout.parts["date"] = named_dates[0]  # the stamps are checked against it

    date_column = layout.time[0]
    clock_column = date_column if candidates.complete else layout.parts.get("clock", date_column)
    if table.options.stamps:
        layout.ends = table.options.stamps == "end"
    else:
        layout.ends = words.marks_end(table.header[clock_column])
    layout.zone = words.zone_of(table.header[clock_column]) or words.zone_of(table.header[date_column])
