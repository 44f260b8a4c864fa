"""Reads a table that arrives as rows of text: a delimited file, JSON Lines or a workbook's sheet."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from celltide import _native
from celltide.data.columns import Coded
from celltide.data.readers.assemble.table_columns import Coder, TableColumns, wanted_columns
from celltide.data.readers.assemble.table_readings import WIDE_KPI, table_contents
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.files import file_kind, on_disk, open_bytes
from celltide.data.readers.formats.delimited import Chunk, with_encoding
from celltide.data.readers.formats.text_table import TextTable, delimited, json_lines, melted
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.numbers import NumberReader, OtherMark, is_gap, is_number
from celltide.data.readers.parse.stamps import parse_clock
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.data_rows import Sieve, looks_dated
from celltide.data.readers.recognise.header import Layout, find_header
from celltide.data.writing import unescape
from celltide.errors import FileError, listed, log, quoted

MAX_ROWS = 200_000_000
_BLOCK = 1 << 20


def _is_remark(store: "array[Any]", texts: Sequence[str]) -> bool:
    return not any(map(is_number, texts)) and not all(map(is_gap, texts)) and bool(np.isnan(store).all())


def _gather(
    path: Path, layout: Layout, chunks: Iterable[Chunk], numbers: NumberReader, options: ReadOptions, labels: bool
) -> TableColumns:
    coders, code = (
        {column: Coder() for column in layout.texts(labels)},
        "d" if layout.summed or options.kind == "cumulative" else "f",
    )
    values = {column: array(code) for column in wanted_columns(layout, options)}
    sieve, all_lines, stamp = Sieve(path, layout), array("i"), layout.time[0]
    for chunk in chunks:
        fields, lines = chunk.as_columns(len(layout.header)), chunk.lines
        if not fields or not all(map(looks_dated, set(fields[stamp]).difference(coders[stamp]))):
            rows, lines = sieve.clean(chunk.as_rows(), lines)
            fields = list(zip(*rows, strict=True))
        else:
            sieve.note_data()
        if not fields:
            continue
        for column, coder in coders.items():
            coder.add(fields[column])
        for column in [
            c for c in layout.unseen if c in values and len(layout.values) > 1 and _is_remark(values[c], fields[c])
        ]:
            del values[column], layout.values[layout.values.index(column)]
        with np.errstate(over="ignore"):
            for column, store in values.items():
                store.frombytes(numbers.read(layout.header[column], fields[column], lines).astype(code).tobytes())
        all_lines.frombytes(lines.astype(np.intc).tobytes())
        if len(all_lines) > MAX_ROWS:
            raise FileError(path, f"there are over {MAX_ROWS:,} rows. Split the file.")
    numbers.finish()
    if sieve.stray and any(map(is_number, sieve.stray[1])):
        log.warning("%s:%d: left out the last rows, which have no time.", path, sieve.stray[0])
    texts, arrays = (
        {c: coder.coded() for c, coder in coders.items()},
        {c: np.frombuffer(store, code) for c, store in values.items()},
    )
    return TableColumns(path, layout, texts, arrays, np.frombuffer(all_lines, np.intc), numbers.percentages)


def _whole_lines(path: Path) -> Iterator[bytes]:
    """All but the header."""
    with open_bytes(path, lines=True) as stream:
        stream.readline()
        while block := stream.read(_BLOCK) + stream.readline():
            yield block if block.endswith(b"\n") else block + b"\n"


def _in_core(path: Path, layout: Layout, table: TextTable, options: ReadOptions, labels: bool) -> TableColumns | None:
    """The fast way. None if the file holds anything unusual."""
    about, texts, wanted = table.about, layout.texts(labels), wanted_columns(layout, options)
    plain = about.get("separator") == "," and about.get("encoding") in ("utf-8", "utf-8-sig") and options.decimal != ","
    if (
        not plain
        or layout.skip != 1
        or layout.summed
        or layout.melted
        or options.kind == "cumulative"
        or any("\n" in name or "\r" in name for name in table.rows[0])
    ):
        return None
    roles = dict.fromkeys(range(len(layout.header)), "-") | dict.fromkeys(wanted, "n") | dict.fromkeys(texts, "t")
    found = {
        column: own
        for column, own in enumerate(_native.read_tidy(_whole_lines(path), "".join(roles.values())) or ())
        if own
    }
    if not found or not all(map(looks_dated, found[layout.time[0]][0])):
        return None
    lines = np.arange(2, 2 + len(found[layout.time[0]][1]), dtype=np.int32)
    return TableColumns(path, layout, {c: Coded(*found[c]) for c in texts}, {c: found[c][1] for c in wanted}, lines)


def read_rows(path: Path, layout: Layout, table: TextTable, options: ReadOptions) -> Contents:
    numbers = NumberReader(path, options.decimal, str(table.about.get("separator", ",")))

    def read(labels: bool) -> TableColumns:
        return _in_core(path, layout, table, options, labels) or _gather(
            path, layout, table.chunks(layout.skip), numbers, options, labels
        )

    try:
        contents = table_contents(read, options, table.about)
    except OtherMark:
        return read_rows(path, layout, table, replace(options, decimal=","))
    contents.recognised |= {"header_line": layout.skip, "decimal": numbers.mark or "."}
    return contents


def headed(table: TextTable, options: ReadOptions) -> tuple[Layout, TextTable] | None:
    """The table's header, after any times in it have been turned into rows."""
    kpi = options.expressions[0].name if options.kpi else WIDE_KPI
    if long := melted(table, kpi):
        return Layout([unescape(name) for name in long.rows[0]], 1, melted=kpi), long
    return (layout, table) if (layout := find_header(table.rows, options)) else None


def no_header(path: Path, rows: list[Row]) -> FileError:
    first = next((row for row in rows if any(row)), [])
    if any(":" in text and parse_clock(text) is not None for row in rows[:3] for text in row[:4]):
        return FileError(path, "the rows have a time of day with no date. Add a column with the date.")
    problem = f"found no header with a time column; the first row is {listed(first)}"
    return FileError(path, f"{problem}. A tidy table begins time,cell,<kpi>; else pass --time-column.")


def _warn_if_cut(path: Path, layout: Layout, table: TextTable, contents: Contents) -> None:
    """With no line end after it, a last number that is shorter than most of its column may be half written."""
    if len(layout.header) - 1 not in layout.values or "separator" not in table.about or layout.melted:
        return
    with on_disk(path).open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"  # gzip has a check of its own
        file.seek(max(on_disk(path).stat().st_size - 200, 0))
        last = file.read().replace(b"\0", b"").decode("latin-1").rpartition(str(table.about["separator"]))[2]
    lengths = [len(row[-1]) for row in table.rows[layout.skip :] if row]
    if not packed and re.fullmatch(r"[-\d.,]*", last) and len(last) < np.median(lengths):
        line = max(
            (int(own.lines.max()) for own in contents.readings if own.lines is not None and len(own.lines)), default=0
        )
        log.warning(
            "warning: %s:%d: the last line has no line end, and its %s may be cut short.", path, line, quoted(last)
        )


def read_text(path: Path, options: ReadOptions) -> Contents:
    def fit(candidate: tuple[Layout, TextTable]) -> tuple[bool, int, int]:
        layout, table = candidate
        return (
            table.about.get("separator") != " ",
            sum(len(row) == len(layout.header) for row in table.rows),
            len(layout.header),
        )

    def read(encoding: str) -> Contents:
        tables = [json_lines(path, encoding)] if file_kind(path) == "json" else delimited(path, encoding)
        if not (found := [own for table in tables if (own := headed(table, options))]):
            raise no_header(path, tables[0].rows if tables else [])
        layout, table = max(found, key=fit)
        contents = read_rows(path, recognise(path, layout, table.rows, options), table, options)
        _warn_if_cut(path, layout, table, contents)
        return contents

    return with_encoding(path, options.encoding, read)
