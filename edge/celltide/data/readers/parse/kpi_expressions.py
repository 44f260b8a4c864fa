"""What --kpi and --gap-when say: a column, a sum of columns, a ratio of sums, a threshold."""

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from celltide.arrays import Bools, Floats
from celltide.errors import CelltideError, nearest, quoted

_NUMBER = r"\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_COMPARISONS = {
    ">": np.greater,
    ">=": np.greater_equal,
    "<": np.less,
    "<=": np.less_equal,
    "=": np.equal,
    "==": np.equal,
}
_UNIT = r"(?<=[\w ])\(\w+/\w+\)"  # as in DL (Mbit/s), whose slash divides nothing


def key(name: str) -> str:
    """Names match whatever their case, their spacing and the way that their accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _terms(text: str) -> tuple[str, ...]:
    text = text.strip()
    inner = text[1:-1] if text.startswith("(") and text.endswith(")") else text
    return tuple(term.strip() for term in inner.split("+"))


@dataclass(frozen=True)
class Expression:
    """`[name=][factor*]a+b` or `[name=][factor*](a+b)/(c+d)`."""

    text: str
    name: str
    above: tuple[str, ...]
    below: tuple[str, ...] = ()
    factor: float = 1.0
    unclear: bool = False  # a+b/c: a ratio of sums needs its brackets

    @classmethod
    def parse(cls, text: str) -> "Expression":
        match = re.fullmatch(rf"(?:([^=]+)=)?\s*(?:({_NUMBER})\s*\*)?((?:{_UNIT}|[^/])+)(?:/(.+))?", text.strip())
        if not match:
            return cls(text, text, (text,))
        name, factor, above, below = match.groups()
        unclear = bool(below) and any("+" in side and not side.strip().startswith("(") for side in (above, below))
        terms = _terms(above), _terms(below) if below else ()
        return cls(text, (name or text).strip(), *terms, float(factor or 1), unclear)

    @property
    def names(self) -> set[str]:
        return {self.text, self.name, *self.above, *self.below}

    def resolve(self, present: Collection[str], known: Collection[str]) -> "Expression":
        """The reading that the data allows. A column with the very name wins, as in a converted file."""
        terms = (*self.above, *self.below)
        if key(self.text) in present:
            return Expression(self.text, self.name if self.name in known else self.text, (self.text,))
        if all(key(term) in present for term in terms):
            if self.unclear:
                raise CelltideError(f"--kpi {quoted(self.text)} is unclear. Write a ratio of sums as (a+b)/(c+d).")
            return self
        if key(self.name) in present:
            return Expression(self.text, self.name, (self.name,))
        missing = next(term for term in terms if key(term) not in present)
        if missing in known:
            raise CelltideError(f"no cell reports a number for {quoted(missing)}.")
        raise CelltideError(
            f"the data has no KPI or counter {quoted(missing)}. {nearest(missing, known)} Name one with --kpi."
        )

    def evaluate(self, column: Callable[[str], Floats]) -> Floats:
        if len(self.above) == 1 and not self.below and self.factor == 1:
            return column(key(self.above[0]))

        def total(terms: tuple[str, ...]) -> Floats:
            return np.sum([column(key(term)) for term in terms], axis=0, dtype=np.float64)

        result = self.factor * total(self.above)
        if self.below:
            divisor = total(self.below)
            result /= np.where(divisor == 0, np.nan, divisor)
        return result.astype(np.float32)


@dataclass(frozen=True)
class Threshold:
    """`counter` (above zero), or a comparison such as `counter<100`."""

    name: str
    limit: float = 0.0
    sign: str = ">"

    @classmethod
    def parse(cls, text: str) -> "Threshold":
        match = re.fullmatch(rf"(.*?[^<>=!])\s*([<>=]=?)\s*(-?{_NUMBER})", text.strip())
        return cls(match[1].strip(), float(match[3]), match[2]) if match else cls(text.strip())

    def met(self, values: Floats) -> Bools:
        return _COMPARISONS[self.sign](values, values.dtype.type(self.limit))
