"""Durations and instants. Inside celltide, both are whole seconds, and instants are UTC."""

import re
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from celltide.arrays import Ints

# The rest of celltide takes all that concerns time from this module.
from celltide.data.zones import find_zone as find_zone
from celltide.data.zones import from_local as from_local
from celltide.data.zones import offset_table as offset_table
from celltide.data.zones import utc_offsets as utc_offsets
from celltide.data.zones import zone_name as zone_name
from celltide.errors import CelltideError, quoted

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
_UNITS = {"s": 1, "sec": 1, "m": MINUTE, "min": MINUTE, "h": HOUR, "hour": HOUR, "d": DAY, "day": DAY, "w": WEEK}


def parse_duration(text: str) -> int:
    """The seconds in a duration such as 15min, 1h or 7d."""
    match = re.fullmatch(r"(?P<count>[0-9]{1,8}) ?(?P<unit>s|sec|m|min|h|hour|d|day|w)s?", text.strip().lower())
    if not match or int(match["count"]) == 0:
        raise CelltideError(f"{quoted(text)} is not a duration. Write it like 15min, 1h or 1d.")
    return int(match["count"]) * _UNITS[match["unit"]]


def seconds_in(span: Any) -> int:
    """The seconds in a caller's duration: text, a number of seconds, or a timedelta."""
    if isinstance(span, str):
        return parse_duration(span)
    if isinstance(span, int):
        return parse_duration(f"{span}s")
    try:
        text = f"{int(np.timedelta64(span) // np.timedelta64(1, 's'))}s"
    except (TypeError, ValueError):
        text = repr(span)  # it is refused in the same words as wrong text
    return parse_duration(text)


def format_duration(seconds: int) -> str:
    """A duration in the largest unit that divides it, as in 15min."""
    unit = next(unit for unit in ("d", "h", "min", "s") if seconds % _UNITS[unit] == 0)
    return f"{seconds // _UNITS[unit]}{unit}"


def format_time(seconds: int) -> str:
    """An instant in ISO 8601, as in 2026-03-01T12:15:00Z."""
    return f"{np.datetime64(int(seconds), 's')}Z"


def format_times(seconds: Ints) -> list[str]:
    """As `format_time`, for many instants at once."""
    return [f"{text}Z" for text in np.datetime_as_string(seconds.astype("datetime64[s]")).tolist()]


def parse_time(text: str, zone: str | None = None) -> int:
    """The instant of an ISO 8601 time from a flag. With no offset of its own, it is local to `zone`."""
    try:
        moment = datetime.fromisoformat(re.sub(r"[zZ]$", "+00:00", text.strip()))  # Python 3.10 takes no Z
        if not moment.tzinfo:
            moment = moment.replace(tzinfo=find_zone(zone))
        return int(moment.timestamp())
    except CelltideError:  # an unknown zone, whose error is a ValueError too
        raise
    except (ValueError, OverflowError):
        raise CelltideError(f"{quoted(text)} is not a time. Write it like 2026-03-01T12:15:00Z.") from None


def origin_seconds(origin: object) -> int:
    """The instant of a caller's time. One with no offset is UTC."""
    if isinstance(origin, str):
        return parse_time(origin)
    if isinstance(origin, datetime):
        return parse_time(origin.isoformat())
    if not isinstance(origin, np.datetime64) or np.isnat(origin):
        raise CelltideError(f"origin must be a numpy.datetime64 in UTC, a datetime or ISO text, not {origin!r}")
    return int(origin.astype("datetime64[s]").astype(np.int64))


def time_text(time: object) -> str:
    """A caller's time, as a flag would give it."""
    if isinstance(time, date):
        return time.isoformat()
    if isinstance(time, np.datetime64):
        return f"{time.astype('datetime64[s]')}Z"
    return str(time)


def _steps_in_span(span: str, step: int) -> int:
    steps, rest = divmod(parse_duration(span), step)
    if rest:
        raise CelltideError(f"a horizon of {span} is not a whole number of {format_duration(step)} steps.")
    return steps


def steps_in(horizon: Any, step: int) -> int:
    """The steps in a horizon, which is given as a number of steps or as a span such as 7d."""
    if isinstance(horizon, timedelta | np.timedelta64):
        return _steps_in_span(f"{seconds_in(horizon)}s", step)
    if isinstance(horizon, str) and not re.fullmatch(r"\s*-?[0-9]{1,9}\s*", horizon):
        return _steps_in_span(horizon, step)
    is_whole_number = isinstance(horizon, int | np.integer | str) and not isinstance(horizon, bool)
    if not is_whole_number or int(horizon) < 1:
        raise CelltideError(f"a horizon is a number of steps from 1 up, or a span such as 7d; not {horizon!r}.")
    return int(horizon)
