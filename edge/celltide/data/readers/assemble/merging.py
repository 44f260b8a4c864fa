"""Merges the readings of many files into one table of cells × time, and names the readings that conflict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.readers.assemble.grid import Grid
from celltide.data.readers.assemble.store import Block, Rows, Store
from celltide.data.readers.options import ReadOptions, stored_type
from celltide.data.times import format_time
from celltide.errors import CelltideError, FileError

_LOCAL_OR_KEYED = (
    " If these are local times, pass --timezone. "
    "If another column tells the rows apart, pass --cell-column or --time-column."
)
_LAST_ROW = " If the later row corrects the earlier, pass --on-conflict newest."


class Conflict(CelltideError):
    """Two files give different values for one cell and interval."""


class _Placed(NamedTuple):
    """Those of a block's readings that go into the table."""

    block: Block
    rows: Rows  # all of the block's, in this piece
    is_used: Bools  # for each of `rows`
    places: Ints  # for each used row: its place in the flattened table
    values: Floats  # for each used row


class Merger:
    """Merges columns for some cells of one piece of a store. `codes` are those cells' places in `store.cells`."""

    def __init__(self, store: Store, options: ReadOptions, piece: int | None, codes: list[int]) -> None:
        self.cells = [store.cells[code] for code in codes]
        self._store = store
        self._options = options
        self._piece = piece
        self._table_row = np.full(len(store.cells), -1, np.int64)  # by a cell's code; -1 for one that is not wanted
        self._table_row[codes] = np.arange(len(codes))

    def merge(self, column: str, blocks: Sequence[Block], grid: Grid) -> Floats:
        """The blocks' values as (cells, time) on `grid`. `column` is the key of their column.

        The oldest file goes first, and in it the first row, so the newest value stays if conflicts are allowed.
        A gap says nothing: it neither conflicts with a value nor erases one.
        """
        table = np.full(len(self.cells) * grid.steps, np.nan, stored_type(self._options))
        blocks = sorted(blocks, key=lambda block: (block.modified, block.path))
        for index, block in enumerate(blocks):
            placed = self._place(block, grid)
            if placed is None:
                continue
            if self._options.on_conflict == "newest":
                table[placed.places] = placed.values
                continue
            clash = _write_or_find_clash(table, placed, table_is_empty=index == 0)
            if clash is not None:
                raise self._conflict(column, grid, placed, clash, table, earlier_blocks=blocks[:index])
        return table.reshape(len(self.cells), grid.steps)

    def _place(self, block: Block, grid: Grid) -> _Placed | None:
        """Where a block's readings go. Gaps, unwanted cells and times outside the grid are not used."""
        rows = self._store.rows(block, self._piece)
        if rows is None:
            return None
        slots = grid.slots(block)
        places = (self._table_row * grid.steps)[rows.cell]
        is_used = ~np.isnan(rows.values) & (places >= 0)
        if slots.min() < 0 or slots.max() >= grid.steps:
            is_used &= ((slots >= 0) & (slots < grid.steps))[rows.time]
        places += slots[rows.time]
        if is_used.all():
            return _Placed(block, rows, is_used, places, rows.values)
        return _Placed(block, rows, is_used, places[is_used], rows.values[is_used])

    def _fills(self, block: Block, grid: Grid, place: int) -> bool:
        placed = self._place(block, grid)
        return placed is not None and bool((placed.places == place).any())

    def _conflict(
        self, column: str, grid: Grid, placed: _Placed, clash: int, table: Floats, earlier_blocks: Sequence[Block]
    ) -> CelltideError:
        """The error for `placed.values[clash]`, which differs from what the table holds in its place."""
        block = placed.block
        place = int(placed.places[clash])
        table_row, slot = divmod(place, grid.steps)
        cell = self.cells[table_row]
        when = format_time(grid.first + slot * grid.period)
        both = f"{self._store.names[column]} is {placed.values[clash]:g} and {table[place]:g}"
        is_there = placed.places == place
        lines = placed.rows.lines_of(np.flatnonzero(placed.is_used)[is_there]).tolist()

        conflicts_with_itself = len(set(placed.values[is_there].tolist())) > 1
        if conflicts_with_itself:
            hint = "" if block.period or self._options.timezone else _LOCAL_OR_KEYED
            problem = f"{when} appears twice for cell {cell}, with conflicting values: {both}"
            return FileError(block.path, f"{problem} (first on line {min(lines)}).{hint}{_LAST_ROW}", max(lines))

        other = next(earlier.path for earlier in earlier_blocks if self._fills(earlier, grid, place))
        if other == block.path:
            advice = "If its sheets hold different KPIs, pick one with --sheet."
        else:
            advice = "Pass --on-conflict newest to let the file modified last win."
        return Conflict(f"{block.path}:{lines[0]}: conflicts with {other}: {both} for cell {cell} at {when}. {advice}")


def _write_or_find_clash(table: Floats, placed: _Placed, table_is_empty: bool) -> int | None:
    """Writes the values into the flattened table. It returns the index of the first that clashes with another."""
    if not table_is_empty:
        before = table[placed.places]
        clashes = (before != placed.values) & ~np.isnan(before)
        if clashes.any():
            return int(clashes.argmax())
    table[placed.places] = placed.values
    # Of two rows with one place the later was written, so the earlier differs from the table if they disagree.
    clashes = table[placed.places] != placed.values
    return int(clashes.argmax()) if clashes.any() else None
