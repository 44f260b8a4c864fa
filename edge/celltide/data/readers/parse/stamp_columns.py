"""Reads a column of stamps as a whole, since one row may tell day from month for all the others."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.readers.parse.stamps import (
    ANY_ORDER,
    FIRST_YEAR,
    LAST_YEAR,
    Stamp,
    clock_offset,
    parse_clock,
    parse_stamp,
    span_named_by,
)
from celltide.data.readers.parse.zone_names import offset_in_zone
from celltide.data.times import DAY, HOUR, MINUTE
from celltide.errors import quoted

DAILY_OR_FINER = "Forecasts need a value for each day at least: export the data by the day or by the hour."
_ISO_LINES = re.compile(r"(?:(?:19[7-9]|2[01]\d)\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?Z?\n)+", re.ASCII)


class BadStamp(Exception):
    """A stamp cannot be read. `index` is its place in the column."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class UnclearDates(BadStamp):
    """The column fits more than one order of day, month and year."""


@dataclass(frozen=True)
class Times:
    """A column's stamps, with one entry for each in every array."""

    seconds: Ints  # since 1970: in UTC where `zoned`, else as the local clock showed
    zoned: Bools
    order: str  # of day, month and year, where the column had to tell
    fractions: Floats | float = 0.0  # of a second, which rounding took from each


def whole_seconds(exact: Floats) -> Ints:
    """The nearest seconds. A half always goes up, so that evenly spaced times stay evenly spaced."""
    return np.floor(exact + 0.5).astype(np.int64)


def _parse_iso(texts: Sequence[str]) -> Times | None:
    """The fast way, for plain ISO stamps. None if any stamp is of another form, or is no real time."""
    if not _ISO_LINES.fullmatch("\n".join(texts) + "\n"):
        return None
    try:
        moments = np.array([text.removesuffix("Z") for text in texts], "datetime64[s]")
    except ValueError:
        return None
    return Times(moments.astype(np.int64), np.array([text[-1] == "Z" for text in texts]), ANY_ORDER)


def _parse_each(texts: Sequence[str]) -> list[Stamp]:
    stamps = []
    for index, text in enumerate(texts):
        stamp = parse_stamp(text, serial=True)
        if stamp is not None:
            stamps.append(stamp)
        elif ":" in text and parse_clock(text) is not None:
            raise BadStamp(index, f"{quoted(text)} is a time of day with no date. Add a column with the date.")
        elif span := span_named_by(text):
            raise BadStamp(index, f"{quoted(text)} is a whole {span}. {DAILY_OR_FINER}")
        else:
            raise BadStamp(index, f"{quoted(text)} is not a time between {FIRST_YEAR} and {LAST_YEAR}.")
    return stamps


def _seconds_in_part(role: str, text: str, index: int) -> float:
    """What a `clock` or a `minute` field adds to a date."""
    seconds = parse_clock(text if role == "clock" else f"0:{text.strip().zfill(2)}")
    if seconds is None:
        raise BadStamp(index, f"{quoted(text)} is not a time of day.")
    return seconds


def _with_part(stamp: Stamp, role: str, text: str, index: int) -> Stamp:
    """The stamp with a `clock` or a `minute` field added to it."""
    clock = (stamp.clock or 0) + _seconds_in_part(role, text, index)
    offset = clock_offset(text)
    return replace(stamp, clock=clock, offset=stamp.offset if offset is None else offset)


def _agrees_with_part(stamp: Stamp, role: str, text: str, index: int) -> bool:
    """Whether a `date`, `clock` or `minute` field repeats what the stamp says, perhaps less exactly."""
    if role == "date":
        other = parse_stamp(text)
        return other is not None and not set(other.dates.values()).isdisjoint(stamp.dates.values())
    seconds = _seconds_in_part(role, text, index)
    clock = stamp.clock or 0
    if role == "minute":
        return seconds == clock % HOUR // MINUTE * MINUTE
    return seconds in (clock, clock // MINUTE * MINUTE, clock // HOUR * HOUR)


def _with_parts(stamps: list[Stamp], parts: dict[str, Sequence[str]], texts: Sequence[str]) -> list[Stamp]:
    """Adds the separate fields to stamps that are only dates. Complete stamps are checked against them instead."""
    are_complete = any(stamp.clock for stamp in stamps)
    for role in ("clock", "minute", "date"):
        for index, text in enumerate(parts.get(role, ())):
            if role != "date" and not are_complete:
                stamps[index] = _with_part(stamps[index], role, text, index)
            elif not _agrees_with_part(stamps[index], role, text, index):
                problem = f"{quoted(text)} disagrees with {quoted(texts[index])} in the same row"
                raise BadStamp(index, f"{problem}. Say which column holds the time with --time-column.")
    return stamps


def _year_first_is_unlikely(days_by_order: dict[str, list[int]], example: str) -> bool:
    """Whether to rule out `ymd` for dates with a year of two digits, such as `example`.

    The field that changes from day to day is not the year, and a date with dots does not begin with its year.
    """
    years_spanned = {order: len({day // 366 for day in days}) for order, days in days_by_order.items()}
    return years_spanned["ymd"] > min(years_spanned.values()) or bool(re.match(r"\s*\d+\.", example))


def _settle_order(stamps: Sequence[Stamp], texts: Sequence[str], given: str | None) -> str:
    """The order of day, month and year that fits every stamp. ANY_ORDER if it makes no difference."""
    undecided = [index for index, stamp in enumerate(stamps) if ANY_ORDER not in stamp.dates]
    if not undecided:
        return ANY_ORDER
    orders = [given] if given else ["dmy", "mdy", "ymd"]
    for index in undecided:
        orders = [order for order in orders if order in stamps[index].dates]
        if not orders:
            fault = f"is no date in the order {given}" if given else "has day and month unlike the rows before it"
            raise BadStamp(index, f"{quoted(texts[index])} {fault}.")

    example = texts[undecided[0]]
    days_by_order = {order: [stamps[index].dates[order] for index in undecided] for order in orders}
    if "ymd" in orders and len(orders) > 1 and _year_first_is_unlikely(days_by_order, example):
        orders.remove("ymd")
    if len({tuple(days_by_order[order]) for order in orders}) > 1:
        problem = f"no row tells day from month in dates like {quoted(example)}"
        raise UnclearDates(undecided[0], f"{problem}. Pass --date-order {' or '.join(orders)}.")
    return orders[0] if len(orders) == 1 else ANY_ORDER


def _local_seconds(stamp: Stamp, order: str) -> int:
    """Seconds since 1970, by the stamp's own clock."""
    days = stamp.dates[order] if order in stamp.dates else next(iter(stamp.dates.values()))
    return days * DAY + math.floor((stamp.clock or 0) + 0.5)  # as `whole_seconds` rounds


def _with_offset_of_zone_name(stamp: Stamp, order: str, zone: str | None, index: int) -> Stamp:
    """Settles what an abbreviation such as CST means. Its meaning in the user's zone comes before its usual one."""
    if stamp.zone_name is None:
        return stamp
    offset = offset_in_zone(stamp.zone_name, _local_seconds(stamp, order), zone) if zone else None
    if offset is not None:
        return replace(stamp, offset=offset)
    if stamp.offset is not None:
        return stamp
    name = stamp.zone_name.upper()
    problem = f"{zone} does not call its time {name} on that day" if zone else f"{name} does not name one zone for sure"
    raise BadStamp(index, f"{problem}. Pass the stamps' own zone, as in --timezone America/Chicago or Asia/Kolkata.")


def parse_column(
    texts: Sequence[str], order: str | None, parts: dict[str, Sequence[str]] | None = None, zone: str | None = None
) -> Times:
    """Reads a column's distinct stamps, or raises BadStamp.

    `order` is that of --date-order. `parts` holds the same rows' separate `clock`, `minute` or `date` fields.
    `zone` only explains abbreviations: a stamp with no zone of its own stays local.
    """
    times = None if parts else _parse_iso(texts)
    if times is not None:
        return times
    stamps = _with_parts(_parse_each(texts), parts or {}, texts)
    order = _settle_order(stamps, texts, order)
    stamps = [_with_offset_of_zone_name(stamp, order, zone, index) for index, stamp in enumerate(stamps)]
    seconds = np.array([_local_seconds(stamp, order) - (stamp.offset or 0) for stamp in stamps], np.int64)
    zoned = np.array([stamp.offset is not None for stamp in stamps], bool)
    clocks = np.array([stamp.clock or 0 for stamp in stamps])
    return Times(seconds, zoned, order, fractions=clocks - whole_seconds(clocks))
