"""Numbers as tables write them. The decimal mark is settled for the whole file."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.errors import FileError, quoted

GAPS = frozenset(
    ["", "-", "--", "\u2013", "\u2014", "nil", "null", "none", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "\\n", "/0"]
) | {"#div/0!", "#div/0", "#value!", "#num!", "#null!", "#ref!"}

_SPACES = " \u00a0\u202f\u2009'\u2019"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)")
_PLAIN = re.compile(r"[-+0-9.eE ]*")


def _bare(text: str) -> str:
    return text.strip().lower().replace("\u2212", "-").removeprefix("'").removesuffix("%").rstrip()


def is_gap(text: str) -> bool:
    return text.strip().lower() in GAPS


def is_number(text: str) -> bool:
    return any(form.fullmatch(_bare(text)) for form in (*_FORMS.values(), _INFINITE))


class OtherMark(Exception):
    """The decimal mark is a comma after all, so what was read so far must be read again."""


class NumberReader:
    """Reads with a decimal point until a value such as 1,5 shows otherwise. 1,234 alone shows nothing."""

    def __init__(self, path: Path, mark: str | None, separator: str, gaps: bool = True) -> None:
        self._path, self._separator = path, separator
        self._advice = ". Mend it, or leave it empty" if gaps else ""
        self.mark = mark
        self.percentages: set[str] = set()  # the columns whose values carry the sign
        self._unclear: tuple[str, int] | None = None
        self._whole_numbers = False

    def read(self, column: str, texts: Sequence[str], lines: Ints) -> Floats:
        values = self._plain(texts)
        if values is None:
            values = np.array([self._one(column, *field) for field in zip(texts, lines.tolist(), strict=True)])
            if any(text.endswith("%") for text in texts[:20]):
                self.percentages.add(column)
        return values

    def _plain(self, texts: Sequence[str]) -> Floats | None:
        joined = "".join(texts)
        if self.mark == "," and "." not in joined:
            joined, texts = joined.replace(",", "."), [text.replace(",", ".") for text in texts]
        elif self.mark != "." and "." in joined:
            return None
        if not _PLAIN.fullmatch(joined):
            return None
        self._whole_numbers |= "." not in joined
        try:
            return np.fromiter(map(float, [text or "nan" for text in texts] if "" in texts else texts), np.float64)
        except ValueError:
            return None

    def _one(self, column: str, text: str, line: int) -> float:
        if is_gap(text):
            return np.nan
        if _INFINITE.fullmatch(bare := _bare(text)):
            return -np.inf if bare[0] == "-" else np.inf
        marks = [mark for mark in self.mark or ".," if _FORMS[mark].fullmatch(bare)]
        if not marks:
            mixed = f" with the decimal mark {self.mark!r}" if is_number(text) else self._advice
            raise FileError(self._path, f"{quoted(text)} in {quoted(column)} is not a number{mixed}.", line)
        if self.mark is None:
            if marks == [","]:
                raise OtherMark
            if marks == ["."]:
                self.mark = "."
            elif "." in bare or "," in bare:
                self._unclear = self._unclear or (text, line)
            else:
                self._whole_numbers = True
        kept = re.sub(f"[{_SPACES}{',' if marks[0] == '.' else '.'}]", "", bare)
        return float(kept.replace(",", "."))

    def finish(self) -> None:
        """Refuses a file in which no value told a decimal mark from a thousands separator."""
        if self.mark or not self._unclear:
            return
        text, line = self._unclear
        # Where commas part the fields, a point is decimal, and a comma among whole numbers parts thousands.
        if self._separator != "," or ("," in text and not self._whole_numbers):
            problem = (
                f"{quoted(text)} may hold a decimal mark or a thousands separator. Pass --decimal . or --decimal ,"
            )
            raise FileError(self._path, problem, line)
