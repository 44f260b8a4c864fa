"""Picks and merges the rows of one column's readings."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.file_contents import Readings
from celltide.data.readers.options import ReadOptions
from celltide.errors import FileError


def only_rows(readings: Readings, rows: Ints) -> Readings:
    """Some of the rows, with only the cells and the times that those have."""
    used_cells, cell = np.unique(readings.cell[rows], return_inverse=True)
    used_times, time = np.unique(readings.time[rows], return_inverse=True)
    return replace(
        readings,
        cells=[readings.cells[code] for code in used_cells.tolist()],
        cell=cell,
        times=readings.times[used_times],
        time=time,
        values=readings.values[rows],
        lines=rows + 1 if readings.lines is None else readings.lines[rows],
    )


def summed_rows(readings: Readings) -> Readings:
    """One row for each cell and time, with the sum of its rows. Telecom Italia has a row for each country."""
    cell_and_time = (readings.cell.astype(np.int64) << 32) | readings.time
    _, first_rows, group = np.unique(cell_and_time, return_index=True, return_inverse=True)
    is_measured = np.bincount(group, ~np.isnan(readings.values)) > 0
    sums = np.bincount(group, np.nan_to_num(readings.values))
    return replace(only_rows(readings, first_rows), values=np.where(is_measured, sums, np.nan))


def without_repeats(path: Path, readings: Readings, exact: Floats, options: ReadOptions) -> Readings:
    """Keeps the last of the samples that a cell has for one instant, so that none counts twice.

    `exact` stands in for `readings.times`, and has their fractions of a second.
    """
    rows = np.flatnonzero(~np.isnan(readings.values))
    rows = rows[np.lexsort((exact[readings.time[rows]], readings.cell[rows]))]
    next_repeats = (np.diff(readings.cell[rows]) == 0) & (np.diff(exact[readings.time[rows]]) == 0)
    if not next_repeats.any():
        return readings
    next_conflicts = next_repeats & (np.diff(readings.values[rows]) != 0)
    if next_conflicts.any() and options.on_conflict != "newest":
        row = int(rows[next_conflicts.argmax() + 1])
        problem = f"this instant appears twice for cell {readings.cells[readings.cell[row]]}, with conflicting values"
        advice = "If another column tells the rows apart, pass --cell-column; else --on-conflict newest."
        raise FileError(path, f"{problem}. {advice}", row + 1 if readings.lines is None else int(readings.lines[row]))
    return only_rows(readings, rows[np.r_[~next_repeats, True]])
