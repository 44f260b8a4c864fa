"""Turns a stretch of the stored readings into a Panel, with the same assembler as the commands use."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.data.panel import Panel
from celltide.data.readers.assemble.adjustments import Adjustments
from celltide.data.readers.assemble.assembler import Assembler
from celltide.data.readers.assemble.grid import Grid
from celltide.data.readers.assemble.store import Store
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.errors import CelltideError
from celltide.service.state import State, StoredReadings


class _Interval(NamedTuple):
    start: int
    readings: StoredReadings


class StoredPanels:
    """Reads `columns`, whose files lie on `file_grid`.

    A column that only marks gaps may have longer steps. `longest_step` is the longest that any file declares.
    """

    def __init__(
        self, state: State, options: ReadOptions, columns: Sequence[str], file_grid: Grid, longest_step: int
    ) -> None:
        self.adjustments = Adjustments()  # of --exclude and --groups
        self._state = state
        self._options = options
        self._columns = columns
        self._file_step = file_grid.period
        self._file_first = file_grid.first
        self.reach = max(longest_step, file_grid.period)  # the seconds that one reading may cover
        self.lead_steps = 1 if options.kind == "cumulative" else 0  # a difference needs the step before

    def on(self, grid: Grid) -> Panel | None:
        """Returns the KPI on this grid, or None if it has no readings there."""
        seconds_late = (self._file_first - grid.first) % self._file_step  # samples may begin after the minute does
        file_grid = Grid(
            grid.first + seconds_late - self.lead_steps * self._file_step,
            self._file_step,
            grid.steps * grid.period // self._file_step + self.lead_steps,
        )
        readings: list[Readings] = []
        kinds = {}
        for column in self._columns:
            readings += self._readings(column, file_grid)
            kind = self._state.fact(f"kind of {column}")
            if kind:
                kinds[column] = kind
        store = Store(self._options, may_spill=False)
        store.add(Contents(Path(), readings, set(self._columns), kinds=kinds))
        if self._options.wanted.isdisjoint(store.blocks):
            return None
        try:
            assembler = Assembler(store, self._options, file_grid)
        except CelltideError:  # some counter of a sum has not come for these steps
            return None
        assembler.adjustments = self.adjustments
        return assembler.compute(*assembler.columns(None), grid)

    def _readings(self, column: str, file_grid: Grid) -> list[Readings]:
        """Returns a column's readings that touch the grid, as one `Readings` for each step that its files have."""
        end = file_grid.first + file_grid.steps * file_grid.period
        stored = self._state.readings(column, file_grid.first - self.reach + 1, end)
        by_step: dict[int, list[_Interval]] = {}
        for readings in stored:
            start = readings.time - file_grid.period if readings.ends else readings.time
            step = readings.period or file_grid.period
            if step == file_grid.period:
                is_usable = (start - file_grid.first) % step == 0
            else:
                is_usable = column not in self._options.wanted  # it only marks gaps
            if is_usable:
                by_step.setdefault(step, []).append(_Interval(start, readings))
        declared_steps = {readings.period for readings in stored}
        return [
            self._merged(column, intervals, step if step in declared_steps else 0)
            for step, intervals in by_step.items()
        ]

    def _merged(self, column: str, intervals: list[_Interval], declared_step: int) -> Readings:
        """Lays the intervals over each other, so that the file modified last wins. A gap overwrites nothing."""
        cell_codes: dict[str, int] = {}
        roster_codes = {}
        for roster in {interval.readings.roster for interval in intervals}:
            codes = [cell_codes.setdefault(cell, len(cell_codes)) for cell in self._state.roster(roster)]
            roster_codes[roster] = np.array(codes, np.intp)
        starts = sorted({interval.start for interval in intervals})
        row_of_start = {start: row for row, start in enumerate(starts)}

        value_type = as_stored(np.zeros(0), self._options).dtype
        table = np.full((len(starts), len(cell_codes)), np.nan, value_type)
        for start, readings in intervals:
            places = roster_codes[readings.roster]
            values = readings.values(len(places))
            measured = ~np.isnan(values)
            table[row_of_start[start], places[measured]] = values[measured]
        time_index, cell_index = np.indices(table.shape, np.int32).reshape(2, -1)
        return Readings(
            column, list(cell_codes), cell_index, np.array(starts), time_index, table.ravel(), period=declared_step
        )
