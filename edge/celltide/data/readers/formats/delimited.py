"""Delimited text as rows of fields, whatever its line ends and its separator."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers.file_bytes import open_bytes
from celltide.data.readers.file_contents import Row
from celltide.data.readers.formats.text_table import MAX_COLUMNS, SAMPLE_ROWS, Chunk, TextTable
from celltide.errors import FileError

SEPARATORS = (",", ";", "\t", "|", " ")
_SAMPLE_CHARACTERS = 1 << 20  # a sample of long lines ends here, once it has _MIN_SAMPLE_LINES
_MIN_SAMPLE_LINES = 12
_BLOCK_CHARACTERS = 1 << 17
_BLOCK_CHARACTERS_PER_COLUMN = 512  # so that a block of a wide table holds many rows
_CHUNK_FIELDS = 1500  # so few rows are alive at once that the garbage collector stays idle
_MIN_CHUNK_ROWS = 16


def _has_too_many_columns(line: str) -> bool:
    if len(line) <= MAX_COLUMNS:
        return False
    return any(line.count(separator) >= MAX_COLUMNS for separator in SEPARATORS if separator != " ")


def _first_lines(path: Path, encoding: str) -> list[str]:
    lines: list[str] = []
    characters = 0
    with open_bytes(path, lines=True) as raw:
        for line in io.TextIOWrapper(raw, encoding, newline=""):
            lines.append(line)
            characters += len(line)
            if _has_too_many_columns(line):
                problem = f"this row has over {MAX_COLUMNS:,} columns. Save a row for each time and cell."
                raise FileError(path, problem, len(lines))
            if len(lines) == SAMPLE_ROWS or (characters >= _SAMPLE_CHARACTERS and len(lines) >= _MIN_SAMPLE_LINES):
                break
    return lines


def samples(path: Path, encoding: str) -> Iterator[tuple[str, list[Row]]]:
    """Each possible separator, and the first rows as it splits them."""
    lines = _first_lines(path, encoding)
    declared = re.match(r'"?sep=(.)', lines[0]) if lines else None  # a first line that Excel obeys
    separators = [declared[1]] if declared else SEPARATORS
    for separator in separators:
        try:
            yield separator, list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue


def _line_numbers(lines_before: int, count: int) -> Ints:
    return np.arange(lines_before + 1, lines_before + 1 + count, dtype=np.int32)


def _parsed_chunks(
    path: Path, lines: Iterable[str], separator: str, lines_before: int, chunk_rows: int
) -> Iterator[Chunk]:
    """Parses the lines that follow line `lines_before` with the csv module, which knows quotes."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    lines_done = 0
    try:
        while rows := list(itertools.islice(reader, chunk_rows)):
            first_lines = _line_numbers(lines_before + lines_done, len(rows))
            if reader.line_num - lines_done > len(rows):  # some quoted field spans lines
                line_ends = [len(re.findall(r"\r\n|\r|\n", "".join(row))) for row in rows]
                first_lines[1:] += np.cumsum(line_ends, dtype=np.int32)[:-1]
            yield Chunk(first_lines, rows)
            lines_done = reader.line_num
    except csv.Error as error:
        raise FileError(path, f"{error}. Is a quote left open?", lines_before + reader.line_num) from None


def _split_into_columns(block: str, separator: str, width: int) -> list[list[str]] | None:
    """The columns of whole lines that hold no quote, or None unless each line has `width` fields.

    It is fast because it makes no object for a row: one split gives all the fields, with each line end as a field.
    """
    if "\r" in block:
        block = block.replace("\r\n", "\n")
    if "\r" in block:
        return None
    line_count = block.count("\n")
    stride = width + 1
    fields = block.replace("\n", f"{separator}\n{separator}").split(separator)
    after_last_line_end = fields.pop()
    if after_last_line_end or len(fields) != line_count * stride:
        return None
    if fields[width::stride].count("\n") != line_count:
        return None
    return [fields[column::stride] for column in range(width)]


def chunks(path: Path, encoding: str, separator: str, skip: int) -> Iterator[Chunk]:
    """Every row after the first `skip`."""
    with open_bytes(path, lines=True) as raw:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        # These rows raise no error here, as `samples` has parsed them before.
        head_reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
        skipped_rows = list(itertools.islice(head_reader, skip))
        width = len(skipped_rows[-1]) if skipped_rows else 0
        lines_before = head_reader.line_num
        chunk_rows = max(_CHUNK_FIELDS // max(width, 3), _MIN_CHUNK_ROWS)
        block_size = max(_BLOCK_CHARACTERS, _BLOCK_CHARACTERS_PER_COLUMN * width)

        while block := stream.read(block_size) + stream.readline():
            if '"' in block or separator == " ":
                # A quoted field may span blocks, so the csv module reads all the rest.
                rest = itertools.chain(io.StringIO(block, ""), stream)
                yield from _parsed_chunks(path, rest, separator, lines_before, chunk_rows)
                return
            columns = _split_into_columns(block, separator, width)
            if columns:
                yield Chunk(_line_numbers(lines_before, len(columns[0])), columns=columns)
                lines_before += len(columns[0])
            else:
                lines = io.StringIO(block, "").readlines()
                yield from _parsed_chunks(path, lines, separator, lines_before, chunk_rows)
                lines_before += len(lines)


def delimited(path: Path, encoding: str) -> list[TextTable]:
    """A file's table as each possible separator splits it."""
    tables: list[TextTable] = []
    for separator, rows in samples(path, encoding):
        if any(rows == table.rows for table in tables):  # as for all separators that the rows lack; the first would win
            continue
        about: dict[str, object] = {"format": "text", "encoding": encoding, "separator": separator}
        tables.append(TextTable(rows, functools.partial(chunks, path, encoding, separator), about))
    return tables
