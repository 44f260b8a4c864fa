"""Durations in ISO 8601, as counter files state their step: PT900S, PT15M or P0Y0M0DT0H15M0.000S."""

import re
from fractions import Fraction

from celltide.data.times import DAY, HOUR, MINUTE, WEEK
from celltide.errors import quoted

MAX_SECONDS = 1000 * DAY
_NUMBER = r"\d{1,12}(?:[.,]\d{0,12})?"
_DURATION = re.compile(
    rf"P(?:(?P<years>{_NUMBER})Y)?(?:(?P<months>{_NUMBER})M)?(?:(?P<weeks>{_NUMBER})W)?(?:(?P<days>{_NUMBER})D)?"
    rf"(?:T(?:(?P<hours>{_NUMBER})H)?(?:(?P<minutes>{_NUMBER})M)?(?:(?P<seconds>{_NUMBER})S)?)?",
    re.ASCII | re.IGNORECASE,
)
_UNITS = {"weeks": WEEK, "days": DAY, "hours": HOUR, "minutes": MINUTE, "seconds": 1}


def iso_duration(text: str) -> int:
    """The seconds in a duration. Raises ValueError, with a message for the user, if it cannot be a step."""
    match = _DURATION.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{quoted(text)} is not a duration.")
    counts = {unit: Fraction(count.replace(",", ".")) for unit, count in match.groupdict("0").items()}
    if counts["years"] or counts["months"]:
        raise ValueError(f"{quoted(text)} counts months or years, whose length varies. 15 minutes are PT15M.")
    seconds = sum(counts[unit] * length for unit, length in _UNITS.items())
    if not 0 < seconds <= MAX_SECONDS or seconds % 1:
        raise ValueError(f"{quoted(text)} is not a duration of whole seconds, up to {MAX_SECONDS // DAY:,} days.")
    return int(seconds)
