"""Recognises the columns that give a table's times."""

from typing import Literal, NamedTuple

from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.stamps import parse_clock, parse_stamp
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.sample import Sample
from celltide.errors import listed, quoted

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


def _only_varying(table: Sample, columns: list[int]) -> int | None:
    """The one column that varies, if the others are constant, as the bounds of a query are."""
    varying = [column for column in columns if len(table.samples[column]) != 1]
    if len(varying) == 1 and len(table.samples[varying[0]]) > 2:
        return varying[0]
    return None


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
    for rule in (_only_varying, _only_start):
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


def find_time(table: Sample) -> None:
    """Fills in the layout's `time`, `parts`, `ends` and `zone`."""
    layout = table.layout
    candidates = _take_candidates(table)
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
