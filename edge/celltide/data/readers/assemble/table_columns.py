"""A table's columns as they were read, whatever its format."""

from array import array
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.recognise.header import Layout


class Coder(dict[str, int]):
    """Gathers a column of text. As a dict, it gives each distinct text the next number when that is first asked for."""

    def __init__(self) -> None:
        self._codes = array("i")  # one for each row

    def __missing__(self, text: str) -> int:
        self[text] = len(self)
        return self[text]

    def add(self, texts: Sequence[str]) -> None:
        """Appends a row for each text."""
        self._codes.fromlist(list(map(self.__getitem__, texts)))

    def add_coded(self, texts: Sequence[str], codes: Ints) -> None:
        """Appends the rows `texts[code]`. A text that stands in no row is left out."""
        used = np.flatnonzero(np.bincount(codes))
        recoded = np.zeros(len(texts), np.intc)
        recoded[used] = [self[texts[code]] for code in used.tolist()]
        self._codes.frombytes(recoded[codes].tobytes())

    def coded(self) -> Coded:
        """The column so far."""
        return Coded(list(self), np.frombuffer(self._codes, np.intc))


class JoinedColumns(NamedTuple):
    """Several columns of text. Row i of the table has `distinct[codes[i]]`."""

    distinct: list[tuple[str, ...]]
    codes: Ints


@dataclass(frozen=True, eq=False)
class TableColumns:
    """All the rows of the columns that are needed. `texts` and `values` go by a column's place in the header."""

    path: Path
    layout: Layout
    texts: dict[int, Coded]
    values: dict[int, Floats]
    lines: Ints | None  # None: rows count from 1
    percentages: Collection[str] = ()  # the headings of the columns that were written as such
    units: Mapping[str, set[str]] = field(default_factory=dict)  # by heading, as `NumberReader.units`

    def joined(self, columns: list[int]) -> JoinedColumns:
        """The distinct rows of some columns of text, and which of them each row has."""
        first, *others = (self.texts[column] for column in columns)
        distinct: list[tuple[str, ...]] = [(text,) for text in first.texts]
        codes = first.codes
        for other in others:
            pairs, codes = np.unique(codes.astype(np.int64) * len(other.texts) + other.codes, return_inverse=True)
            left_codes, right_codes = np.divmod(pairs, len(other.texts))
            distinct = [
                (*distinct[left], other.texts[right]) for left, right in zip(left_codes, right_codes, strict=True)
            ]
        return JoinedColumns(distinct, codes)

    def line_of(self, codes: Ints, code: int) -> int:
        """The line of the first row whose entry in `codes` is `code`."""
        row = int((codes == code).argmax())
        return row + 1 if self.lines is None else int(self.lines[row])


def wanted_columns(layout: Layout, options: ReadOptions) -> list[int]:
    """The columns of numbers to read. The flags pick among them only where a heading is the name of a KPI."""
    if layout.wide or layout.counter is not None:
        return list(layout.values)
    return [column for column in layout.values if options.wants(layout.header[column])]
