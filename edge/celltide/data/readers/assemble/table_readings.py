"""Turns a table's columns into readings: one run of cell, time and value for each KPI."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded
from celltide.data.kinds import aggregate_of, recognised_kind
from celltide.data.readers.assemble.binning import binned
from celltide.data.readers.assemble.cell_names import CellNames, RowsRepeat, cell_names
from celltide.data.readers.assemble.grid import lie_on_a_grid
from celltide.data.readers.assemble.resample import announce_aggregate
from celltide.data.readers.assemble.row_selection import only_rows, summed_rows, without_repeats
from celltide.data.readers.assemble.table_columns import TableColumns
from celltide.data.readers.assemble.table_times import TableTimes, table_times
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.units import is_level
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.row_notes import row_periods, unsound_texts
from celltide.data.writing import unescape
from celltide.errors import FileError, listed, log, quoted

WIDE_KPI = "traffic"  # a wide table does not name its KPI
_NAMES_OF_TOTALS = ("total", "grand total", "totals")


class _RowGroup(NamedTuple):
    """Rows that have the same counter and the same declared step."""

    counter: str | None  # None if the table has no column of counters
    period: int  # 0 if it declares none
    rows: Ints | None  # None stands for all the rows


def _trusted_values(columns: TableColumns) -> dict[int, Floats]:
    """The columns of numbers, with gaps in the rows that the table itself calls unreliable."""
    values = columns.values
    for quality_column in columns.layout.quality:
        heading = columns.layout.header[quality_column]
        marks = columns.texts[quality_column]
        verdicts = unsound_texts(marks.texts, heading)
        if None in verdicts:
            code = verdicts.index(None)
            problem = f"{quoted(marks.texts[code])} in {quoted(heading)} is neither a yes nor a no."
            raise FileError(columns.path, problem, columns.line_of(marks.codes, code))
        is_unsound = np.array(verdicts)[marks.codes]
        values = {column: np.where(is_unsound, np.nan, numbers) for column, numbers in values.items()}
    return values


def _without_empty_columns(values: dict[int, Floats], layout: Layout) -> dict[int, Floats]:
    """Leaves out a column for remarks that holds none, which would count as a second KPI."""
    empty = {column for column in layout.unseen if column in values and np.isnan(values[column]).all()}
    return {column: numbers for column, numbers in values.items() if column not in empty} or values


def _rows_without_totals(path: Path, cells: Coded) -> Ints | None:
    """The rows of the cells that are not called `Total`. None stands for all the rows."""
    totals = [code for code, name in enumerate(cells.texts) if name.casefold() in _NAMES_OF_TOTALS]
    if not 0 < len(totals) < len(cells.texts):
        return None
    log.warning("%s: the rows of %s are totals, and are left out.", path, quoted(cells.texts[totals[0]]))
    return np.flatnonzero(~np.isin(cells.codes, totals))


def _declared_periods(columns: TableColumns, times: TableTimes) -> Ints:
    """Each row's step as the table declares it, or 0."""
    layout = columns.layout
    if layout.period is None:
        return np.zeros(len(times.time), np.int64)
    heading_and_unit = " ".join([layout.header[layout.period], *layout.units[layout.period : layout.period + 1]])
    return row_periods(columns.texts[layout.period], heading_and_unit, times.times, times.time)


def _row_groups(columns: TableColumns, cells: Coded, times: TableTimes) -> Iterator[_RowGroup]:
    """The rows of each counter and step, with the rows of totals left out."""
    layout = columns.layout
    rows = _rows_without_totals(columns.path, cells)
    periods = _declared_periods(columns, times)
    if layout.counter is None and (layout.period is None or (periods == periods[0]).all()):
        yield _RowGroup(None, int(periods[0]), rows)
        return

    counters = None if layout.counter is None else columns.texts[layout.counter]
    group_of_row = periods if counters is None else periods * len(counters.texts) + counters.codes
    if rows is None:
        rows = np.arange(len(periods))
    rows = rows[np.argsort(group_of_row[rows], kind="stable")]
    for group_rows in np.split(rows, np.flatnonzero(np.diff(group_of_row[rows])) + 1):
        first_row = group_rows[0]
        counter = None if counters is None else unescape(counters.texts[counters.codes[first_row]])
        if counter == "":
            line = columns.line_of(group_of_row, group_of_row[first_row])
            raise FileError(columns.path, "the counter's name is empty.", line)
        yield _RowGroup(counter, int(periods[first_row]), group_rows)


def samples_in_steps(
    path: Path, readings: Readings, exact: Floats, marked_kind: str | None, options: ReadOptions
) -> Readings:
    """Combines samples that lie on no grid into steps of --step. `readings.times` are places in `exact`."""
    readings = without_repeats(path, readings, exact[readings.times], options)
    if not options.step:
        raise FileError(path, "the stamps are under a second apart. Combine them, as with --step 1min.")
    if options.thresholds:
        options.warn_once("binned", f"{path}: --gap-when tests the samples after they are combined into steps.")
    kind = options.kind or recognised_kind(readings.column, readings.values, marked_kind)
    announce_aggregate(readings.column, kind, options)
    aggregate = options.aggregate or aggregate_of(kind)
    if options.kind == "cumulative":
        aggregate = "max"  # the total at the interval's end, whose differences are taken later
    return binned(readings, exact[readings.times], options.step, aggregate)


class _ReadingsMaker:
    """Makes the readings of one table, for one column of numbers and one group of rows at a time."""

    def __init__(self, columns: TableColumns, times: TableTimes, naming: CellNames, options: ReadOptions) -> None:
        self._columns = columns
        self._layout = columns.layout
        self._times = times
        self._naming = naming
        self._options = options
        self._cells = list(naming.cells.texts)  # one list for all the columns, so that the store codes it once
        self._needs_binning = not lie_on_a_grid(times.exact, options.step, self._layout.period is not None)

    def kpi_name(self, column: int, group: _RowGroup) -> str:
        if group.counter:
            return group.counter
        if not self._layout.wide:
            return self._layout.header[column]
        return self._options.expressions[0].name if self._options.kpi else WIDE_KPI

    def marked_kind(self, column: int, group: _RowGroup) -> str | None:
        """The kind that the column's own fields show. A column that holds several counters shows none."""
        heading = self._layout.header[column]
        if group.counter:
            return None
        if heading in self._columns.percentages:
            return "percent"
        return "level" if any(map(is_level, self._columns.units.get(heading, ()))) else None

    def readings(self, column: int, numbers: Floats, group: _RowGroup) -> Readings:
        # Until samples are binned, their times are only their places in `exact`.
        times = np.arange(len(self._times.times)) if self._needs_binning else self._times.times
        readings = Readings(
            column=self.kpi_name(column, group),
            cells=self._cells_of(column),
            cell=self._naming.cells.codes,
            times=times,
            time=self._times.time,
            values=numbers,
            lines=self._columns.lines,
            period=group.period,
            ends=self._layout.ends,
        )
        if self._layout.summed:
            readings = summed_rows(readings)
        elif group.rows is not None:
            readings = only_rows(readings, group.rows)
        if self._needs_binning:
            kind = self.marked_kind(column, group)
            readings = samples_in_steps(self._columns.path, readings, self._times.exact, kind, self._options)
        units = () if group.counter else self._columns.units.get(self._layout.header[column], ())
        return replace(readings, values=as_stored(readings.values, self._options), unit=max(units, default=""))

    def _cells_of(self, column: int) -> list[str]:
        """In a wide table, the heading is the cell's name, or the end of it."""
        if not self._layout.wide:
            return self._cells
        heading = self._layout.header[column]
        if not self._naming.columns:
            return [heading]
        return [f"{label}/{heading}" for label in self._cells]


def _layout_name(layout: Layout, keys: list[int]) -> str:
    if layout.wide:
        return "wide"
    return "long" if keys else "one cell"


def _description(layout: Layout, keys: list[int], date_order: str) -> dict[str, object]:
    """What `inspect` shows of the table. `keys` are the columns that named its cells."""
    time_columns = [*layout.time, *layout.parts.values()]
    used = {*time_columns, *keys, *layout.values, layout.counter, *layout.quality, layout.period}
    notes = {
        "counter_column": layout.counter,
        "quality_column": next(iter(layout.quality), None),
        "period_column": layout.period,
    }
    return {
        "layout": _layout_name(layout, keys),
        "time_columns": layout.names(time_columns),
        "date_order": date_order or None,
        "stamps": "end" if layout.ends else "start",
        "cell_columns": layout.names(keys),
        "spare_cell_columns": layout.names([column for column in layout.keys if column not in keys]),
        "ignored_columns": [name for column, name in enumerate(layout.header) if column not in used and name],
        **{role: layout.header[column] for role, column in notes.items() if column is not None},
    }


def _warn_of_columns_left_out(columns: TableColumns, keys: list[int], options: ReadOptions) -> None:
    """Names the columns that are not read, although they may be cells or KPIs."""
    layout = columns.layout
    if options.kpi and not layout.wide:
        return
    used = {*keys, *layout.values}
    left_out = [layout.header[column] or f"column {column + 1}" for column in layout.passed_over if column not in used]
    if not left_out:
        return
    names = listed(left_out, len(left_out))
    role = "cells" if layout.wide else "KPIs"
    advice = f"To be read as {role}, columns need numbers, and a name that is no total's or attribute's."
    options.warn_once(f"left out {names}", f"{columns.path}: left out {names}. {advice}")


def _check_units(columns: TableColumns, options: ReadOptions) -> None:
    """Refuses a KPI whose values are in different base units, and says in which unit the others are read."""
    layout = columns.layout
    units_by_subject = {quoted(heading): units for heading, units in columns.units.items()}
    if layout.wide:
        units_by_subject = {"the table": set[str]().union(*columns.units.values())}
    for subject, units in units_by_subject.items():
        if not any(units):
            continue
        shown = " and ".join(unit or "no unit" for unit in sorted(units))
        if len(units) > 1 and layout.counter is None:
            raise FileError(columns.path, f"{subject} mixes values in {shown}. Export them in one unit, or apart.")
        options.inform_once(f"unit {subject}", f"{columns.path}: {subject} is read in {shown}, with no prefix.")


def _contents(columns: TableColumns, options: ReadOptions, about: dict[str, object]) -> Contents:
    path = columns.path
    layout = columns.layout
    if not len(columns.texts[layout.time[0]]):
        raise FileError(path, f"there are no rows of data below the header {listed(layout.header)}.")
    _check_units(columns, options)
    times = table_times(columns, options)
    naming = cell_names(columns, times.time)
    values = _trusted_values(columns)
    if options.one_kpi and not layout.wide:
        values = _without_empty_columns(values, layout)
    if layout.ends and not options.stamps:
        log.warning("%s: the stamps are read as the end of each interval. If they are not, pass --stamps start.", path)
    _warn_of_columns_left_out(columns, naming.columns, options)

    maker = _ReadingsMaker(columns, times, naming, options)
    contents = Contents(path, [], set(), about | _description(layout, naming.columns, times.date_order))
    for group in _row_groups(columns, naming.cells, times):
        contents.columns |= {maker.kpi_name(column, group) for column in layout.values}
        if group.counter and not options.wants(group.counter):
            continue
        for column, numbers in values.items():
            readings = maker.readings(column, numbers, group)
            contents.readings.append(readings)
            if kind := maker.marked_kind(column, group):
                contents.kinds[readings.column] = kind
    return contents


def table_contents(read: Callable[[bool], TableColumns], options: ReadOptions, about: dict[str, object]) -> Contents:
    """The contents of a table, with `about` added to its description.

    `read` gives the table's columns, and takes whether to read the labels too. Few tables need them.
    """
    try:
        return _contents(read(False), options, about)
    except RowsRepeat:
        return _contents(read(True), options, about)
