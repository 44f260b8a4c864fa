"""Time zones: their names, and their offsets from UTC at each instant."""

import bisect
import functools
import re
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from celltide.arrays import Ints
from celltide.errors import CelltideError, quoted

_MINUTE = 60
_DAY = 86400
_YEAR = 365 * _DAY
# A zone's offset is looked up once in each stride of this length. No zone has changed its clock twice within one.
_STRIDE = 5 * _DAY
_COMPARED_YEARS = 3  # two zones that agree this long, up to next year, are taken as the same


class OffsetTable(NamedTuple):
    since: Ints  # the instant from which each offset holds
    offsets: Ints  # seconds ahead of UTC


class LocalPasses(NamedTuple):
    """The first and the last instant at which a zone's clock shows each reading."""

    first: Ints
    last: Ints


def find_zone(name: str | None) -> tzinfo:
    """The rules of a zone such as Europe/Rome, or of an offset such as +05:30. None is UTC."""
    if name is None or name.upper() == "UTC":
        return timezone.utc
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", name):
            return datetime.strptime(name, "%z").tzinfo or timezone.utc
        from zoneinfo import ZoneInfo

        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise CelltideError(
            f"the time zone {quoted(name)} is unknown here. Use a name such as Europe/Rome or an offset such as "
            "+05:30; a box with no zone database needs the tzdata package."
        ) from None


def _offset_at(rules: tzinfo, instant: int) -> int:
    offset = datetime.fromtimestamp(instant, rules).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _offset_name(offset: timedelta) -> str:
    minutes = round(offset.total_seconds() / _MINUTE)
    if minutes == 0:
        return "UTC"
    sign = "+" if minutes > 0 else "-"
    return f"{sign}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _name_by_offsets(rules: tzinfo) -> str:
    """Names a zone that does not know its name, such as dateutil's tzlocal, by finding one with the same offsets."""
    from zoneinfo import ZoneInfo, available_timezones

    next_year = (int(datetime.now(timezone.utc).timestamp()) // _YEAR + 1) * _YEAR
    instants = range(next_year - _COMPARED_YEARS * _YEAR, next_year, _DAY)
    offsets = {instant: _offset_at(rules, instant) for instant in instants}
    if len(set(offsets.values())) == 1:
        return _offset_name(timedelta(seconds=offsets[instants[0]]))
    for name in sorted(available_timezones()):
        candidate = ZoneInfo(name)
        if all(_offset_at(candidate, instant) == offset for instant, offset in offsets.items()):
            return name
    raise CelltideError(f"the time zone {rules!r} is like no known one. Convert the times to one such as Europe/Rome.")


def _name_of_rules(rules: tzinfo) -> str:
    for attribute in ("key", "zone"):  # of zoneinfo and of pytz
        name = getattr(rules, attribute, None)
        if isinstance(name, str):
            return name
    # dateutil knows only the file that it read the zone from.
    in_database = re.search(r"zoneinfo/(?:posix/)?(.+)", str(getattr(rules, "_filename", "")))
    if in_database:
        return in_database[1]
    fixed_offset = rules.utcoffset(None)
    if fixed_offset is not None:
        return _offset_name(fixed_offset)
    return _name_by_offsets(rules)


def zone_name(given: object) -> str | None:
    """The name that `find_zone` takes, from text or from a zone of datetime, zoneinfo, dateutil or pytz."""
    if given is None:
        return None
    if isinstance(given, tzinfo):
        return _name_of_rules(given)
    name = str(given).removeprefix("dateutil/")
    return re.sub(r"^UTC(?=[+-]\d\d:\d\d$)", "", name)


def _first_minute_unlike(rules: tzinfo, start: int, offset: int) -> int:
    """The first minute of the stride from `start` whose offset is not `offset`."""
    minutes = range(start, start + _STRIDE + 1, _MINUTE)
    return minutes[bisect.bisect(minutes, False, key=lambda minute: _offset_at(rules, minute) != offset)]


@functools.lru_cache(maxsize=256)
def _clock_changes(zone: str, year: int) -> list[tuple[int, int]]:
    """(from when, UTC offset) over one year. Years are spans of 365 days, counted from 1970."""
    rules = find_zone(zone)
    year_start = year * _YEAR
    offset = _offset_at(rules, year_start)
    changes = [(year_start, offset)]
    for start in range(year_start, year_start + _YEAR, _STRIDE):
        if _offset_at(rules, start + _STRIDE) != offset:
            changed_at = _first_minute_unlike(rules, start, offset)
            offset = _offset_at(rules, changed_at)
            changes.append((changed_at, offset))
    return changes


def offset_table(zone: str, first: int, last: int) -> OffsetTable:
    """The UTC offsets that a zone has between the instants `first` and `last`."""
    years = range(first // _YEAR, last // _YEAR + 1)
    since, offsets = np.array([change for year in years for change in _clock_changes(zone, year)]).T
    is_change = np.r_[True, np.diff(offsets) != 0]
    return OffsetTable(since[is_change], offsets[is_change])


def utc_offsets(zone: str | None, seconds: Ints) -> Ints:
    """How many seconds a zone's clock is ahead of UTC at each instant."""
    if zone is None or not seconds.size:
        return np.zeros_like(seconds)
    table = offset_table(zone, int(seconds.min()), int(seconds.max()))
    return table.offsets[np.searchsorted(table.since, seconds, side="right") - 1]


def from_local(zone: str, local: Ints) -> LocalPasses:
    """The first and the last instant at which the zone's clock shows each reading.

    They differ in the hour that a clock change repeats. For a reading that it skips, first is after last.
    """
    by_old_offset = local - utc_offsets(zone, local - _DAY)
    by_new_offset = local - utc_offsets(zone, local + _DAY)
    old_fits = by_old_offset + utc_offsets(zone, by_old_offset) == local
    new_fits = by_new_offset + utc_offsets(zone, by_new_offset) == local
    first = np.where(new_fits & ~old_fits, by_new_offset, by_old_offset)
    last = np.where(old_fits & ~new_fits, by_old_offset, by_new_offset)
    return LocalPasses(first, last)
