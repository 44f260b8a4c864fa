"""Picks the cells' table from a report that holds several tables, such as one of totals and then one of cells."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from celltide.data.readers.file_contents import Row
from celltide.data.readers.formats.text_table import NumberedRow, TextTable, table_of_rows
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.recognise.cell_columns import find_cell
from celltide.data.readers.recognise.header import Layout, holds_reading, looks_like_header
from celltide.data.readers.recognise.sample import Sample
from celltide.data.readers.recognise.time_columns import find_time
from celltide.errors import FileError, listed

MAX_HEADERS = 20  # different ones in a report; the file is read again for each


@dataclass
class _Section:
    """A header and its rows of data, by their lines in the file."""

    header: tuple[str, ...]
    first_line: int
    last_line: int


class _Merit(NamedTuple):
    """How likely a table is the one that the user wants. An earlier field counts for more."""

    has_asked_kpi: bool
    names_cells: bool  # it has a key, or other text that may prove to be one
    field_count: int


def _numbered_rows(report: TextTable) -> Iterator[NumberedRow]:
    for chunk in report.chunks(0):
        yield from zip(chunk.lines.tolist(), chunk.as_rows(), strict=True)


def _without_padding(row: Row) -> tuple[str, ...]:
    """A spreadsheet pads every row to the widest."""
    filled = [column for column, text in enumerate(row) if text.strip()]
    return tuple(row[: filled[-1] + 1])


def _find_sections(report: TextTable) -> list[_Section]:
    """Each header that has readings below it. Titles and summaries between the sections belong to none."""
    sections: list[_Section] = []
    for line, row in _numbered_rows(report):
        if holds_reading(row):
            if sections:
                sections[-1].last_line = line
        elif looks_like_header(row):
            sections.append(_Section(_without_padding(row), line, line))
    return [section for section in sections if section.last_line > section.first_line]


def _table_of(report: TextTable, sections: list[_Section]) -> TextTable:
    """The rows of sections that have one header, as a single table."""

    def read_rows() -> Iterator[NumberedRow]:
        rows = _numbered_rows(report)
        for section in sections:
            for line, row in rows:
                if line >= section.first_line:
                    yield line, row
                if line >= section.last_line:
                    break

    return table_of_rows(read_rows, report.about)


def _merit(path: Path, report: TextTable, sections: list[_Section], options: ReadOptions) -> _Merit:
    header = sections[0].header
    layout = Layout(list(header), skip=1)
    sample = Sample(path, layout, _table_of(report, sections).rows, options)
    with contextlib.suppress(FileError):  # such a table names no cells; if it is chosen, reading it gives the error
        find_time(sample)
        find_cell(sample)
    row_count = sum(section.last_line - section.first_line for section in sections)
    return _Merit(
        has_asked_kpi=any(key(name) in options.wanted for name in header),
        names_cells=bool(layout.keys) or not all(map(sample.numeric, sample.free)),
        field_count=row_count * len(header),
    )


def has_later_header(layout: Layout, table: TextTable) -> bool:
    """Whether a table's first rows already show another header, with readings below it."""
    if layout.melted or not layout.skip:
        return False
    headers_above = table.rows[: layout.skip]
    saw_other_header = False
    for row in table.rows[layout.skip :]:
        if saw_other_header and holds_reading(row):
            return True
        saw_other_header = saw_other_header or (row not in headers_above and looks_like_header(row))
    return False


def section_of_cells(path: Path, report: TextTable, options: ReadOptions) -> TextTable:
    """The table of a report that has the KPI of --kpi, else that names cells, else the largest.

    Sections with the same header continue each other. A warning names the others.
    """
    by_header: dict[tuple[str, ...], list[_Section]] = {}
    for section in _find_sections(report):
        by_header.setdefault(section.header, []).append(section)
    if not 0 < len(by_header) <= MAX_HEADERS:
        raise FileError(path, f"the report has {len(by_header):,} different tables. Save the cells' table by itself.")
    chosen = max(by_header.values(), key=lambda sections: _merit(path, report, sections, options))
    others = [sections[0] for sections in by_header.values() if sections is not chosen]
    if others:
        left_out = "; ".join(f"that on line {section.first_line} ({listed(section.header, 4)})" for section in others)
        notice = f"{path}: the report has several tables, and the one on line {chosen[0].first_line} is read."
        options.warn_once("sections", f"{notice} Left out: {left_out}. --kpi picks a table by its column.")
    return _table_of(report, chosen)
