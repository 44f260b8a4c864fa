"""Turns a table's columns into readings, with its stamps in UTC."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded
from celltide.data.kinds import aggregate_of, recognised_kind
from celltide.data.readers.assemble.binning import binned
from celltide.data.readers.assemble.cell_names import RowsRepeat, cell_names
from celltide.data.readers.assemble.grid import lie_on_a_grid
from celltide.data.readers.assemble.resample import announce_aggregate
from celltide.data.readers.assemble.table_columns import TableColumns
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.local_time import place_local
from celltide.data.readers.parse.stamps import BadStamp, Times, UnclearDates, parse_clock, parse_column
from celltide.data.readers.recognise.row_notes import row_periods, unsound_texts
from celltide.data.times import DAY, HOUR
from celltide.data.writing import unescape
from celltide.errors import FileError, listed, log, quoted

WIDE_KPI = "traffic"  # a wide table does not name its KPI


class UnclearDateOrder(FileError):
    """Other files that are read with this one may settle it."""


def _parse_times(columns: TableColumns, options: ReadOptions) -> tuple[Times, Ints]:
    layout = columns.layout
    count, (distinct, codes) = len(layout.time), columns.joined([*layout.time, *layout.parts.values()])
    parts = {role: [row[count + index] for row in distinct] for index, role in enumerate(layout.parts)}
    hours = {parse_clock(text) for text in set(parts.get("clock", ()))}
    if DAY in hours and 0 not in hours and HOUR in hours and not options.stamps and not layout.ends:
        problem = "the hours run from 1 to 24, so they may label each interval's end. Pass --stamps end or start."
        raise FileError(columns.path, problem)
    try:
        return parse_column(["-".join(row[:count]) for row in distinct], options.date_order, {**parts}), codes
    except BadStamp as fault:
        kind = UnclearDateOrder if isinstance(fault, UnclearDates) else FileError
        raise kind(columns.path, str(fault), columns.line_of(codes, fault.index)) from None


def _in_utc(columns: TableColumns, stamps: Times, time: Ints, options: ReadOptions) -> tuple[Ints, Ints]:
    layout = columns.layout
    if (zone := layout.zone or options.timezone) and not stamps.zoned.all():
        apart = [column for column in (*layout.keys, layout.counter, *layout.labels) if column in columns.texts]
        series = columns.joined(apart)[1] if apart else np.zeros(len(time), np.int32)
        return place_local(columns.path, zone, stamps, time, series, list(columns.values.values()), columns.lines)
    if stamps.zoned.any() and not stamps.zoned.all():
        line = columns.line_of(time, int(stamps.zoned.argmin()))
        raise FileError(columns.path, "this time has no UTC offset, though others have one. Pass --timezone.", line)
    return stamps.seconds, time


def _trusted_values(columns: TableColumns) -> dict[int, Floats]:
    values = columns.values
    for column in columns.layout.quality:
        name, marks = columns.layout.header[column], columns.texts[column]
        verdicts = unsound_texts(marks.texts, name)
        if None in verdicts:
            problem = f"{quoted(marks.texts[verdicts.index(None)])} in {quoted(name)} is neither a yes nor a no."
            raise FileError(columns.path, problem, columns.line_of(marks.codes, verdicts.index(None)))
        unsound = np.array(verdicts)[marks.codes]
        values = {own: np.where(unsound, np.nan, rows) for own, rows in values.items()}
    return values


def _only(readings: Readings, rows: Ints) -> Readings:
    """Some of its rows, with only the cells and the times that those have."""
    (cells, cell), (times, time) = (
        np.unique(codes[rows], return_inverse=True) for codes in (readings.cell, readings.time)
    )
    lines, names = (
        rows + 1 if readings.lines is None else readings.lines[rows],
        [readings.cells[code] for code in cells.tolist()],
    )
    return replace(
        readings,
        cells=names,
        cell=cell,
        times=readings.times[times],
        time=time,
        values=readings.values[rows],
        lines=lines,
    )


def _summed(readings: Readings) -> Readings:
    """Telecom Italia's rows for each country, as one for each cell and time."""
    _, first, group = np.unique(
        readings.cell.astype(np.int64) << 32 | readings.time, return_index=True, return_inverse=True
    )
    sums = np.where(
        np.bincount(group, ~np.isnan(readings.values)) > 0, np.bincount(group, np.nan_to_num(readings.values)), np.nan
    )
    return replace(_only(readings, first), values=sums)


def _groups(
    columns: TableColumns, cells: Coded, times: Ints, time: Ints
) -> Iterator[tuple[str | None, int, Ints | None]]:
    """The rows of each counter and period, with the rows of totals left out. None stands for all the rows."""
    layout, rows, zeros = columns.layout, None, np.zeros(len(time), np.int64)
    totals = [index for index, name in enumerate(cells.texts) if name.casefold() in ("total", "grand total", "totals")]
    if 0 < len(totals) < len(cells.texts):
        log.warning("%s: the rows of %s are totals, and are left out.", columns.path, quoted(cells.texts[totals[0]]))
        rows = np.flatnonzero(~np.isin(cells.codes, totals))
    periods = zeros
    if layout.period is not None:
        heading = " ".join([layout.header[layout.period], *layout.units[layout.period : layout.period + 1]])
        periods = row_periods(columns.texts[layout.period], heading, times, time)
    if layout.counter is None and (layout.period is None or (periods == periods[0]).all()):
        yield None, int(periods[0]), rows
        return
    counters = Coded([""], zeros) if layout.counter is None else columns.texts[layout.counter]
    rows, group = np.arange(len(time)) if rows is None else rows, periods * len(counters.texts) + counters.codes
    rows = rows[np.argsort(group[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(group[rows])) + 1):
        if not (name := unescape(counters.texts[counters.codes[own[0]]])) and layout.counter is not None:
            raise FileError(columns.path, "the counter's name is empty.", columns.line_of(group, group[own[0]]))
        yield name or None, int(periods[own[0]]), own


def _each_once(path: Path, readings: Readings, exact: Floats, options: ReadOptions) -> Readings:
    """A sample that stands twice must not count twice."""
    rows = np.flatnonzero(~np.isnan(readings.values))
    rows = rows[np.lexsort((exact[readings.time[rows]], readings.cell[rows]))]
    again = (np.diff(readings.cell[rows]) == 0) & (np.diff(exact[readings.time[rows]]) == 0)
    if (clash := again & (np.diff(readings.values[rows]) != 0)).any() and options.on_conflict != "newest":
        row = int(rows[clash.argmax() + 1])
        problem = f"this instant appears twice for cell {readings.cells[readings.cell[row]]}, with conflicting values"
        advice = "If another column tells the rows apart, pass --cell-column; else --on-conflict newest."
        raise FileError(path, f"{problem}. {advice}", row + 1 if readings.lines is None else int(readings.lines[row]))
    return _only(readings, rows[np.r_[~again, True]]) if again.any() else readings


def _binned(path: Path, readings: Readings, exact: Floats, marked: str | None, options: ReadOptions) -> Readings:
    if not options.step:
        raise FileError(path, "the stamps are under a second apart. Combine them, as with --step 1min.")
    if options.thresholds:
        options.warn_once("binned", f"{path}: --gap-when tests the samples after they are combined into steps.")
    kind = options.kind or recognised_kind(readings.column, readings.values, marked)
    announce_aggregate(readings.column, kind, options)
    by_kind = options.aggregate or aggregate_of(kind)
    return binned(readings, exact, options.step, "max" if options.kind == "cumulative" else by_kind)


def _recognised(columns: TableColumns, keys: list[int], order: str) -> dict[str, object]:
    layout = columns.layout
    roles = {
        *layout.time,
        *layout.parts.values(),
        *keys,
        *layout.values,
        layout.counter,
        *layout.quality,
        layout.period,
    }
    notes = {
        "counter_column": layout.counter,
        "quality_column": next(iter(layout.quality), None),
        "period_column": layout.period,
    }
    return {
        "layout": "wide" if layout.wide else "long" if keys else "one cell",
        "time_columns": layout.names([*layout.time, *layout.parts.values()]),
        "date_order": order or None,
        "stamps": "end" if layout.ends else "start",
        "cell_columns": layout.names(keys),
        "spare_cell_columns": layout.names([column for column in layout.keys if column not in keys]),
        "ignored_columns": [name for column, name in enumerate(layout.header) if column not in roles and name],
        **{role: layout.header[column] for role, column in notes.items() if column is not None},
    }


def _name_columns_left_out(columns: TableColumns, keys: list[int], options: ReadOptions) -> None:
    """Warns of the columns that are not read, although they may be cells or KPIs."""
    layout = columns.layout
    if options.kpi and not layout.wide:
        return
    left_out = [column for column in layout.passed_over if column not in keys and column not in layout.values]
    if not left_out:
        return
    names = listed((layout.header[column] or f"column {column + 1}" for column in left_out), len(left_out))
    role = "cells" if layout.wide else "KPIs"
    advice = f"To be read as {role}, columns need numbers, and a name that is no total's or attribute's."
    options.warn_once(f"left out {names}", f"{columns.path}: left out {names}. {advice}")


def _contents(columns: TableColumns, options: ReadOptions, about: dict[str, object]) -> Contents:
    path, layout = columns.path, columns.layout
    if not len(columns.texts[layout.time[0]]):
        raise FileError(path, f"there are no rows of data below the header {listed(layout.header)}.")
    stamps, stamp = _parse_times(columns, options)
    times, time = _in_utc(columns, stamps, stamp, options)
    (cells, keys), values = cell_names(columns, time), _trusted_values(columns)
    if layout.ends and not options.stamps:
        log.warning("%s: the stamps are read as the end of each interval. If they are not, pass --stamps start.", path)
    if options.one_kpi and not layout.wide:  # a column for remarks that holds none
        values = {c: rows for c, rows in values.items() if c not in layout.unseen or not np.isnan(rows).all()} or values

    _name_columns_left_out(columns, keys, options)
    unnamed, names = options.expressions[0].name if options.kpi else WIDE_KPI, list(cells.texts)
    exact = times + np.resize(stamps.fractions, len(times))
    sampled = not lie_on_a_grid(exact, options.step)
    contents = Contents(path, [], set(), about | _recognised(columns, keys, stamps.order))
    for counter, period, rows in _groups(columns, cells, times, time):
        contents.columns |= {counter or unnamed} if counter or layout.wide else set(layout.names(layout.values))
        for column, numbers in values.items() if not counter or options.wants(counter) else ():
            heading = layout.header[column]
            of = [f"{name}/{heading}" if keys else heading for name in names] if layout.wide else names
            own = Readings(
                counter or (unnamed if layout.wide else heading),
                of,
                cells.codes,
                times,
                time,
                numbers,
                columns.lines,
                period,
                layout.ends,
            )
            if sampled:  # until they are binned, the times stand for their places in `exact`
                own = replace(own, times=np.arange(len(times)))
            own = _summed(own) if layout.summed else own if rows is None else _only(own, rows)
            if sampled:
                own = _each_once(path, own, exact[own.times], options)
                marked = "percent" if heading in columns.percentages and not counter else None
                own = _binned(path, own, exact[own.times], marked, options)
            contents.readings.append(replace(own, values=as_stored(own.values, options)))
            contents.kinds |= {own.column: "percent"} if heading in columns.percentages and not counter else {}
    return contents


def table_contents(read: Callable[[bool], TableColumns], options: ReadOptions, about: dict[str, object]) -> Contents:
    """`read` takes whether to read the labels too. Few tables need them."""
    try:
        return _contents(read(False), options, about)
    except RowsRepeat:
        return _contents(read(True), options, about)
