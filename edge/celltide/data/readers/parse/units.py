"""Units after numbers, as dashboards export them: `1.20 Mb/s`, `1.20 K`, `3 GiB`, `12 ms`."""

import re
from typing import NamedTuple

from celltide.data.times import DAY, HOUR, MINUTE, WEEK


class Unit(NamedTuple):
    base: str  # such as `b/s`; empty for a plain count
    factor: float  # of the base unit


class Quantity(NamedTuple):
    number: str
    unit: Unit


_DECIMAL_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_BINARY_PREFIXES = {"Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30, "Ti": 2.0**40, "Pi": 2.0**50}
_COUNT_WORDS = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9, "T": 1e12, "Tri": 1e12}
_SPELLINGS = {  # of the base units that take a prefix
    "b": "b bit bits",
    "B": "B byte bytes Byte Bytes",
    "b/s": "b/s bps bit/s bits/s bits/sec",
    "B/s": "B/s Bps Bs byte/s bytes/s bytes/sec",
    "p/s": "p/s pps",
    "W": "W",
    "Wh": "Wh",
}
# These follow a count, as in `1.20K req/s`.
_COUNTED_RATES = ("c/s", "ops/s", "req/s", "io/s", "rd/s", "wr/s", "c/m", "ops/m", "req/m")
_SECONDS = {"ns": 1e-9, "us": 1e-6, "\u00b5s": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "s": 1.0}
_LONGER_TIMES = {"min": MINUTE, "hour": HOUR, "day": DAY, "week": WEEK}  # each may take a plural
_LEVELS = ("W", "dB", "dBm", "Erl", "V", "°C")
_QUANTITY = re.compile(r"(?P<number>.*\d)(?P<space>\s*)(?P<unit>°?[^\W\d_][^\d]*)")


def _all_units() -> dict[str, Unit]:
    """Every unit by its spelling, with no spaces. Case matters: `b` is a bit and `B` a byte."""
    units = {name: Unit(name, 1.0) for name in _LEVELS}
    units |= {name: Unit("s", factor) for name, factor in _SECONDS.items()}
    for name, seconds in _LONGER_TIMES.items():
        units |= dict.fromkeys([name, f"{name}s"], Unit("s", seconds))
    for word, factor in _COUNT_WORDS.items():
        units[word] = Unit("", factor)
        units |= {word + rate: Unit(rate, factor) for rate in _COUNTED_RATES}
    for prefix, factor in (_DECIMAL_PREFIXES | _BINARY_PREFIXES).items():
        for base, spellings in _SPELLINGS.items():
            units |= {prefix + spelling: Unit(base, factor) for spelling in spellings.split()}
    return units | {"mW": Unit("W", 1e-3), "mb/s": Unit("b/s", 1e-3), "mp/s": Unit("p/s", 1e-3)}


_UNITS = _all_units()


def split_unit(text: str) -> Quantity | None:
    """The number and the unit of a field that ends in a known unit. The number is not checked."""
    match = _QUANTITY.fullmatch(text.strip())
    unit = _UNITS.get("".join(match["unit"].split())) if match else None
    return Quantity(match["number"], unit) if match and unit else None


def may_be_a_name(text: str) -> bool:
    """Whether a field is digits and one letter, as in `4G` or `12B`. That is likelier a name than a quantity."""
    return bool(re.fullmatch(r"\d+[A-Za-z]", text.strip()))


def is_level(base: str) -> bool:
    """Whether values in this base unit are averaged over time, and not summed."""
    return "/" in base or base in _LEVELS
