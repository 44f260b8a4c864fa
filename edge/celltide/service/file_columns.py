"""Turns what a reader found in one file into the columns that the state stores."""

import time
from collections.abc import Collection
from pathlib import Path

import numpy as np

from celltide.data.readers.assemble.grid import find_grid
from celltide.data.readers.assemble.store import Block, Store
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.options import ReadOptions
from celltide.data.times import MINUTE, format_time
from celltide.errors import CelltideError, FileError, listed
from celltide.service.state import Column

MAX_KPIS = 16  # that are served unasked
MAX_CELLS = 100_000  # in one file
MAX_VALUES = 1 << 28  # cells × stamps, of one KPI in one file
CLOCK_SLACK = 5 * MINUTE  # by which a stamp may lie ahead of this box's clock


class FromTheFuture(FileError):
    """A file whose last interval starts ahead of the clock."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path, f"it is stamped in the future, at {format_time(start)}. Is this box's clock right?")
        self.start = start


def columns_of(contents: Contents, options: ReadOptions, stored_columns: Collection[str]) -> list[Column]:
    """Returns the file's columns, but for those of a table that hold only gaps."""
    store = Store(options, may_spill=False)
    store.add(contents)
    new_kpis = store.blocks.keys() - options.makers_of_gaps
    all_kpis = sorted({*new_kpis, *stored_columns} - options.makers_of_gaps)
    if new_kpis and not options.kpi and len(all_kpis) > MAX_KPIS:
        raise CelltideError(f"the files hold over {MAX_KPIS} KPIs: {listed(all_kpis, 12)}. Pick some with --kpi.")
    columns: list[Column] = []
    for name, blocks in store.blocks.items():
        columns += [_column(name, block, store.cells, options) for block in blocks]
    return [column for column in columns if column.period or not np.isnan(column.values).all()]


def _column(name: str, block: Block, cell_names: list[str], options: ReadOptions) -> Column:
    """Lays a block's rows out as a table of times by cells, with the cells sorted by name."""
    assert block.rows
    cell_codes, stamp_indices, values, _ = block.rows
    grid = find_grid([block], options.likely_step or options.step)
    label_offset = grid.period if block.ends else 0
    labels = grid.first + grid.slots(block) * grid.period + label_offset
    times, time_of_stamp = np.unique(labels, return_inverse=True)
    sorted_codes = sorted(block.cells.tolist(), key=cell_names.__getitem__)
    cells = [cell_names[code] for code in sorted_codes]
    if len(cells) > MAX_CELLS or len(cells) * len(times) > MAX_VALUES:
        raise FileError(block.path, f"a file may hold {MAX_CELLS:,} cells, and {MAX_VALUES:,} values of a KPI.")

    measured = ~np.isnan(values)
    measured_values = values[measured]
    time_places = time_of_stamp[stamp_indices][measured]
    if not block.period and time_places.size:  # a table may have empty rows for the rest of the day
        times = times[: time_places.max() + 1]
    last_start = int(times[-1]) - label_offset
    if last_start > time.time() + CLOCK_SLACK:
        raise FromTheFuture(block.path, last_start)

    place_of_code = np.zeros(len(cell_names), np.intp)
    place_of_code[sorted_codes] = np.arange(len(cells))
    cell_places = place_of_code[cell_codes][measured]
    table = np.full((len(times), len(cells)), np.nan, values.dtype)
    table[time_places, cell_places] = measured_values
    overwritten = np.flatnonzero(table[time_places, cell_places] != measured_values)
    if len(overwritten) and options.on_conflict != "newest":
        stamp = format_time(times[time_places[overwritten[0]]])
        cell = cells[cell_places[overwritten[0]]]
        raise FileError(block.path, f"{stamp} appears twice for cell {cell}, with conflicting values of {name}.")
    return Column(name, block.period, block.ends, cells, times, table)
