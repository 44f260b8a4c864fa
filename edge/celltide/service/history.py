"""One KPI's recent past, kept equal to what reading all the accepted files at once would give."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide import _native
from celltide.arrays import Ints
from celltide.data.panel import Panel
from celltide.data.readers.assemble.assembler import Assembler
from celltide.data.readers.assemble.grid import FAR, QUARTER, STAMPS_FOR_A_STEP, Grid, commonest, spacing
from celltide.data.readers.assemble.resample import coarser
from celltide.data.readers.assemble.store import Store
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.times import DAY, format_duration, format_time
from celltide.errors import CelltideError, FileError
from celltide.service.state import Column, State, StoredReadings

CONFIRMING_STEPS = 3  # data that jumps FAR ahead counts once this many steps have come
SETTLED_STEPS = 8  # with this many, the grid is known, and a file that lies off it is refused
_STEPS_AT_ONCE = 48  # of the files' own, which keeps the temporaries far smaller than the history


def trusted(times: Ints, state: State, column: str) -> Ints:
    """A column's sorted, distinct times without the strays that lie far ahead of the rest.

    A jump ahead is real if several steps confirm it, and no later file has gone on from before it.
    """
    runs = [run for run in np.split(times, np.flatnonzero(np.diff(times) > FAR) + 1) if len(run) >= CONFIRMING_STEPS]
    while len(runs) > 1:
        old, new = (state.last_written(column, int(run[0]), int(run[-1])) for run in (runs[-2][-2:], runs[-1]))
        if new >= old:
            break
        runs.pop()
    return times[times <= runs[-1][-1]] if runs else times


def span_of(seconds: int | None, step: int) -> int:
    """How much history is kept: what a bundle needs, or else the starter's window and a day."""
    return seconds or _native.extent(min(step, DAY))[1] * step + 2 * DAY


class History:
    """`step` and `seconds` are the model's. None takes the data's own step, and what the starter needs at it."""

    def __init__(self, state: State, options: ReadOptions, step: int | None, seconds: int | None) -> None:
        self._state, self._options, self._step, self.seconds = (
            state,
            replace(options, optional_gaps=True),
            step,
            seconds,
        )
        self._fine: Grid | None = None
        self._settled, self._reach = False, 0
        self.panel: Panel | None = None

    def _is_own(self, column: str) -> bool:
        return column in self._options.wanted

    def _fits(self, period: int) -> bool:
        return self._options.step % period == 0 if self._options.step else self._step in (None, period)

    def check(self, path: Path, columns: Sequence[Column]) -> None:
        """Refuses a file none of whose readings of this KPI could be used."""
        own = [column for column in columns if self._is_own(column.name)]
        problems = [problem for column in own if (problem := self._problem(column))]
        if own and len(problems) == len(own):
            raise FileError(path, problems[0])

    def _way_out(self, period: int) -> str:
        step = self._options.step or self._step or 0
        resample = f" Pass --step {format_duration(step)} to resample it." * (step % period == 0)
        return f"the model's is {format_duration(step)}.{resample}"

    def _problem(self, column: Column) -> str | None:
        period = column.period or (spacing(column.times) if len(column.times) >= STAMPS_FOR_A_STEP else 0)
        if period and not self._fits(period):
            return f"its step is {format_duration(period)}: {self._way_out(period)}"
        if (grid := self._fine) and self._settled:
            if period not in (0, grid.period):
                steps = f"its step is {format_duration(period)}, but the others' is {format_duration(grid.period)}"
                return f"{steps}. If the step has changed for good, start with a new --state."
            if (off := (column.times - grid.first) % grid.period != 0).any():
                return f"{format_time(column.times[off][0])} is off the grid that the other files lie on."
        return None

    def _grid(self, columns: Sequence[str]) -> Grid | None:
        """The files' own steps that the history spans, up to the newest."""
        options, stamps = self._options, [self._state.stamps(column) for column in columns]
        times, periods, ends = np.concatenate([np.zeros((0, 3), np.int64), *stamps]).T
        self._reach = int(periods.max(initial=0))
        own = np.repeat([self._is_own(column) for column in columns], [len(part) for part in stamps]).astype(bool)
        declared = sorted(period for period in set(periods[own].tolist()) - {0} if self._fits(period))
        if self._step and not options.step:
            period = self._step
        elif declared:
            period = next((step for step in declared if step == options.step), declared[0])
        else:
            distinct = np.unique(times[own])
            period = spacing(distinct) if len(distinct) > 1 else options.likely_step or QUARTER
            period = math.gcd(period, options.step or period)
        starts = np.unique((times - ends * period)[own & ((periods == 0) | (periods == period))])
        if not len(starts):
            return None
        if len(starts) >= STAMPS_FOR_A_STEP and (finer := spacing(starts)) < period:
            raise CelltideError(f"the files' step is {format_duration(finer)}: {self._way_out(finer)}")
        starts = trusted(
            starts[starts % period == commonest(starts % period)], self._state, next(filter(self._is_own, columns))
        )
        self._settled = len(starts) >= SETTLED_STEPS
        steps = (span_of(self.seconds, options.step or period) + 2 * (options.step or period)) // period
        return Grid(int(starts[-1]) - (steps - 1) * period, period, steps)

    def _merged(self, column: str, fine: Grid) -> list[Readings]:
        """A column about `fine`, in which the file modified last has won. A gap says nothing."""
        reach = max(self._reach, fine.period)
        groups: dict[int, list[tuple[int, int, StoredReadings]]] = {}
        declared = set()
        stored = self._state.readings(column, fine.first - reach + 1, fine.first + fine.steps * fine.period)
        for readings in stored:
            time, period, ends, roster, _ = readings
            declared.add(period)
            start, period = time - ends * fine.period, period or fine.period
            if (period == fine.period and (start - fine.first) % period == 0) or (
                period != fine.period and not self._is_own(column)
            ):
                groups.setdefault(period, []).append((start, roster, readings))
        merged = []
        for period, rows in groups.items():
            codes: dict[str, int] = {}
            places = {
                roster: np.array([codes.setdefault(cell, len(codes)) for cell in self._state.roster(roster)], np.intp)
                for roster in {roster for _, roster, _ in rows}
            }
            slots = {time: index for index, time in enumerate(sorted({time for time, _, _ in rows}))}
            table = np.full((len(slots), len(codes)), np.nan, as_stored(np.zeros(0), self._options).dtype)
            for time, roster, data in rows:
                values = data.values(len(places[roster]))
                measured = ~np.isnan(values)
                table[slots[time], places[roster][measured]] = values[measured]
            slot, cell = np.indices(table.shape, np.int32).reshape(2, -1)
            stated = period if period in declared else 0
            merged.append(Readings(column, list(codes), cell, np.array(list(slots)), slot, table.ravel(), None, stated))
        return merged

    def _part(self, columns: Sequence[str], coarse: Grid, period: int) -> Panel | None:
        lead = self._options.kind == "cumulative"  # a difference needs the step before
        fine, store = (
            Grid(coarse.first - lead * period, period, coarse.steps * coarse.period // period + lead),
            Store(self._options, False),
        )
        kinds = {column: kind for column in columns if (kind := self._state.fact(f"kind of {column}"))}
        store.add(
            Contents(
                Path(), [part for column in columns for part in self._merged(column, fine)], set(columns), kinds=kinds
            )
        )
        if not any(map(self._is_own, store.blocks)):
            return None
        try:
            assembler = Assembler(store, self._options, fine)
        except CelltideError:  # some counter of a sum has not come for these steps
            return None
        return assembler.compute(*assembler.columns(None), coarse)

    def _moved(self, grid: Grid, period: int) -> tuple[Panel, Ints]:
        """The Panel on `grid`, and the steps that it has no values for. It moves in place, as it may be large."""
        old, steps = self.panel, np.arange(grid.steps)
        same = old and self._fine and (old.steps, old.period, self._fine.period) == (grid.steps, grid.period, period)
        shift, rest = divmod(grid.first - old.first, grid.period) if old and same else (-1, 0)
        if not old or rest or not 0 <= shift < grid.steps:
            empty = np.zeros((0, grid.steps, 1), np.float32)
            return Panel((), self._options.kpi, empty, grid.first, grid.period, self._options.timezone), steps
        for row in range(0, len(old.cells) if shift else 0, 256):
            old.values[row : row + 256, :-shift] = old.values[row : row + 256, shift:]
        return replace(old, first=grid.first), steps[grid.steps - shift :]

    def update(self, touched: Ints) -> None:
        """Takes in the readings that have changed at these times, and moves on to the newest step."""
        columns = [name for name in self._state.columns() if self._is_own(name) or name in self._options.makers_of_gaps]
        if (fine := self._grid(columns)) is None:
            return
        whole = coarser(fine, self._options.step, self._options.timezone)
        steps = span_of(self.seconds, whole.period) // whole.period
        grid = Grid(whole.first + (whole.steps - steps) * whole.period, whole.period, steps)
        panel, fresh = self._moved(grid, fine.period)
        self.panel = None  # if this update fails halfway, the next starts anew
        reach = -(-max(self._reach, fine.period) // grid.period)
        near = np.unique((touched - grid.first) // grid.period)[:, None] + np.arange(
            -1, reach + (self._options.kind == "cumulative")
        )
        due = np.union1d(fresh, near[(near >= 0) & (near < steps)])
        while len(due):  # from the newest back, so that the first part brings nearly every cell
            most = min(max(_STEPS_AT_ONCE * fine.period // grid.period * bool(panel.cells), 1), len(due))
            count = int((due[-most:] == np.arange(due[-1] - most + 1, due[-1] + 1)).sum())
            due, span = due[:-count], slice(int(due[-count]), int(due[-1]) + 1)
            panel.values[:, span] = np.nan
            if part := self._part(
                columns, Grid(grid.first + span.start * grid.period, grid.period, count), fine.period
            ):
                if not panel.cells:
                    panel = replace(
                        panel, kpis=part.kpis, kinds=part.kinds, values=np.zeros((0, steps, len(part.kpis)), np.float32)
                    )
                panel = panel.with_cells(sorted({*panel.cells, *part.cells}))
                panel.values[:, span] = part.with_cells(panel.cells).values
        measured = ~np.isnan(np.fmax.reduce(panel.values[:, :, 0], axis=1))
        self._fine, self.panel = (
            fine,
            panel.with_cells([cell for cell, kept in zip(panel.cells, measured, strict=True) if kept]),
        )
