"""Reads the sheets of a workbook, with the `train` extra."""

import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.files import MAX_RATIO, RATIO_GRACE, on_disk
from celltide.data.readers.formats.delimited import SAMPLE_ROWS
from celltide.data.readers.formats.text_files import headed, no_header, read_rows
from celltide.data.readers.formats.text_table import TextTable, in_chunks
from celltide.data.readers.formats.workbook_percentages import Field, column_number, percent_fields
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamps import parse_stamp
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.header import Layout
from celltide.errors import FileError, listed, log, nearest, quoted, require

MAX_UNPACKED = 2 << 30
MAX_FIELDS = 100_000_000  # the workbook library holds a sheet as a full rectangle


def _text(value: object, percent: bool = False) -> str:
    if isinstance(value, float | int) and not isinstance(value, bool):
        value = float(f"{100 * value:.15g}") if percent else float(value)
        # A further zero marks the point as decimal, where 1.234 would be unclear.
        digits = str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
        return digits + "%" * percent
    if isinstance(value, datetime.timedelta):
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _fields(sheet: Any) -> list[list[object]]:
    """A label that is merged down a column, as a grouped table has them, stands in each of its rows."""
    rows: list[list[object]] = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left == right else ():
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(on_disk(path)) as archive:
        if "manifest.json" in archive.namelist():
            raise FileError(path, "this is a bundle, not data. Pass it with --bundle.")
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > min(MAX_UNPACKED, max(RATIO_GRACE, MAX_RATIO * on_disk(path).stat().st_size)):
            raise FileError(path, f"it unpacks to {unpacked >> 20:,} MiB, which is past the limit. Save it as CSV.")
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,8})"', member.read(4096))
            if corner and int(corner[2]) * column_number(corner[1].decode()) > MAX_FIELDS:
                raise FileError(path, f"a sheet spans over {MAX_FIELDS:,} fields. Save it as CSV.")


def _table(name: str, rows: list[list[object]], percent: set[Field]) -> TextTable:
    def texts(start: int) -> Iterator[tuple[int, Row]]:
        for at in range(start, len(rows)):
            yield at + 1, [_text(value, (at, column) in percent) for column, value in enumerate(rows[at])]

    first = [row for _, row in itertools.islice(texts(0), SAMPLE_ROWS)]
    return TextTable(first, lambda skip: in_chunks(texts(skip)), {"format": "workbook", "sheet": name})


def sheets(path: Path, wanted: Sequence[str], optional: bool = False) -> list[TextTable]:
    """Those that are `wanted`, or all. With `optional`, the names may be another workbook's."""
    calamine, file = require("python_calamine"), on_disk(path)
    try:
        if zipfile.is_zipfile(file):
            _check_size(path)
        with file.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        if (missing := [name for name in wanted if name not in book.sheet_names]) and not optional:
            raise FileError(path, f"there is no sheet {quoted(missing[0])}. {nearest(missing[0], book.sheet_names)}")
        names = [name for name in book.sheet_names if name in wanted] or book.sheet_names
        return [_table(name, _fields(book.get_sheet_by_name(name)), percent_fields(file, name)) for name in names]
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise FileError(path, f"this is not a readable workbook ({error}). If it is an archive, unpack it.") from None


def _holds_data(path: Path, sheet: TextTable, options: ReadOptions) -> tuple[Layout, TextTable]:
    if not (found := headed(sheet, options)):
        raise no_header(path, sheet.rows)
    recognise(path, found[0], found[1].rows, options)
    return found


def _joined(parts: list[Contents]) -> Contents:
    """Sheets that name no cell, and cover the same times, are a cell each."""
    times = [
        np.unique(np.concatenate([np.zeros(0, np.int64), *(own.times for own in part.readings)])) for part in parts
    ]
    apart = all(part.recognised["layout"] == "one cell" for part in parts) and 4 * len(
        np.unique(np.concatenate(times))
    ) < 3 * sum(map(len, times))
    readings = [
        replace(own, cells=[part.recognised["sheet"]]) if apart else own for part in parts for own in part.readings
    ]
    about = parts[0].recognised | {"sheet": ", ".join(part.recognised["sheet"] for part in parts)}
    kinds = {name: kind for part in parts for name, kind in part.kinds.items()}
    return Contents(parts[0].path, readings, set[str]().union(*(part.columns for part in parts)), about, kinds=kinds)


def _header(layout: Layout) -> frozenset[str]:
    """What a sheet must share with another to continue it. Columns of remarks may differ."""
    return frozenset(map(key, layout.names([*layout.time, *layout.keys, *layout.values])))


def _of_kpis(path: Path, tables: dict[str, tuple[Layout, TextTable]]) -> dict[str, tuple[Layout, TextTable]]:
    """Notes may hold a date and a number too, but seldom several rows of them, and they name no cell."""

    def is_long(layout: Layout, table: TextTable) -> bool:
        return (
            sum(any(map(parse_stamp, row[:40])) and any(map(is_number, row)) for row in table.rows[layout.skip :]) > 1
        )

    long = {name: own for name, own in tables.items() if is_long(*own)} or tables
    long = {name: own for name, own in long.items() if own[0].keys and not own[0].keys_guessed} or long
    if len(headers := {_header(layout) for layout, _ in long.values()}) > 1:
        problem = f"several sheets hold a table, with different headers: {listed(long)}"
        raise FileError(path, f"{problem}. Pick with --sheet {quoted(next(iter(long)))}, which may repeat.")
    return {name: own for name, own in tables.items() if _header(own[0]) in headers}


def read_workbook(path: Path, options: ReadOptions) -> Contents:
    every = {str(sheet.about["sheet"]): sheet for sheet in sheets(path, options.sheet)}
    tables, faults = dict[str, tuple[Layout, TextTable]](), dict[str, FileError]()
    for name, sheet in every.items():
        try:
            tables[name] = _holds_data(path, sheet, options)
        except FileError as fault:
            faults[name] = fault
    numbers = {name: sum(is_number(text) for row in sheet.rows for text in row) for name, sheet in every.items()}
    if faults and (options.sheet or not tables):
        raise faults[max(faults, key=numbers.__getitem__)]
    tables = tables if options.sheet else _of_kpis(path, tables)
    for name in faults:  # a sheet that has the others' header is theirs, and must be read
        if any(table.rows[layout.skip - 1] in every[name].rows[:-1] for layout, table in tables.values()):
            raise FileError(
                path, f"the sheet {quoted(name)} has the others' header, but cannot be read. {faults[name]}"
            )
    if left_out := [name for name in every if name not in tables and numbers[name]]:
        log.warning("warning: %s: left out the sheets %s, which hold no table like the others.", path, listed(left_out))
    filled = [own for own in tables.values() if any(map(any, own[1].rows[own[0].skip :]))]
    return _joined([read_rows(path, *own, options) for own in filled or tables.values()])
