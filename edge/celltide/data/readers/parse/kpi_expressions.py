"""Parses what --kpi and --gap-when say: a column, a sum of columns, a ratio of sums, a threshold."""

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from celltide.arrays import Bools, Floats
from celltide.errors import CelltideError, nearest, quoted

_NUMBER = r"\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_UNIT = r"(?<=[\w ])\(\w+/\w+\)"  # as in DL (Mbit/s), whose slash divides nothing
_EXPRESSION = re.compile(
    r"(?:(?P<name>[^=]+)=)?\s*"
    rf"(?:(?P<factor>{_NUMBER})\s*\*)?"
    rf"(?P<above>(?:{_UNIT}|[^/])+)"
    r"(?:/(?P<below>.+))?"
)
_THRESHOLD = re.compile(rf"(?P<name>.*?[^<>=!])\s*(?P<sign>[<>=]=?)\s*(?P<limit>-?{_NUMBER})")
_COMPARISONS = {
    ">": np.greater,
    ">=": np.greater_equal,
    "<": np.less,
    "<=": np.less_equal,
    "=": np.equal,
    "==": np.equal,
}


def key(name: str) -> str:
    """The form in which names are compared. It ignores case, spacing and the way that accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _terms(text: str) -> tuple[str, ...]:
    """The names in `a+b` or `(a+b)`."""
    text = text.strip()
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    return tuple(term.strip() for term in text.split("+"))


def _is_sum_without_brackets(text: str) -> bool:
    return "+" in text and not text.strip().startswith("(")


def _sum_of(terms: tuple[str, ...], column: Callable[[str], Floats]) -> Floats:
    return np.sum([column(key(term)) for term in terms], axis=0, dtype=np.float64)


@dataclass(frozen=True)
class Expression:
    """A KPI, written as `[name=][factor*]a+b` or `[name=][factor*](a+b)/(c+d)`."""

    text: str  # as the user wrote it
    name: str
    above: tuple[str, ...]  # the columns whose sum is the numerator
    below: tuple[str, ...] = ()  # those of the denominator, if there is one
    factor: float = 1.0
    unclear: bool = False  # a+b/c: a ratio of sums needs its brackets

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Text that fits neither form is taken as the name of one column."""
        match = _EXPRESSION.fullmatch(text.strip())
        if not match:
            return cls(text, text, (text,))
        name = (match["name"] or text).strip()
        factor = float(match["factor"] or 1)
        if not match["below"]:
            return cls(text, name, _terms(match["above"]), factor=factor)
        unclear = _is_sum_without_brackets(match["above"]) or _is_sum_without_brackets(match["below"])
        return cls(text, name, _terms(match["above"]), _terms(match["below"]), factor, unclear)

    @property
    def terms(self) -> tuple[str, ...]:
        """The columns that the KPI is computed from."""
        return (*self.above, *self.below)

    @property
    def names(self) -> set[str]:
        """Every name that a column may have, if it serves this KPI."""
        return {self.text, self.name, *self.terms}

    def resolve(self, present: Collection[str], known: Collection[str]) -> "Expression":
        """The expression as the data can supply it.

        `present` has the keys of the columns that hold numbers, and `known` the names of all columns. A column that is
        named as the whole expression wins, as in a converted file. Next come the terms, and last the KPI's name.
        """
        if key(self.text) in present:
            name = self.name if self.name in known else self.text
            return Expression(self.text, name, (self.text,))
        missing = [term for term in self.terms if key(term) not in present]
        if not missing:
            if self.unclear:
                raise CelltideError(f"--kpi {quoted(self.text)} is unclear. Write a ratio of sums as (a+b)/(c+d).")
            return self
        if key(self.name) in present:
            return Expression(self.text, self.name, (self.name,))
        if missing[0] in known:
            raise CelltideError(f"no cell reports a number for {quoted(missing[0])}.")
        problem = f"the data has no KPI or counter {quoted(missing[0])}."
        raise CelltideError(f"{problem} {nearest(missing[0], known)} Name one with --kpi.")

    def evaluate(self, column: Callable[[str], Floats]) -> Floats:
        """The KPI's values, from a function that gives a column by its key. A zero divisor gives a gap."""
        if len(self.terms) == 1 and self.factor == 1:
            return column(key(self.above[0]))
        result = self.factor * _sum_of(self.above, column)
        if self.below:
            divisor = _sum_of(self.below, column)
            result /= np.where(divisor == 0, np.nan, divisor)
        return result.astype(np.float32)


@dataclass(frozen=True)
class Threshold:
    """A test of --gap-when: `counter`, which means above zero, or a comparison such as `counter<100`."""

    name: str
    limit: float = 0.0
    sign: str = ">"

    @classmethod
    def parse(cls, text: str) -> "Threshold":
        match = _THRESHOLD.fullmatch(text.strip())
        if not match:
            return cls(text.strip())
        return cls(match["name"].strip(), float(match["limit"]), match["sign"])

    def met(self, values: Floats) -> Bools:
        """Which values pass the test. The limit is rounded as they were, so that `=` can hold."""
        return _COMPARISONS[self.sign](values, values.dtype.type(self.limit))
