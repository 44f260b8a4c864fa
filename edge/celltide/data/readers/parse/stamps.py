"""Reads one time stamp or one time of day, as people write them."""

import re
from dataclasses import dataclass
from datetime import date

from celltide.data.readers.parse.zone_names import USUAL_OFFSETS
from celltide.data.times import DAY, HOUR, MINUTE

FIRST_YEAR = 1970
LAST_YEAR = 2200
ANY_ORDER = ""  # stands for the order of day, month and year in a date that can be read in only one way

_ORDINAL_OF_1970 = date(1970, 1, 1).toordinal()
_SERIAL_OF_1970 = 25569  # a spreadsheet's day number of 1970-01-01
_LARGEST_OFFSET = 15 * HOUR  # no zone is further than 14 hours from UTC
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# All the patterns are for text in lower case, with single spaces.
_MONTH = "(?:" + "|".join(_MONTHS) + r")[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATE = (
    rf"(?P<left>\d{{1,4}}|{_MONTH})[-/. ] ?"
    rf"(?P<middle>\d\d?|{_MONTH})[-/., ] ?"
    r"(?P<right>\d{1,4})\.?"
)
_PACKED_DATE = r"(?P<left>\d{4})(?P<middle>\d\d)(?P<right>\d\d)"
_CLOCK = r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[ap]\.?m\.?)?"
_PACKED_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d(?:\.\d+)?)?)?(?P<half>)"
_OFFSET = r"(?:utc|gmt)?[+-]\d\d?(?::?\d\d(?::\d\d)?)?"
_ABBREVIATION = "|".join(USUAL_OFFSETS) + "|(?<= )(?!dst|sat)[a-z]{2,4}t"  # nearly all end in T, for time
# An offset may be followed by its zone's name: Java's [Europe/Rome], JavaScript's (Central European Time), Go's CET.
_NAME_AFTER_OFFSET = r"(?:\[[\w/+:-]+\]| \([^()]+\)| [a-z]{3,5}| [+-]\d{2,4})"
_ZONE = rf"\s*(?:(?P<offset>{_OFFSET}|z){_NAME_AFTER_OFFSET}?|(?P<zone>{_ABBREVIATION}))?(?: ?dst)?"
_BEFORE_CLOCK = r"(?:t|_|,? +| at | @ |(?<=/\d{4}):)"
_DAY_AND_MONTH = rf"(?P<left>\d\d?(?= [a-z])|{_MONTH}) (?P<middle>\d\d?|{_MONTH})"
_STAMP_FORMS = [
    re.compile(rf"{_WEEKDAY}{_DATE}(?:{_BEFORE_CLOCK}{_CLOCK})?{_ZONE}", re.ASCII),  # 2026-03-02 10:15, 2 Mar 2026
    re.compile(rf"{_PACKED_DATE}(?:[t_. ]?{_PACKED_CLOCK})?{_ZONE}", re.ASCII),  # 202603021015
    re.compile(rf"{_PACKED_DATE}[t ]{_CLOCK}{_ZONE}", re.ASCII),  # 20260302 10:15
    # Java's Date and the command `date` put the year last: Mon Mar 02 10:15:00 CET 2026.
    re.compile(rf"{_WEEKDAY}{_DAY_AND_MONTH} (?=\d\d?:){_CLOCK}{_ZONE} (?P<right>\d{{4}})", re.ASCII),
]
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # the years 1982 to 2091
# Ten digits that begin with 22 or more are a date such as 2603141200, not seconds after the year 2039.
_EPOCH = re.compile(
    r"(?!2[2-9]\d{8}$)(?P<seconds>\d{9,10})(?P<subseconds>\d{3}|\d{6}|\d{9})?(?:\.(?P<decimals>\d+))?", re.ASCII
)
_YEAR = r"(?:19|20)\d\d"
_MONTH_NUMBER = r"(?:0?[1-9]|1[0-2])"
_WEEK = r"(?:w|wk|week|cw|kw) ?\d\d?"
_SPAN_FORMS = {
    "week": re.compile(rf"{_YEAR}[-/ ]?{_WEEK}|{_WEEK}(?:[-/, ] ?{_YEAR})?"),
    "month": re.compile(
        rf"{_YEAR}[-/m ]?(?:{_MONTH_NUMBER}|{_MONTH})|{_MONTH_NUMBER}[-/.]{_YEAR}|{_MONTH}[-/, ] ?(?:{_YEAR}|\d\d)"
    ),
    "quarter": re.compile(rf"{_YEAR}[-/ ]?q[1-4]|q[1-4][-/ ]?{_YEAR}"),
}

_CLOCK_ALONE = re.compile(rf"{_CLOCK}(?:\s*[-~]\s*\d\d?:\d\d)?", re.ASCII)  # a range reads as its start
_PACKED_CLOCK_ALONE = re.compile(_PACKED_CLOCK, re.ASCII)
# After minutes alone, -08:00 ends a range; after seconds, it is an offset.
_ZONE_AFTER_CLOCK = re.compile(r"(?<=\d) ?(z|utc|gmt|(?:utc|gmt)?\+\d\d?(?::?\d\d)?|(?<=:\d\d:\d\d)-\d\d:?\d\d)$")


@dataclass(frozen=True)
class Stamp:
    """What one field says. Whether 01/02/2026 is in January is left open, for its column to settle."""

    dates: dict[str, int]  # days since 1970, for each order (dmy, mdy, ymd or ANY_ORDER) that gives a real date
    clock: float | None = None  # seconds into the day
    offset: int | None = None  # seconds ahead of UTC, where the stamp says
    zone_name: str | None = None  # an abbreviation in lower case; `offset` is what it usually means, if anything


def _days_since_1970(year: str, month: str, day: str) -> int | None:
    """None if there is no such date between the first and the last year."""
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        year_number = int(year)
        if len(year) == 2:
            year_number += 2000 if year_number < 70 else 1900
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        ordinal = date(year_number, month_number, int(day)).toordinal()
    except ValueError:
        return None
    return ordinal - _ORDINAL_OF_1970 if FIRST_YEAR <= year_number <= LAST_YEAR else None


def _possible_dates(left: str, middle: str, right: str) -> dict[str, int]:
    """`Stamp.dates`, from a date's three fields."""
    if len(left) == 4 and left.isdigit():
        candidates = {ANY_ORDER: _days_since_1970(year=left, month=middle, day=right)}
    elif not left.isdigit():
        candidates = {ANY_ORDER: _days_since_1970(year=right, month=left, day=middle)}
    elif not middle.isdigit():
        candidates = {ANY_ORDER: _days_since_1970(year=right, month=middle, day=left)}
    else:
        candidates = {
            "dmy": _days_since_1970(year=right, month=middle, day=left),
            "mdy": _days_since_1970(year=right, month=left, day=middle),
            "ymd": _days_since_1970(year=left, month=middle, day=right),
        }
    return {order: days for order, days in candidates.items() if days is not None}


def _seconds_into_day(match: re.Match[str]) -> float | None:
    """The time of day in a match that has an hour. None for a time that no clock shows; 24:00 is allowed."""
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour %= 12
        if match["half"].startswith("p"):
            hour += 12
    seconds = hour * HOUR + minute * MINUTE + second
    return seconds if minute < 60 and second < 61 and seconds <= DAY else None  # :60 is a leap second


def _offset_of(zone: str) -> int:
    """Seconds ahead of UTC, from a zone's abbreviation or from an offset such as +05:30."""
    if zone in USUAL_OFFSETS:
        return USUAL_OFFSETS[zone]
    sign, hours, minutes = re.findall(r"([+-])(\d\d?)(?::?(\d\d)(?::\d\d)?)?$", zone)[0]
    seconds = int(hours) * HOUR + int(minutes or 0) * MINUTE
    return -seconds if sign == "-" else seconds


def _from_serial(text: str) -> Stamp:
    seconds = round((float(text.replace(",", ".")) - _SERIAL_OF_1970) * DAY)
    days, clock = divmod(seconds, DAY)
    return Stamp({ANY_ORDER: days}, clock)


def _from_epoch(text: str) -> Stamp | None:
    """From seconds, milliseconds, microseconds or nanoseconds since 1970."""
    match = _EPOCH.fullmatch(text)
    # Digits that begin with 20 are a packed date, such as YYYYMMDDHH: as an epoch they would lie after 2033.
    is_packed_date = text.startswith("20") or (text.isdigit() and len(text) == len("YYMMDDHHMMSS"))
    if not match or is_packed_date:
        return None
    days, clock = divmod(int(match["seconds"]), DAY)
    fraction = float("0." + (match["subseconds"] or match["decimals"] or "0"))
    return Stamp({ANY_ORDER: days}, clock + fraction, offset=0)


def _from_match(match: re.Match[str]) -> Stamp | None:
    """From a match of one of the forms. None if its date, its time or its offset cannot be."""
    dates = _possible_dates(match["left"], match["middle"], match["right"])
    if not dates:
        return None
    clock = None
    if match["hour"] is not None:
        clock = _seconds_into_day(match)
        if clock is None:
            return None
    if match["zone"] in USUAL_OFFSETS:
        return Stamp(dates, clock, USUAL_OFFSETS[match["zone"]], match["zone"])
    if match["zone"]:
        return None if clock is None else Stamp(dates, clock, zone_name=match["zone"])
    if match["offset"] is None:
        return Stamp(dates, clock)
    offset = _offset_of(match["offset"])
    return Stamp(dates, clock, offset) if abs(offset) <= _LARGEST_OFFSET else None


def parse_stamp(text: str, serial: bool = False) -> Stamp | None:
    """Reads a date, or a date and a time. With `serial`, it also reads a spreadsheet's day number."""
    text = " ".join(text.lower().split())
    if serial and _SERIAL.fullmatch(text):
        return _from_serial(text)
    if stamp := _from_epoch(text):
        return stamp
    for form in _STAMP_FORMS:
        if match := form.fullmatch(text):
            return _from_match(match)
    return None


def span_named_by(text: str) -> str | None:
    """`week`, `month` or `quarter`, for a label such as 2026-W10, Mar 2026 or 2026 Q1."""
    text = " ".join(text.lower().split())
    return next((span for span, form in _SPAN_FORMS.items() if form.fullmatch(text)), None)


def parse_clock(text: str) -> float | None:
    """Reads `7`, `07:15`, `0715`, `7:15 pm` or `07:00-08:00`, as seconds into the day. A zone is passed over."""
    text = " ".join(text.lower().split()).removesuffix(".0").removesuffix(" dst")
    text = _ZONE_AFTER_CLOCK.sub("", text)
    if not text:
        return None
    match = _CLOCK_ALONE.fullmatch(text) or _PACKED_CLOCK_ALONE.fullmatch(text.zfill(4))
    return _seconds_into_day(match) if match else None


def clock_offset(text: str) -> int | None:
    """The offset from UTC that follows a time of day, as in `07:15+01:00`."""
    match = _ZONE_AFTER_CLOCK.search(text.strip().lower())
    return _offset_of(match[1]) if match else None
