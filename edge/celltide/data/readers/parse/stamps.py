"""Time stamps as people write them. A column is read as a whole, never row by row."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.times import DAY, HOUR, MINUTE
from celltide.errors import quoted

FIRST_YEAR, LAST_YEAR = 1970, 2200
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25569  # Excel's day number of 1970-01-01
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = "(?:" + "|".join(_MONTHS) + r")[a-z]*\.?"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}

_CLOCK = r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[ap]\.?m\.?)?"
_PACKED_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d(?:\.\d+)?)?)?(?P<half>)"
_ZONE = r"\s*(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d(?::\d\d)?)?|" + "|".join(_ZONES) + ")?(?: ?dst)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATE = rf"(?P<a>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ]) ?(?P<b>\d\d?|{_MONTH})(?:[-/., ] ?)(?P<c>\d{{1,4}})\.?"
_FORMS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_WEEKDAY}{_DATE}(?:(?:t|_|,? +){_CLOCK})?{_ZONE}",
        rf"(?P<a>\d{{4}})(?P<mark>)(?P<b>\d\d)(?P<c>\d\d)(?:[t_. ]?{_PACKED_CLOCK})?{_ZONE}",
        rf"(?P<a>\d{{4}})(?P<mark>)(?P<b>\d\d)(?P<c>\d\d)[t ]{_CLOCK}{_ZONE}",
    )
]
_CLOCK_ALONE = re.compile(rf"{_CLOCK}(?:\s*[-~]\s*\d\d?:\d\d)?", re.ASCII)  # a range reads as its start
# After minutes alone, -08:00 ends a range; after seconds, it is an offset.
_CLOCK_ZONE = re.compile(r"(?<=\d) ?(z|utc|gmt|(?:utc|gmt)?\+\d\d?(?::?\d\d)?|(?<=:\d\d:\d\d)-\d\d:?\d\d)$")
_ISO = re.compile(r"(?:(?:19[7-9]|2[01]\d)\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?Z?\n)+", re.ASCII)
_PACKED_ALONE = re.compile(_PACKED_CLOCK, re.ASCII)
# Ten digits that begin with 22 or more are a date such as 2603141200, not seconds after the year 2039.
_EPOCH_NUMBER = re.compile(r"(?!2[2-9]\d{8}$)(\d{9,10})(\d{3}|\d{6}|\d{9})?(\.\d+)?", re.ASCII)


class BadStamp(Exception):
    """`index` is the stamp's place in the column."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class UnclearDates(BadStamp):
    """The column fits more than one order of day, month and year."""


@dataclass(frozen=True)
class Stamp:
    dates: dict[str, int]  # days since 1970, under each order that gives a real date; "" needs no order
    clock: float | None = None  # seconds into the day
    offset: int | None = None  # from UTC, where the stamp gives one


def _days(year: str, month: str, day: str) -> int | None:
    try:
        number = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
        found = date(number, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day))
    except ValueError:
        return None
    fits = len(year) in (2, 4) and len(day) <= 2 and FIRST_YEAR <= number <= LAST_YEAR
    return found.toordinal() - _EPOCH if fits else None


def _clock(match: re.Match[str]) -> float | None:
    """Seconds into the day, or NaN for a time that no clock shows."""
    if match["hour"] is None:
        return None
    hour, minute, second = int(match["hour"]), int(match["minute"] or 0), (match["second"] or "0").replace(",", ".")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] == "p") if 1 <= hour <= 12 else 99
    seconds = hour * HOUR + minute * MINUTE + float(second)
    return seconds if minute < 60 and float(second) < 61 and seconds <= DAY else np.nan


def _offset(zone: str | None) -> int | None:
    if zone is None or zone in _ZONES:
        return None if zone is None else _ZONES[zone] * HOUR
    sign, hours, minutes = re.findall(r"([+-])(\d\d?)(?::?(\d\d)(?::\d\d)?)?$", zone)[0]
    return (int(hours) * HOUR + int(minutes or 0) * MINUTE) * (-1 if sign == "-" else 1)


def parse_stamp(text: str, serial: bool = False) -> Stamp | None:
    """A date or a date and time. With `serial`, also a spreadsheet's day number."""
    text = " ".join(text.lower().split())
    if serial and re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):
        days, clock = divmod(round((float(text.replace(",", ".")) - _EXCEL_EPOCH) * DAY), DAY)
        return Stamp({"": days}, clock)
    # Ten digits that begin with 20 are YYYYMMDDHH: as an epoch they would lie after 2033.
    if (epoch := _EPOCH_NUMBER.fullmatch(text)) and not text.startswith("20") and len(text) != 12:
        days, clock = divmod(int(epoch[1]), DAY)
        return Stamp({"": days}, clock + float(f"0.{epoch[2] or (epoch[3] or '.0')[1:]}"), 0)
    match = next((match for form in _FORMS if (match := form.fullmatch(text))), None)
    if not match:
        return None
    a, b, c = match["a"], match["b"], match["c"]
    if len(a) == 4 and a.isdigit():
        orders = {"": _days(a, b, c)}
    elif not (a + b).isdigit():
        orders = {"": _days(c, b, a) if a.isdigit() else _days(c, a, b)}
    else:
        orders = {"dmy": _days(c, b, a), "mdy": _days(c, a, b), "ymd": _days(a, b, c)}
    dates = {order: days for order, days in orders.items() if days is not None}
    seconds, offset = _clock(match), _offset(match["zone"])
    return Stamp(dates, seconds, offset) if dates and seconds == seconds and abs(offset or 0) <= 15 * HOUR else None


def parse_clock(text: str) -> float | None:
    """`7`, `07:15`, `0715`, `7:15 pm` or `07:00-08:00`, as seconds into the day."""
    text = _CLOCK_ZONE.sub("", " ".join(text.lower().split()).removesuffix(".0").removesuffix(" dst"))
    match = _CLOCK_ALONE.fullmatch(text) or _PACKED_ALONE.fullmatch(text.zfill(4))
    seconds = _clock(match) if match and text else None
    return seconds if seconds == seconds else None


def _settle_order(stamps: Sequence[Stamp], texts: Sequence[str], given: str | None) -> str:
    open_ones = [index for index, stamp in enumerate(stamps) if "" not in stamp.dates]
    orders = [given] if given else ["dmy", "mdy", "ymd"]
    for index in open_ones:
        if not (orders := [order for order in orders if order in stamps[index].dates]):
            fault = f"is no date in the order {given}" if given else "has day and month unlike the rows before it"
            raise BadStamp(index, f"{quoted(texts[index])} {fault}.")
    readings = {order: [stamps[index].dates[order] for index in open_ones] for order in orders}
    if "ymd" in readings and len(readings) > 1 and open_ones:
        # With a year of two digits, the field that changes from day to day is not the year.
        years = {order: len({day // 366 for day in days}) for order, days in readings.items()}
        if years["ymd"] > min(years.values()) or re.match(r"\s*\d+\.", texts[open_ones[0]]):
            del readings["ymd"]
    if len({tuple(days) for days in readings.values()}) > 1:
        problem = f"no row tells day from month in dates like {quoted(texts[open_ones[0]])}"
        raise UnclearDates(open_ones[0], f"{problem}. Pass --date-order {' or '.join(readings)}.")
    return next(iter(readings)) if open_ones and (len(readings) == 1 or given) else ""


@dataclass(frozen=True)
class Times:
    seconds: Ints  # UTC where `zoned`, else as the local clock showed
    zoned: Bools
    order: str  # of day, month and year, where the column had to tell
    fractions: Floats | float = 0.0  # of a second, which rounding took from each


def _with_parts(stamps: list[Stamp], parts: dict[str, Sequence[str]], texts: Sequence[str]) -> list[Stamp]:
    """Adds an hour or a clock to dates, or checks it against complete stamps."""
    complete = any(stamp.clock for stamp in stamps)
    for role in ("clock", "minute", "date"):
        for index, text in enumerate(parts.get(role, ())):
            stamp = stamps[index]
            clock = stamp.clock or 0
            if role == "date":
                other = parse_stamp(text)
                agrees = other is not None and bool(set(other.dates.values()) & set(stamp.dates.values()))
            elif (part := parse_clock(text if role == "clock" else f"0:{text.strip().zfill(2)}")) is None:
                raise BadStamp(index, f"{quoted(text)} is not a time of day.")
            elif not complete:
                zone = _CLOCK_ZONE.search(text.strip().lower())
                offset = _offset(zone[1]) if zone else stamp.offset
                stamps[index], agrees = replace(stamp, clock=clock + part, offset=offset), True
            elif role == "minute":
                agrees = clock % HOUR // MINUTE * MINUTE == part
            else:
                agrees = part in (clock, clock // MINUTE * MINUTE, clock // HOUR * HOUR)
            if not agrees:
                problem = f"{quoted(text)} disagrees with {quoted(texts[index])} in the same row"
                raise BadStamp(index, f"{problem}. Say which column holds the time with --time-column.")
    return stamps


def parse_column(texts: Sequence[str], order: str | None, parts: dict[str, Sequence[str]] | None = None) -> Times:
    """Reads distinct stamps. `parts` holds the same rows' separate `clock`, `minute` or `date` fields."""
    if not parts and _ISO.fullmatch("\n".join(texts) + "\n"):
        with contextlib.suppress(ValueError):  # the slow way names the stamp
            plain = np.array([text.removesuffix("Z") for text in texts], "datetime64[s]").astype(np.int64)
            return Times(plain, np.array([text[-1] == "Z" for text in texts]), "")
    stamps = []
    for index, text in enumerate(texts):
        if (stamp := parse_stamp(text, serial=True)) is None:
            if ":" in text and parse_clock(text) is not None:
                raise BadStamp(index, f"{quoted(text)} is a time of day with no date. Add a column with the date.")
            raise BadStamp(index, f"{quoted(text)} is not a time between {FIRST_YEAR} and {LAST_YEAR}.")
        stamps.append(stamp)
    stamps = _with_parts(stamps, parts or {}, texts)
    order = _settle_order(stamps, texts, order)
    seconds = [
        stamp.dates.get(order, next(iter(stamp.dates.values()))) * DAY + round(stamp.clock or 0) - (stamp.offset or 0)
        for stamp in stamps
    ]
    zoned, clocks = (
        np.array([stamp.offset is not None for stamp in stamps], bool),
        np.array([s.clock or 0 for s in stamps]),
    )
    return Times(np.array(seconds, np.int64), zoned, order, clocks - np.round(clocks))
