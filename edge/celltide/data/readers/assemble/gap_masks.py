"""Finds the steps that other counters turn into gaps: a cell's downtime, and the tests of --gap-when.

Such a counter may have another step than the KPI. Every mask is (cells, time) on the KPI's grid.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools
from celltide.data.readers.assemble.grid import Grid, find_grid
from celltide.data.readers.assemble.merging import Merger
from celltide.data.readers.assemble.store import Block, Store
from celltide.data.readers.file_contents import DOWNTIME
from celltide.data.readers.parse.kpi_expressions import Threshold, key


class _BlocksOfOneStep(NamedTuple):
    declared_step: int  # 0 if their files declare none
    grid: Grid
    by_column: dict[str, list[Block]]  # no list is empty


def _grid_around(kpi_grid: Grid, block: Block) -> Grid:
    """The grid with the block's step and phase that just covers the KPI's."""
    step = block.period
    if step in (0, kpi_grid.period):
        return kpi_grid
    phase = find_grid([block]).first % step
    first = (kpi_grid.first - phase) // step * step + phase
    end = kpi_grid.first + kpi_grid.steps * kpi_grid.period
    return Grid(first, step, math.ceil((end - first) / step))


def _by_step(store: Store, columns: Sequence[str], kpi_grid: Grid) -> Iterator[_BlocksOfOneStep]:
    groups: dict[int, dict[str, list[Block]]] = {}
    for column in columns:
        for block in store.blocks.get(column, ()):
            groups.setdefault(block.period, {}).setdefault(column, []).append(block)
    for step, by_column in groups.items():
        first_block = next(iter(by_column.values()))[0]
        yield _BlocksOfOneStep(step, _grid_around(kpi_grid, first_block), by_column)


def _overlapping(flags: Bools, grid: Grid, kpi_grid: Grid) -> Bools:
    """The KPI's steps that overlap a flagged step of `grid`."""
    if grid == kpi_grid:
        return flags
    starts = kpi_grid.first + kpi_grid.period * np.arange(kpi_grid.steps) - grid.first
    first_overlapped = starts // grid.period
    past_overlapped = -(-(starts + kpi_grid.period) // grid.period)  # rounded up
    flags_before = np.pad(np.cumsum(flags, axis=1, dtype=np.int32), ((0, 0), (1, 0)))
    return flags_before[:, past_overlapped] > flags_before[:, first_overlapped]


def downtime_masks(store: Store, merger: Merger, kpi_grid: Grid) -> list[Bools]:
    """The steps that overlap an interval for all of which the cell was down. Its file must declare its step."""
    masks = []
    for declared_step, grid, by_column in _by_step(store, DOWNTIME, kpi_grid):
        if declared_step:
            downtimes = (np.nan_to_num(merger.merge(column, blocks, grid)) for column, blocks in by_column.items())
            seconds_down = functools.reduce(np.add, downtimes)
            masks.append(_overlapping(seconds_down >= grid.period, grid, kpi_grid))
    return masks


def threshold_masks(store: Store, merger: Merger, kpi_grid: Grid, thresholds: Sequence[Threshold]) -> list[Bools]:
    """The steps that overlap an interval in which a counter meets its threshold."""
    masks = []
    for threshold in thresholds:
        column = key(threshold.name)
        for _, grid, by_column in _by_step(store, [column], kpi_grid):
            values = merger.merge(column, by_column[column], grid)
            masks.append(_overlapping(threshold.met(values), grid, kpi_grid))
    return masks
