"""One KPI's recent past, kept equal to what reading all the accepted files at once would give.

Two grids appear here. The file grid has the files' own step. The Panel's grid is the same, or coarser with --step.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Ints
from celltide.data.panel import Panel
from celltide.data.readers.assemble.adjustments import Adjustments
from celltide.data.readers.assemble.grid import QUARTER, STAMPS_FOR_A_STEP, Grid, commonest, spacing
from celltide.data.readers.assemble.resample import coarser
from celltide.data.readers.options import ReadOptions
from celltide.data.times import format_duration, format_time
from celltide.errors import CelltideError, FileError
from celltide.service.adjustments import AdjustmentFiles
from celltide.service.state import Column, State
from celltide.service.stored_panels import StoredPanels
from celltide.service.stored_times import span_of, trusted

SETTLED_STEPS = 8  # with this many, the grid is known, and a file that lies off it is refused
# These two keep the temporary arrays far smaller than the history.
_FILE_STEPS_AT_ONCE = 48
_CELLS_AT_ONCE = 256


class _MovedPanel(NamedTuple):
    panel: Panel
    unfilled_steps: Ints


class History:
    """`step` and `seconds` are the model's. None takes the data's own step, and what the starter needs at it."""

    def __init__(self, state: State, options: ReadOptions, step: int | None, seconds: int | None) -> None:
        self.seconds = seconds
        self.panel: Panel | None = None
        self._state = state
        self._options = replace(options, optional_gaps=True)
        self._model_step = step
        self._file_grid: Grid | None = None
        self._grid_is_settled = False
        self._adjustment_files = AdjustmentFiles(options)
        self._adjustments = Adjustments()

    def _is_part_of_kpi(self, column: str) -> bool:
        """Other columns only mark gaps, or belong to another history."""
        return column in self._options.wanted

    def _can_use(self, file_step: int) -> bool:
        if self._options.step:
            return self._options.step % file_step == 0
        return self._model_step in (None, file_step)

    def check(self, path: Path, columns: Sequence[Column]) -> None:
        """Refuses a file none of whose readings of this KPI could be used."""
        problems = [self._problem(column) for column in columns if self._is_part_of_kpi(column.name)]
        if problems and all(problems):
            raise FileError(path, str(problems[0]))

    def _problem(self, column: Column) -> str | None:
        file_step = column.period  # 0 where it is not known
        if not file_step and len(column.times) >= STAMPS_FOR_A_STEP:
            file_step = spacing(column.times)
        if file_step and not self._can_use(file_step):
            return f"its step is {format_duration(file_step)}: {self._step_advice(file_step)}"
        grid = self._file_grid
        if grid is None or not self._grid_is_settled:
            return None
        if file_step not in (0, grid.period):
            steps = f"its step is {format_duration(file_step)}, but the others' is {format_duration(grid.period)}"
            return f"{steps}. If the step has changed for good, start with a new --state."
        off_grid = column.times[(column.times - grid.first) % grid.period != 0]
        if len(off_grid):
            return f"{format_time(off_grid[0])} is off the grid that the other files lie on."
        return None

    def _step_advice(self, file_step: int) -> str:
        step = self._options.step or self._model_step or 0
        advice = f"the model's is {format_duration(step)}."
        if step % file_step == 0:
            advice += f" Pass --step {format_duration(step)} to resample it."
        return advice

    def _renew_adjustments(self, columns: Sequence[str], file_grid: Grid) -> None:
        """Where the excluded spans or a group's cells have changed, the whole Panel is made anew."""
        if not self._adjustment_files.are_given:
            return
        end = file_grid.first + file_grid.steps * file_grid.period
        cells: set[str] = set()
        for column in filter(self._is_part_of_kpi, columns):
            cells |= self._state.cells(column, file_grid.first, end)
        adjustments = self._adjustment_files.among(cells)
        if adjustments != self._adjustments:
            self._adjustments = adjustments
            self.panel = None

    def update(self, touched: Ints) -> None:
        """Takes in the readings that have changed at these times, and moves on to the newest step."""
        gap_columns = self._options.makers_of_gaps
        columns = [name for name in self._state.columns() if self._is_part_of_kpi(name) or name in gap_columns]
        stamps = {column: self._state.stamps(column) for column in columns}
        file_grid = self._find_file_grid(stamps)
        if file_grid is None:
            return
        self._renew_adjustments(columns, file_grid)
        longest_step = max(int(rows[:, 1].max()) for rows in stamps.values())
        stored = StoredPanels(self._state, self._options, columns, file_grid, longest_step)
        stored.adjustments = self._adjustments
        grid = self._panel_grid(file_grid)
        panel, unfilled_steps = self._moved(grid, file_grid.period)
        self.panel = None  # if this update fails halfway, the next starts anew

        due_steps = np.union1d(unfilled_steps, _steps_affected(touched, grid, stored))
        most_steps = max(_FILE_STEPS_AT_ONCE * file_grid.period // grid.period, 1)
        while len(due_steps):
            # From the newest back, and at first one step alone, which brings nearly every cell.
            count = _last_run_length(due_steps, most_steps if panel.cells else 1)
            panel = _refilled(panel, stored, int(due_steps[-count]), count)
            due_steps = due_steps[:-count]
        self._file_grid = file_grid
        self.panel = _without_empty_cells(panel)

    def _find_file_grid(self, stamps: dict[str, Ints]) -> Grid | None:
        """Returns the files' own steps that the history spans, up to the newest. `stamps` are the state's."""
        kpi_columns = [column for column in stamps if self._is_part_of_kpi(column)]
        if not kpi_columns:
            return None
        times, declared_steps, labels_end = np.concatenate([stamps[column] for column in kpi_columns]).T
        file_step = self._find_file_step(times, declared_steps)
        starts = np.where(labels_end, times - file_step, times)
        starts = np.unique(starts[(declared_steps == 0) | (declared_steps == file_step)])
        if not len(starts):
            return None
        if len(starts) >= STAMPS_FOR_A_STEP and spacing(starts) < file_step:
            finer_step = spacing(starts)
            raise CelltideError(f"the files' step is {format_duration(finer_step)}: {self._step_advice(finer_step)}")
        phases = starts % file_step
        starts = trusted(starts[phases == commonest(phases)], self._state, kpi_columns[0])
        self._grid_is_settled = len(starts) >= SETTLED_STEPS
        step = self._options.step or file_step
        # Two more steps, as resampling may find a partial one at each end.
        count = (span_of(self.seconds, step) + 2 * step) // file_step
        return Grid(int(starts[-1]) - (count - 1) * file_step, file_step, count)

    def _find_file_step(self, times: Ints, declared_steps: Ints) -> int:
        resampled_step = self._options.step
        if self._model_step and not resampled_step:
            return self._model_step
        usable_steps: list[int] = [step for step in set(declared_steps.tolist()) if step and self._can_use(step)]
        if resampled_step and resampled_step in usable_steps:
            return resampled_step
        if usable_steps:
            return min(usable_steps)
        distinct_times = np.unique(times)
        step = spacing(distinct_times) if len(distinct_times) > 1 else self._options.likely_step or QUARTER
        return math.gcd(step, resampled_step or step)

    def _panel_grid(self, file_grid: Grid) -> Grid:
        whole = coarser(file_grid, self._options.step, self._options.timezone)
        count = span_of(self.seconds, whole.period) // whole.period
        return Grid(whole.first + (whole.steps - count) * whole.period, whole.period, count)

    def _moved(self, grid: Grid, file_step: int) -> _MovedPanel:
        """Moves the Panel onto `grid`, in place, as it may be large. Starts an empty one if none of it can stay."""
        all_steps = np.arange(grid.steps)
        shift = self._shift_onto(grid, file_step)
        if self.panel is None or shift is None:
            no_values = np.zeros((0, grid.steps, 1), np.float32)
            empty = Panel((), self._options.kpi, no_values, grid.first, grid.period, self._options.timezone)
            return _MovedPanel(empty, all_steps)
        if shift:
            for row in range(0, len(self.panel.cells), _CELLS_AT_ONCE):
                block = self.panel.values[row : row + _CELLS_AT_ONCE]
                block[:, :-shift] = block[:, shift:]
        return _MovedPanel(replace(self.panel, first=grid.first), all_steps[grid.steps - shift :])

    def _shift_onto(self, grid: Grid, file_step: int) -> int | None:
        """Returns how many steps `grid` lies ahead of the Panel, or None if it does not continue the Panel."""
        if self.panel is None or self._file_grid is None:
            return None
        if (self.panel.steps, self.panel.period, self._file_grid.period) != (grid.steps, grid.period, file_step):
            return None
        shift, remainder = divmod(grid.first - self.panel.first, grid.period)
        if remainder or not 0 <= shift < grid.steps:
            return None
        return shift


def _steps_affected(times: Ints, grid: Grid, stored: StoredPanels) -> Ints:
    """Returns the steps whose values may depend on readings at these times."""
    steps_covered = math.ceil(stored.reach / grid.period)
    offsets = np.arange(-1, steps_covered + stored.lead_steps)  # from -1, as a time may label an interval's end
    steps = np.unique((times - grid.first) // grid.period)[:, None] + offsets
    return steps[(steps >= 0) & (steps < grid.steps)]


def _last_run_length(steps: Ints, most: int) -> int:
    """Returns how many of the last of these sorted, distinct steps follow each other without a hole."""
    last_steps = steps[-most:]
    without_holes = np.arange(steps[-1] - len(last_steps) + 1, steps[-1] + 1)
    return int((last_steps == without_holes).sum())


def _refilled(panel: Panel, stored: StoredPanels, first_step: int, count: int) -> Panel:
    """Reads these steps from the state again. The Panel changes in place, unless they bring new cells."""
    steps = slice(first_step, first_step + count)
    panel.values[:, steps] = np.nan
    part = stored.on(Grid(panel.first + first_step * panel.period, panel.period, count))
    if part is None:
        return panel
    if not panel.cells:
        no_values = np.zeros((0, panel.steps, len(part.kpis)), np.float32)
        panel = replace(panel, kpis=part.kpis, kinds=part.kinds, values=no_values)
    panel = panel.with_cells(sorted({*panel.cells, *part.cells}))
    panel.values[:, steps] = part.with_cells(panel.cells).values
    return panel


def _without_empty_cells(panel: Panel) -> Panel:
    is_empty = np.isnan(np.fmax.reduce(panel.values[:, :, 0], axis=1))
    return panel.with_cells([cell for cell, empty in zip(panel.cells, is_empty, strict=True) if not empty])
