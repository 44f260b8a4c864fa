"""A table's columns as they were read, whatever its format."""

from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.recognise.header import Layout


class Coder(dict[str, int]):
    """Numbers the distinct texts of a column as they come."""

    def __init__(self) -> None:
        self._codes = array("i")

    def __missing__(self, text: str) -> int:
        self[text] = len(self)
        return self[text]

    def add(self, texts: Sequence[str]) -> None:
        self._codes.fromlist(list(map(self.__getitem__, texts)))

    def add_coded(self, texts: Sequence[str], codes: Ints) -> None:
        """Some of `texts` may stand in no row."""
        used, known = np.flatnonzero(np.bincount(codes)), np.zeros(len(texts), np.intc)
        known[used] = [self[texts[code]] for code in used.tolist()]
        self._codes.frombytes(known[codes].tobytes())

    def coded(self) -> Coded:
        return Coded(list(self), np.frombuffer(self._codes, np.intc))


@dataclass(frozen=True, eq=False)
class TableColumns:
    path: Path
    layout: Layout
    texts: dict[int, Coded]
    values: dict[int, Floats]
    lines: Ints | None  # None: rows count from 1
    percentages: Collection[str] = ()  # the columns that were written as such

    def joined(self, columns: list[int]) -> tuple[list[tuple[str, ...]], Ints]:
        """The distinct rows of some columns, and which of them each row has."""
        first, *others = (self.texts[column] for column in columns)
        distinct: list[tuple[str, ...]] = [(text,) for text in first.texts]
        codes = first.codes
        for other in others:
            pairs, codes = np.unique(codes.astype(np.int64) * len(other.texts) + other.codes, return_inverse=True)
            distinct = [
                (*distinct[a], other.texts[b]) for a, b in zip(*np.divmod(pairs, len(other.texts)), strict=True)
            ]
        return distinct, codes

    def line_of(self, codes: Ints, code: int) -> int:
        row = int((codes == code).argmax())
        return row + 1 if self.lines is None else int(self.lines[row])


def wanted_columns(layout: Layout, options: ReadOptions) -> list[int]:
    every = layout.wide or layout.counter is not None
    return [column for column in layout.values if every or options.wants(layout.header[column])]
