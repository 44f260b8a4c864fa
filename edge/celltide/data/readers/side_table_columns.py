"""Finds the header of a side table, and which of its columns has each role, such as `cell` or `threshold`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from celltide.data.readers.assemble.cell_names import needs_its_site
from celltide.data.readers.file_contents import Row
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.recognise import vocabulary
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.sample import Sample
from celltide.data.readers.recognise.time_columns import find_time
from celltide.data.readers.recognise.vocabulary import squeezed

Names = Mapping[str, Sequence[str]]  # for each role, the other names that its column may have

_ENDINGS = ("", "name", "id", "cell", "cellname", "cellid", "deg", "degrees")  # as in `Source Cell ID`
_MAX_SEARCHED_COLUMNS = 200  # a wider header is not searched word by word


@dataclass(frozen=True)
class SideHeader:
    layout: Layout  # the header's names, the rows before the data, and the parts of a time
    columns: dict[str, list[int]]  # for each role, the columns that together give its value


def _flagged_columns(role: str, header: Row, options: ReadOptions) -> list[int]:
    """The columns that --cell-column or --time-column names, if the header has them all."""
    flag_values = {"cell": options.cell_column, "time": options.time_column}.get(role, ())
    keys = [key(name) for name in header]
    flagged = []
    for value in flag_values:
        names = [value] if key(value) in keys else value.split(",")
        flagged += [key(name) for name in names]
    if not all(name in keys for name in flagged):
        return []
    return [keys.index(name) for name in flagged]


def _column_by_spelling(role: str, other_names: Sequence[str], names: list[str]) -> int | None:
    for stem in (squeezed(role), *other_names):
        for ending in _ENDINGS:
            if stem + ending in names:
                return names.index(stem + ending)
    return None


def _column_by_pattern(patterns: list[re.Pattern[str]], names: list[str]) -> int | None:
    for pattern in patterns:
        for column, name in enumerate(names):
            if pattern.fullmatch(name):
                return column
    return None


def _words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def _column_by_word(words: Sequence[str], header: Row) -> int | None:
    """The only column that has one of `words` in its name. Of several, the one that speaks of a cell counts."""
    if not 1 < len(header) < _MAX_SEARCHED_COLUMNS:
        return None
    for word in words:
        with_word = [
            column
            for column, name in enumerate(header)
            if word in _words_of(name) and not vocabulary.named(vocabulary.TIME, name)
        ]
        of_cells = [column for column in with_word if "cel" in squeezed(header[column])]
        candidates = of_cells or with_word
        if len(candidates) == 1:
            return candidates[0]
    return None


def _columns_of(role: str, other_names: Sequence[str], header: Row, options: ReadOptions) -> list[int]:
    """The columns that a flag names, else the one with the role's name, else one with that name among its words."""
    flagged = _flagged_columns(role, header, options)
    if flagged:
        return flagged
    names = [squeezed(name) for name in header]
    column = _column_by_spelling(role, other_names, names)
    if column is not None:
        return [column]
    if role == "cell":
        column = _column_by_pattern([*vocabulary.CELL, vocabulary.SITE], names)
    elif role == "time":
        column = _column_by_pattern([vocabulary.TIME], names)
    else:
        column = _column_by_word((role, *other_names), header)
    return [] if column is None else [column]


def columns_by_role(header: Row, roles: Names, options: ReadOptions) -> dict[str, list[int]]:
    """The columns of each role that the header has."""
    columns = {role: _columns_of(role, other_names, header, options) for role, other_names in roles.items()}
    return {role: positions for role, positions in columns.items() if positions}


def _with_site(sample: Sample, cell_columns: list[int]) -> list[int]:
    """Adds the site's column where the data would: where a cell's own name is not unique."""
    site_columns = sample.called(vocabulary.SITE)
    if not site_columns or len(cell_columns) != 1 or sample.options.cell_column:
        return cell_columns
    site = site_columns[0]
    cell = cell_columns[0]
    pairs = {(row[site], row[cell]) for row in sample.body}
    if pairs and needs_its_site(pairs, 1):
        return sorted([site, cell])
    return cell_columns


def _with_time_parts(sample: Sample, time_columns: list[int]) -> list[int]:
    """All the columns of the time, found as in the data. A date may have its hour beside it."""
    if not sample.samples[time_columns[0]]:
        return time_columns
    layout = sample.layout
    flagged_keys = [key(name) for name in sample.options.time_column]
    is_flagged = len(time_columns) > 1 or key(layout.header[time_columns[0]]) in flagged_keys
    if not is_flagged:  # the flag is meant for the data, not for this table
        sample.options = replace(sample.options, time_column=())
    find_time(sample)
    return [*layout.time, *layout.parts.values()]


def find_side_header(
    path: Path, rows: list[Row], required: Names, optional: Names, options: ReadOptions
) -> SideHeader | None:
    """The first of `rows` that has a column for each required role."""
    for position, row in enumerate(rows):
        columns = columns_by_role(row, {**required, **optional}, options)
        if not columns or not columns.keys() >= required.keys():
            continue
        layout = Layout(row, position + 1)
        sample = Sample(path, layout, rows, options)
        for role, positions in columns.items():
            if role != "time":
                sample.take(positions)
        if "cell" in columns:
            columns["cell"] = _with_site(sample, columns["cell"])
        if "time" in columns:
            columns["time"] = _with_time_parts(sample, columns["time"])
        return SideHeader(layout, columns)
    return None
