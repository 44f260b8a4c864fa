"""What the abbreviation of a time zone means, as in `10:00 CET`. Abbreviations are in lower case here."""

from datetime import datetime, timedelta

from celltide.data.times import HOUR, find_zone

# CST and IST are missing on purpose: each is in wide use for several zones.
_NAMES_BY_HOURS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "mdt",
    -5: "est cdt",
    -4: "edt",
    -3: "brt",
    0: "z utc gmt wet",
    1: "cet west bst wat",
    2: "cest eet sast cat",
    3: "eest msk eat",
    5: "pkt",
    7: "wib ict",
    8: "hkt sgt awst wita",
    9: "jst kst",
    10: "aest",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
USUAL_OFFSETS = {name: hours * HOUR for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}


def offset_in_zone(abbreviation: str, local_seconds: int, zone: str) -> int | None:
    """The offset from UTC that the abbreviation has in `zone` at a local time. None if the zone does not use it then.

    A zone that is only an offset, or has no letters in the zone database, fits any abbreviation with no usual meaning.
    """
    local = datetime(1970, 1, 1, tzinfo=find_zone(zone)) + timedelta(seconds=local_seconds)
    for moment in (local, local.replace(fold=1)):  # the two passes of an hour that the clock repeats
        name = (moment.tzname() or "").lower()
        if name == abbreviation or (not name.isalpha() and abbreviation not in USUAL_OFFSETS):
            return int((moment.utcoffset() or timedelta()).total_seconds())
    return None
