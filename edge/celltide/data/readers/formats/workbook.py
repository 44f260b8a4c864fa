"""Reads a workbook: it picks the sheets that hold the data, and joins them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.formats.text_files import HeadedTable, headed, no_header, read_table, recognised
from celltide.data.readers.formats.text_table import TextTable
from celltide.data.readers.formats.workbook_sheets import sheets
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_number
from celltide.data.readers.parse.stamps import parse_stamp
from celltide.data.readers.recognise.header import Layout
from celltide.errors import FileError, listed, log, quoted

_PROBED_COLUMNS = 40
_DISTINCT_TIMES_SHARE = 0.75  # sheets overlap in time if fewer of their stamps than this share are distinct


def _recognised(path: Path, sheet: TextTable, options: ReadOptions) -> HeadedTable:
    """The sheet with its columns' roles. Raises FileError if it holds no table of data."""
    headed_sheet = headed(sheet, options)
    if not headed_sheet:
        raise no_header(path, sheet.rows)
    return recognised(path, headed_sheet, options)


def _body(sheet: HeadedTable) -> list[Row]:
    """The first rows below the header."""
    return sheet.table.rows[sheet.layout.skip :]


def _count_numbers(sheet: TextTable) -> int:
    return len([text for row in sheet.rows for text in row if is_number(text)])


def _header_keys(layout: Layout) -> frozenset[str]:
    """What a sheet must share with another to continue it. Columns of remarks may differ."""
    return frozenset(map(key, layout.names([*layout.time, *layout.keys, *layout.values])))


def _has_several_readings(sheet: HeadedTable) -> bool:
    dated_rows = [row for row in _body(sheet) if any(map(parse_stamp, row[:_PROBED_COLUMNS]))]
    return len([row for row in dated_rows if any(map(is_number, row))]) > 1


def _without_notes(path: Path, tables: dict[str, HeadedTable]) -> dict[str, HeadedTable]:
    """Notes may hold a date and a number too, but seldom several rows of them, and they name no cell."""
    long_tables = {name: sheet for name, sheet in tables.items() if _has_several_readings(sheet)} or tables
    with_cells = {
        name: sheet for name, sheet in long_tables.items() if sheet.layout.keys and not sheet.layout.keys_guessed
    }
    likeliest = with_cells or long_tables
    headers = {_header_keys(sheet.layout) for sheet in likeliest.values()}
    if len(headers) > 1:
        problem = f"several sheets hold a table, with different headers: {listed(likeliest)}"
        raise FileError(path, f"{problem}. Pick with --sheet {quoted(next(iter(likeliest)))}, which may repeat.")
    return {name: sheet for name, sheet in tables.items() if _header_keys(sheet.layout) in headers}


def _repeats_a_header(sheet: TextTable, tables: dict[str, HeadedTable]) -> bool:
    """Whether a sheet has the header of one of `tables`, with some row below it."""
    return any(table.rows[layout.skip - 1] in sheet.rows[:-1] for layout, table in tables.values())


def _data_sheets(path: Path, options: ReadOptions) -> list[HeadedTable]:
    """The sheets that --sheet names, or else all that hold the workbook's one table."""
    all_sheets = {str(sheet.about["sheet"]): sheet for sheet in sheets(path, options.sheet)}
    tables: dict[str, HeadedTable] = {}
    faults: dict[str, FileError] = {}
    for name, sheet in all_sheets.items():
        try:
            tables[name] = _recognised(path, sheet, options)
        except FileError as fault:
            faults[name] = fault
    if faults and (options.sheet or not tables):
        likeliest_data = max(faults, key=lambda name: _count_numbers(all_sheets[name]))
        raise faults[likeliest_data]
    if not options.sheet:
        tables = _without_notes(path, tables)
    for name, error in faults.items():
        if _repeats_a_header(all_sheets[name], tables):
            raise FileError(path, f"the sheet {quoted(name)} has the others' header, but cannot be read. {error}")
    left_out = [name for name, sheet in all_sheets.items() if name not in tables and _count_numbers(sheet)]
    if left_out:
        log.warning("warning: %s: left out the sheets %s, which hold no table like the others.", path, listed(left_out))
    with_rows = [sheet for sheet in tables.values() if any(map(any, _body(sheet)))]
    return with_rows or list(tables.values())


def _distinct_times(sheet: Contents) -> Ints:
    return np.unique(np.concatenate([np.zeros(0, np.int64), *(readings.times for readings in sheet.readings)]))


def _are_a_cell_each(parts: list[Contents]) -> bool:
    """Sheets that name no cell, and cover the same times, are a cell each."""
    if not all(part.recognised["layout"] == "one cell" for part in parts):
        return False
    times = np.concatenate([_distinct_times(part) for part in parts])
    return len(np.unique(times)) < _DISTINCT_TIMES_SHARE * len(times)


def _joined(parts: list[Contents]) -> Contents:
    sheet_names = [part.recognised["sheet"] for part in parts]
    joined = Contents(parts[0].path, [], set(), parts[0].recognised | {"sheet": ", ".join(sheet_names)})
    are_cells = _are_a_cell_each(parts)
    for name, part in zip(sheet_names, parts, strict=True):
        for readings in part.readings:
            joined.readings.append(replace(readings, cells=[name]) if are_cells else readings)
        joined.columns |= part.columns
        joined.kinds |= part.kinds
    return joined


def read_workbook(path: Path, options: ReadOptions) -> Contents:
    """Reads a workbook's sheets of data as one table."""
    return _joined([read_table(path, layout, table, options) for layout, table in _data_sheets(path, options)])
