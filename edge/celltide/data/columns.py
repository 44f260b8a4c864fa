"""Results as columns, which become CSV, a frame or the service's JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from celltide.arrays import Array, Bools, Ints
from celltide.data.times import format_times


@dataclass(frozen=True, eq=False)
class Coded:
    """A column of text, as its distinct texts and which of them each row has."""

    texts: Sequence[str]
    codes: Ints

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | Array) -> "Coded":
        return Coded(self.texts, self.codes[rows])

    def tolist(self) -> list[str]:
        return [self.texts[code] for code in self.codes.tolist()]

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Coded":
        """Codes each row's text. Texts are numbered in the order in which they first appear."""
        code_of: dict[str, int] = {}
        codes = np.array([code_of.setdefault(text, len(code_of)) for text in texts], np.int32)
        return cls(list(code_of), codes)


# An array holds numbers, with NaN where one is missing, or datetime64 in UTC, with NaT.
Column = Coded | Array
Columns = dict[str, Column]


def as_times(seconds: Array, known: Bools | bool = True) -> Array:
    """A column of times from UTC seconds. It is empty where `known` is false."""
    return np.where(known, np.asarray(seconds).astype("datetime64[s]"), np.datetime64("NaT", "s"))


def flattened(shape: tuple[int, ...], **columns: Column) -> Columns:
    """Broadcasts each column to `shape`, and gives one row for each element."""

    def flat(column: Column) -> Column:
        if isinstance(column, Coded):
            return Coded(column.texts, np.broadcast_to(column.codes, shape).ravel())
        return np.broadcast_to(column, shape).ravel()

    return {name: flat(column) for name, column in columns.items()}


def along(texts: Sequence[str], axis: int, axes: int) -> Coded:
    """The labels of one axis among `axes`, shaped so that `flattened` can broadcast them."""
    shape = [1] * axes
    shape[axis] = len(texts)
    return Coded(texts, np.arange(len(texts), dtype=np.int32).reshape(shape))


def in_parts(columns: Columns, rows: int) -> Iterator[Columns]:
    """Cuts columns into parts of at most `rows` rows."""
    row_count = len(next(iter(columns.values())))
    for start in range(0, row_count, rows):
        yield {name: column[start : start + rows] for name, column in columns.items()}


def joined(parts: Sequence[Columns]) -> Columns:
    """The rows of parts that have the same columns, one part after another."""
    whole: Columns = {}
    for name, first_column in parts[0].items():
        if isinstance(first_column, Coded):
            whole[name] = Coded.of([text for part in parts for text in part[name].tolist()])
        else:
            whole[name] = np.concatenate([np.asarray(part[name]) for part in parts])
    return whole


def time_texts(times: Array) -> Coded:
    """A column of times as ISO text. A missing time is empty."""
    distinct, codes = np.unique(times.astype("datetime64[s]").view(np.int64), return_inverse=True)
    return Coded(["" if text == "NaTZ" else text for text in format_times(distinct)], codes)
