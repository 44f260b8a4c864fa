"""Checks of arguments that a function's keywords and a command's flags have in common."""

import math
import numbers
import re
from typing import Any, NamedTuple

from celltide.errors import CelltideError


class Range(NamedTuple):
    """The numbers that an argument may take, both ends included. `kind` is int or float."""

    kind: type
    low: float
    high: float = math.inf

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high and value != math.inf

    def in_words(self) -> str:
        if self.high == math.inf:
            return f"at least {self.low:g}"
        return f"at least {self.low:g} and at most {self.high:,}"

    def checked(self, name: str, value: Any) -> Any:
        """`value` as a Python number. `name` is the keyword that an error speaks of."""
        is_whole = self.kind is int
        is_number = isinstance(value, numbers.Integral if is_whole else numbers.Real) and not isinstance(value, bool)
        if not is_number or not self.holds(value):
            noun = "whole number" if is_whole else "number"
            raise CelltideError(f"{name} must be a {noun} of {self.in_words()}, not {value!r}.")
        return self.kind(value)


COVERAGE = Range(float, 0.01, 0.99)
MAX_CELLS = Range(int, 1, 10**6)  # in one call to TensorRT
AT_LEAST = Range(int, 1)  # steps that make a cell congested

# The rule of `imbalance`
LOAD = Range(float, 0)
RATIO = Range(float, 1)
CHANCE = Range(float, 0.001, 1)
MARGIN = Range(float, 0, 0.99)
SHARE = Range(float, 0, 1)


def checked_hours(given: object) -> tuple[int, int] | None:
    """The first hour and the hour that ends the span, from "7-10" or (7, 10). None stays None."""
    if given is None:
        return None
    text = "-".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    match = re.fullmatch(r"(\d\d?)-(\d\d?)", text)
    if match:
        first = int(match[1])
        end = int(match[2])
        if first != end and max(first, end) <= 24:
            return first, end
    raise CelltideError(f"hours are written like 7-10, for 07:00 up to 10:00; not {given!r}.")


def quantile_levels(given: Any) -> list[float]:
    """The distinct levels of a list of numbers or of a single one, in the order given."""
    if given is None:
        return []
    levels = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(levels, list | tuple):
        levels = [levels]
    for level in levels:
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise CelltideError(f"--quantiles takes levels between 0 and 1, such as 0.95; not {level!r}.")
    return list(dict.fromkeys(map(float, levels)))
