"""A table as rows of text, whatever file holds it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers.file_contents import Row

SAMPLE_ROWS = 300  # the first rows, from which the header and the columns' roles are recognised
MAX_COLUMNS = 200_000
_CHUNK_ROWS = 500

NumberedRow = tuple[int, Row]  # the line on which a row begins, and the row


class Chunk(NamedTuple):
    """Some rows, held as rows or else as columns, and the line on which each begins."""

    lines: Ints
    rows: list[Row] | None = None
    columns: list[list[str]] | None = None

    def as_rows(self) -> list[Row]:
        return self.rows or [list(row) for row in zip(*self.columns or (), strict=True)]

    def as_columns(self, width: int) -> Sequence[Sequence[str]] | None:
        """The columns, or None unless every row has `width` fields."""
        if self.rows is None:
            return self.columns if self.columns and len(self.columns) == width else None
        if set(map(len, self.rows)) != {width}:
            return None
        return list(zip(*self.rows, strict=True))


@dataclass(frozen=True)
class TextTable:
    rows: list[Row]  # the first ones
    chunks: Callable[[int], Iterable[Chunk]]  # takes how many rows to skip, and reads all the others
    about: dict[str, object]  # the format, and its encoding, separator or sheet


def in_chunks(rows: Iterable[NumberedRow]) -> Iterator[Chunk]:
    """Collects numbered rows into chunks."""
    remaining = iter(rows)
    while some := list(itertools.islice(remaining, _CHUNK_ROWS)):
        yield Chunk(np.array([line for line, _ in some]), [row for _, row in some])


def table_of_rows(
    read_rows: Callable[[], Iterable[NumberedRow]], about: dict[str, object], sample_rows: int = SAMPLE_ROWS
) -> TextTable:
    """A table whose rows `read_rows` gives, from the first, each time that it is called."""

    def chunks(skip: int) -> Iterator[Chunk]:
        return in_chunks(itertools.islice(read_rows(), skip, None))

    sample = [row for _, row in itertools.islice(read_rows(), sample_rows)]
    return TextTable(sample, chunks, about)
