"""Delimited text as rows of fields, whatever its encoding, line ends and separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers.file_contents import Row
from celltide.data.readers.files import marked_encoding, open_bytes
from celltide.errors import CelltideError, FileError, log, quoted

T = TypeVar("T")

SEPARATORS = (",", ";", "\t", "|", " ")
SAMPLE_ROWS = 300
MAX_COLUMNS = 200_000
_BLOCK = 1 << 17  # characters
_CHUNK_FIELDS = 1500  # so few rows are alive at once that the garbage collector stays idle


def with_encoding(path: Path, encoding: str | None, read: Callable[[str], T]) -> T:
    """Calls `read` with the file's encoding. Text that is not UTF-8 is taken as Windows-1252, with a warning."""
    with open_bytes(path) as stream:
        encoding = marked_encoding(stream.read(256)) or encoding
    try:
        if encoding:
            "".encode(encoding)
            codecs.lookup(encoding)
    except LookupError:
        raise CelltideError(f"the encoding {quoted(encoding or '')} is unknown.") from None
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            result = read(attempt)
        except UnicodeError:
            continue
        if attempt == "cp1252" and not encoding:
            log.warning("%s is not UTF-8, and was read as Windows-1252. If names look wrong, pass --encoding.", path)
        return result
    raise FileError(path, f"the text is not valid {encoding or 'UTF-8'}. Name its encoding with --encoding.")


def samples(path: Path, encoding: str) -> Iterator[tuple[str, list[Row]]]:
    """The first rows as each possible separator splits them."""
    with open_bytes(path, lines=True) as raw:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        lines, size = list[str](), 0
        while len(lines) < SAMPLE_ROWS and (size < 1 << 20 or len(lines) < 12) and (line := stream.readline()):
            lines.append(line)
            size += len(line)
            if len(line) > MAX_COLUMNS and max(map(line.count, SEPARATORS[:-1])) >= MAX_COLUMNS:
                raise FileError(
                    path, f"this row has over {MAX_COLUMNS:,} columns. Save a row for each time and cell.", len(lines)
                )
    declared = re.match(r'"?sep=(.)', lines[0]) if lines else None
    for separator in [declared[1]] if declared else SEPARATORS:
        try:
            yield separator, list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue


class Chunk(NamedTuple):
    """Some rows, as rows or else as columns, and the line on which each begins."""

    lines: Ints
    rows: list[Row] | None = None
    columns: list[list[str]] | None = None

    def as_rows(self) -> list[Row]:
        return self.rows or [list(row) for row in zip(*self.columns or (), strict=True)]

    def as_columns(self, width: int) -> Sequence[Sequence[str]] | None:
        """None unless every row has `width` fields."""
        if self.rows is None:
            return self.columns if self.columns and len(self.columns) == width else None
        return list(zip(*self.rows, strict=True)) if set(map(len, self.rows)) == {width} else None


def _parsed(path: Path, lines: Iterable[str], separator: str, before: int, size: int) -> Iterator[Chunk]:
    """`size` rows at a time, from the lines that follow line `before`."""
    reader, done = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        while rows := list(itertools.islice(reader, size)):
            starts = np.arange(before + done + 1, before + done + 1 + len(rows), dtype=np.int32)
            if reader.line_num - done > len(rows):
                breaks = [len(re.findall(r"\r\n|\r|\n", "".join(row))) for row in rows]
                starts[1:] += np.cumsum(breaks, dtype=np.int32)[:-1]
            yield Chunk(starts, rows)
            done = reader.line_num
    except csv.Error as error:
        raise FileError(path, f"{error}. Is a quote left open?", before + reader.line_num) from None


def _split(block: str, separator: str, width: int) -> list[list[str]] | None:
    """The columns of whole lines that hold no quote, if each has `width` fields. It makes no object for a row."""
    block = block.replace("\r\n", "\n") if "\r" in block else block
    fields, count = block.replace("\n", f"{separator}\n{separator}").split(separator), block.count("\n")
    if "\r" in block or fields.pop() or len(fields) != count * (width + 1):
        return None
    regular = fields[width :: width + 1].count("\n") == count
    return [fields[column :: width + 1] for column in range(width)] if regular else None


def chunks(path: Path, encoding: str, separator: str, skip: int) -> Iterator[Chunk]:
    """Every row after the first `skip`."""
    with open_bytes(path, lines=True) as raw:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        head = csv.reader(stream, delimiter=separator, skipinitialspace=True)  # it has been through `samples`
        width = len([[], *itertools.islice(head, skip)][-1])
        size, before = max(_CHUNK_FIELDS // max(width, 3), 16), head.line_num
        while block := stream.read(max(_BLOCK, 512 * width)) + stream.readline():
            if '"' in block or separator == " ":  # a quoted field may span blocks
                yield from _parsed(path, itertools.chain(io.StringIO(block, ""), stream), separator, before, size)
            elif columns := _split(block, separator, width):
                yield Chunk(np.arange(before + 1, before + 1 + len(columns[0]), dtype=np.int32), None, columns)
                before += len(columns[0])
            else:
                lines = io.StringIO(block, "").readlines()
                yield from _parsed(path, lines, separator, before, size)
                before += len(lines)


def checked(path: Path, encoding: str) -> str:
    """`encoding`, once the whole file has been decoded with it."""
    with open_bytes(path, lines=True) as raw:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        while stream.read(1 << 20):
            pass
    return encoding
