"""Reads the rows of a text table into columns, once its layout is known."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide import _native
from celltide.arrays import Ints
from celltide.data.columns import Coded
from celltide.data.readers.assemble.table_columns import Coder, TableColumns, wanted_columns
from celltide.data.readers.assemble.table_readings import table_contents
from celltide.data.readers.file_bytes import open_bytes
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.formats.text_table import Chunk, TextTable
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.numbers import NumberReader, OtherMark, is_gap, is_number
from celltide.data.readers.recognise.data_rows import Sieve, looks_dated
from celltide.data.readers.recognise.header import Layout
from celltide.errors import FileError, log

MAX_ROWS = 200_000_000
_BLOCK_BYTES = 1 << 20


def are_remarks(texts: Sequence[str]) -> bool:
    """Whether some fields hold words, and no number."""
    return not any(map(is_number, texts)) and not all(map(is_gap, texts))


class _ColumnCollector:
    """The general reader, which takes any table a chunk at a time."""

    def __init__(self, path: Path, layout: Layout, numbers: NumberReader, options: ReadOptions, labels: bool) -> None:
        self._path = path
        self._layout = layout
        self._numbers = numbers
        self._sieve = Sieve(path, layout)
        needs_float64 = layout.summed or options.kind == "cumulative"
        self._type_code = "d" if needs_float64 else "f"
        self._coders = {column: Coder() for column in layout.texts(labels)}
        self._values = {column: array(self._type_code) for column in wanted_columns(layout, options)}
        self._lines = array("i")

    def _has_only_stamps(self, fields: Sequence[Sequence[str]]) -> bool:
        stamp_column = self._layout.time[0]
        new_texts = set(fields[stamp_column]).difference(self._coders[stamp_column])
        return all(map(looks_dated, new_texts))

    def _data_in(self, chunk: Chunk) -> tuple[Sequence[Sequence[str]], Ints]:
        """A chunk's fields by column and its lines, without the rows that are not data."""
        fields = chunk.as_columns(len(self._layout.header))
        if fields and self._has_only_stamps(fields):
            self._sieve.note_data()
            return fields, chunk.lines
        rows, lines = self._sieve.clean(chunk.as_rows(), chunk.lines)
        return list(zip(*rows, strict=True)), lines

    def _drop_remarks(self, fields: Sequence[Sequence[str]]) -> None:
        """A column that was empty in the first rows was taken for a KPI. Words before any number show otherwise."""
        if len(self._layout.values) <= 1:
            return
        for column in self._layout.unseen:
            if column in self._values and are_remarks(fields[column]) and np.isnan(self._values[column]).all():
                del self._values[column]
                self._layout.values.remove(column)

    def add(self, chunk: Chunk) -> None:
        fields, lines = self._data_in(chunk)
        if not fields:
            return
        for column, coder in self._coders.items():
            coder.add(fields[column])
        self._drop_remarks(fields)
        with np.errstate(over="ignore"):
            for column, stored in self._values.items():
                values = self._numbers.read(self._layout.header[column], fields[column], lines)
                stored.frombytes(values.astype(self._type_code).tobytes())
        self._lines.frombytes(lines.astype(np.intc).tobytes())
        if len(self._lines) > MAX_ROWS:
            raise FileError(self._path, f"there are over {MAX_ROWS:,} rows. Split the file.")

    def finish(self) -> TableColumns:
        self._numbers.finish()
        if self._sieve.stray:
            line, row = self._sieve.stray
            if any(map(is_number, row)):
                log.warning("%s:%d: left out the last rows, which have no time.", self._path, line)
        texts = {column: coder.coded() for column, coder in self._coders.items()}
        values = {column: np.frombuffer(stored, self._type_code) for column, stored in self._values.items()}
        lines = np.frombuffer(self._lines, np.intc)
        return TableColumns(
            self._path, self._layout, texts, values, lines, self._numbers.percentages, self._numbers.units
        )


def _read_in_python(
    path: Path, layout: Layout, chunks: Iterable[Chunk], numbers: NumberReader, options: ReadOptions, labels: bool
) -> TableColumns:
    collector = _ColumnCollector(path, layout, numbers, options, labels)
    for chunk in chunks:
        collector.add(chunk)
    return collector.finish()


def _blocks_after_header(path: Path) -> Iterator[bytes]:
    """Blocks of whole lines, each with its line end."""
    with open_bytes(path, lines=True) as stream:
        stream.readline()
        while block := stream.read(_BLOCK_BYTES) + stream.readline():
            yield block if block.endswith(b"\n") else block + b"\n"


def _suits_the_core(layout: Layout, table: TextTable, options: ReadOptions) -> bool:
    """The core reads UTF-8 with commas and decimal points, under a header of one line, into float32."""
    if table.about.get("separator") != "," or table.about.get("encoding") not in ("utf-8", "utf-8-sig"):
        return False
    if options.decimal == "," or options.kind == "cumulative" or layout.summed or layout.melted:
        return False
    return layout.skip == 1 and not any("\n" in name or "\r" in name for name in table.rows[0])


def _read_in_core(
    path: Path, layout: Layout, table: TextTable, options: ReadOptions, labels: bool
) -> TableColumns | None:
    """The fast reader, in C. It gives None if the file holds anything unusual."""
    if not _suits_the_core(layout, table, options):
        return None
    text_columns = layout.texts(labels)
    value_columns = wanted_columns(layout, options)
    roles = ["-"] * len(layout.header)  # the core skips a column marked -, and reads n as numbers and t as text
    for column in value_columns:
        roles[column] = "n"
    for column in text_columns:
        roles[column] = "t"
    results = _native.read_tidy(_blocks_after_header(path), "".join(roles))
    if not results:
        return None
    # Each column that was read comes as its distinct texts, and an array of codes or of numbers.
    read_columns = {column: result for column, result in enumerate(results) if result}
    texts = {column: Coded(*read_columns[column]) for column in text_columns}
    values = {column: read_columns[column][1] for column in value_columns}
    stamps = texts[layout.time[0]]
    if not all(map(looks_dated, stamps.texts)):
        return None
    lines = np.arange(2, 2 + len(stamps), dtype=np.int32)
    return TableColumns(path, layout, texts, values, lines)


def read_rows(path: Path, layout: Layout, table: TextTable, options: ReadOptions) -> Contents:
    """Reads all the rows of a table whose columns have their roles in `layout`."""
    numbers = NumberReader(path, options.decimal, str(table.about.get("separator", ",")), takes_units=True)

    def read_columns(labels: bool) -> TableColumns:
        columns = _read_in_core(path, layout, table, options, labels)
        return columns or _read_in_python(path, layout, table.chunks(layout.skip), numbers, options, labels)

    try:
        contents = table_contents(read_columns, options, table.about)
    except OtherMark:
        return read_rows(path, layout, table, replace(options, decimal=","))
    contents.recognised |= {"header_line": layout.skip, "decimal": numbers.mark or "."}
    return contents
