"""Delimited text as rows of fields, whatever its encoding, line ends and separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from celltide.arrays import Ints
from celltide.errors import CelltideError, FileError, log, quoted
from celltide.readers.files import marked_encoding, open_bytes

Row = list[str]
Chunk = tuple[list[Row], Ints]  # rows, and the line on which each begins
T = TypeVar("T")

SEPARATORS = (",", ";", "\t", "|", " ")
SAMPLE_ROWS = 300
_CHUNK_FIELDS = 1500  # so few rows are alive at once that the garbage collector stays idle


def with_encoding(path: Path, encoding: str | None, read: Callable[[str], T]) -> T:
    """Calls `read` with the file's encoding. Text that is not UTF-8 is taken as Windows-1252, with a warning."""
    with open_bytes(path) as stream:
        encoding = marked_encoding(stream.read(256)) or encoding
    try:
        if encoding:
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
    declared = re.match(r'"?sep=(.)', lines[0]) if lines else None
    for separator in [declared[1]] if declared else SEPARATORS:
        try:
            yield separator, list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue


def chunks(path: Path, encoding: str, separator: str, skip: int) -> Iterator[Chunk]:
    """Every row after the first `skip`."""
    with open_bytes(path, lines=True) as raw:
        reader = csv.reader(io.TextIOWrapper(raw, encoding, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            width = max(map(len, itertools.islice(reader, skip)), default=3)
            size, before = max(_CHUNK_FIELDS // max(width, 3), 16), reader.line_num
            while rows := list(itertools.islice(reader, size)):
                lines = np.arange(before + 1, before + 1 + len(rows), dtype=np.int32)
                if reader.line_num - before > len(rows):
                    breaks = [len(re.findall(r"\r\n|\r|\n", "".join(row))) for row in rows]
                    lines[1:] += np.cumsum(breaks, dtype=np.int32)[:-1]
                yield rows, lines
                before = reader.line_num
        except csv.Error as error:
            raise FileError(path, f"{error}. Is a quote left open?", reader.line_num) from None


def checked(path: Path, encoding: str) -> str:
    """`encoding`, once the whole file has been decoded with it."""
    with open_bytes(path, lines=True) as raw:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        while stream.read(1 << 20):
            pass
    return encoding
