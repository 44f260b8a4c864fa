"""Reads numbers as tables write them. The decimal mark is settled for the whole file."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.parse.units import may_be_a_name, split_unit
from celltide.errors import FileError, quoted

_DASHES = ["-", "--", "\u2013", "\u2014"]
_WORDS_FOR_NOTHING = ["nil", "null", "none", "nan", "na", "n/a", "n.a.", "\\n", "/0", "undefined", "no data"]
_SPREADSHEET_ERRORS = ["#n/a", "#nv", "#div/0!", "#div/0", "#value!", "#num!", "#null!", "#ref!"]
GAPS = frozenset(["", *_DASHES, *_WORDS_FOR_NOTHING, *_SPREADSHEET_ERRORS])  # in lower case

_GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"  # spaces and apostrophes part thousands, whatever the decimal mark
_OTHER_MARK = {".": ",", ",": "."}
_ROWS_SEARCHED_FOR_PERCENT = 20


def _number_form(decimal_mark: str) -> re.Pattern[str]:
    """The pattern of a number that has this decimal mark, or no fraction."""
    other_mark = _OTHER_MARK[decimal_mark]
    in_thousands = rf"[1-9]\d{{0,2}}(?:[{other_mark}{_GROUP_MARKS}]\d{{3}})+"  # 1,234,567
    in_lakhs = rf"[1-9]\d?(?:[{other_mark}]\d\d)+[{other_mark}]\d{{3}}"  # 12,34,567
    with_whole_part = rf"(?:\d+|{in_thousands}|{in_lakhs})(?:[{decimal_mark}]\d*)?"
    fraction_alone = rf"[{decimal_mark}]\d+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_alone})(?:e[+-]?\d+)?", re.ASCII)


_FORMS = {mark: _number_form(mark) for mark in ".,"}
_SEPARATORS = {mark: re.compile(f"[{_GROUP_MARKS}{_OTHER_MARK[mark]}]") for mark in ".,"}  # of thousands
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)")
_PLAIN = re.compile(r"[-+0-9.eE ]*")


def _bare(text: str) -> str:
    """In lower case, with an ASCII minus, and with no percent sign or spreadsheet's leading apostrophe."""
    return text.strip().lower().replace("\u2212", "-").removeprefix("'").removesuffix("%").rstrip()


def is_gap(text: str) -> bool:
    """Whether a field says that nothing was measured."""
    return text.strip().lower() in GAPS


def is_plain_number(text: str) -> bool:
    """Whether a field is a number with no unit but `%`, with either decimal mark."""
    bare = _bare(text)
    return any(form.fullmatch(bare) for form in (*_FORMS.values(), _INFINITE))


def is_number(text: str) -> bool:
    """Whether a field is a number, with or without a unit."""
    if is_plain_number(text):
        return True
    quantity = split_unit(text)
    return quantity is not None and is_plain_number(quantity.number) and not may_be_a_name(text)


class OtherMark(Exception):
    """The decimal mark is a comma after all, so what was read so far must be read again."""


class _Field(NamedTuple):
    text: str
    line: int


class NumberReader:
    """Reads one file's numbers. It assumes a decimal point until a value such as 1,5 shows otherwise.

    A value such as 1,234 shows nothing, so call `finish` at the end to learn whether the mark was ever settled.
    `separator` is what parts the file's fields. `gaps` says whether the file may leave a number out.
    With `takes_units`, a number may have a unit, and the caller must look at `units` afterwards.
    """

    def __init__(
        self, path: Path, mark: str | None, separator: str, gaps: bool = True, takes_units: bool = False
    ) -> None:
        self._takes_units = takes_units
        self._path = path
        self._separator = separator
        self._advice = ". Mend it, or leave it empty" if gaps else ""
        self.mark = mark
        self.percentages: set[str] = set()  # the columns whose values carry the sign
        # By column, the base units of its values. The empty text stands for none. A zero needs no unit, and adds none.
        self.units: dict[str, set[str]] = defaultdict(set)
        self._first_unclear: _Field | None = None
        self._saw_whole_numbers = False

    def read(self, column: str, texts: Sequence[str], lines: Ints) -> Floats:
        """Some fields of the column of that name, as float64 with NaN for gaps. `1.2 kB` is 1200."""
        values = self._read_plain(texts)
        if values is not None:
            if "" not in self.units[column] and (np.abs(values) > 0).any():
                self.units[column].add("")
            return values
        fields = zip(texts, lines.tolist(), strict=True)
        values = np.array([self._read_field(column, text, line) for text, line in fields])
        if any(text.endswith("%") for text in texts[:_ROWS_SEARCHED_FOR_PERCENT]):
            self.percentages.add(column)
        return values

    def _read_plain(self, texts: Sequence[str]) -> Floats | None:
        """The fast way, for fields that `float` reads as they stand. None if some field needs a closer look."""
        joined = "".join(texts)
        if self.mark == "," and "." not in joined:
            joined = joined.replace(",", ".")
            texts = [text.replace(",", ".") for text in texts]
        elif self.mark != "." and "." in joined:
            return None
        if not _PLAIN.fullmatch(joined):
            return None
        if "." not in joined:
            self._saw_whole_numbers = True
        if "" in texts:
            texts = [text or "nan" for text in texts]
        try:
            return np.fromiter(map(float, texts), np.float64)
        except ValueError:
            return None

    def _read_field(self, column: str, text: str, line: int) -> float:
        if is_gap(text):
            return np.nan
        quantity = split_unit(text) if self._takes_units and text.rstrip()[-1].isalpha() else None
        if quantity is not None:
            self.units[column].add(quantity.unit.base)
            return quantity.unit.factor * self._read_number(column, _bare(quantity.number), text, line)
        value = self._read_number(column, _bare(text), text, line)
        if value:
            self.units[column].add("")
        return value

    def _read_number(self, column: str, bare: str, text: str, line: int) -> float:
        """Reads `bare`, which is the number in the field `text`."""
        if _INFINITE.fullmatch(bare):
            return -np.inf if bare[0] == "-" else np.inf
        fitting_marks = [mark for mark in self.mark or ".," if _FORMS[mark].fullmatch(bare)]
        if not fitting_marks:
            detail = f" with the decimal mark {self.mark!r}" if is_plain_number(bare) else self._advice
            raise FileError(self._path, f"{quoted(text)} in {quoted(column)} is not a number{detail}.", line)
        if self.mark is None:
            self._learn_mark(fitting_marks, _Field(text, line))
        digits = _SEPARATORS[fitting_marks[0]].sub("", bare)
        return float(digits.replace(",", "."))

    def _learn_mark(self, fitting_marks: list[str], field: _Field) -> None:
        """Notes what a field shows of the file's decimal mark, given the marks with which it is a number."""
        if fitting_marks == [","]:
            raise OtherMark
        if fitting_marks == ["."]:
            self.mark = "."
        elif "." in field.text or "," in field.text:
            self._first_unclear = self._first_unclear or field
        else:
            self._saw_whole_numbers = True

    def finish(self) -> None:
        """Refuses a file in which no value told a decimal mark from a thousands separator."""
        if self.mark or not self._first_unclear:
            return
        text, line = self._first_unclear
        # Where commas part the fields, a point is decimal, and a comma among whole numbers parts thousands.
        if self._separator == "," and ("," not in text or self._saw_whole_numbers):
            return
        problem = f"{quoted(text)} may hold a decimal mark or a thousands separator."
        raise FileError(self._path, f"{problem} Pass --decimal . or --decimal ,", line)
