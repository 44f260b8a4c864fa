"""Holds the readings of many files: in memory, or on disk in pieces once they are many."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, stored_type
from celltide.data.readers.parse.kpi_expressions import key

SPILL_ROWS = 24_000_000  # more readings than these go to a temporary file
PIECE_CELLS = 2048  # the cells of one piece, which is read back and assembled by itself
_ROWS_SORTED_AT_ONCE = 1 << 21
_LEFT_OUT_EXAMPLES = 8
_LEFT_OUT = -1  # the code of a cell that is not kept


class Rows(NamedTuple):
    """A block's readings, with one entry for each in every array."""

    cell: Ints  # places in `Store.cells`
    time: Ints  # places in `Block.times`
    values: Floats
    lines: Ints | None  # None: rows count from 1

    def lines_of(self, rows: Ints) -> Ints:
        """The lines of the file on which some rows stand."""
        return rows + 1 if self.lines is None else self.lines[rows]


class _Extent(NamedTuple):
    """Where some rows stand in the temporary file."""

    offset: int
    row_count: int


@dataclass(eq=False)
class Block:
    """One column of one file, with cells numbered across all files."""

    path: Path
    modified: int  # nanoseconds
    times: Ints  # the distinct stamps, in UTC seconds
    period: int  # the step that the file declares, or 0
    ends: bool  # the stamps label the end of their interval
    cells: Ints  # those that it holds, as places in `Store.cells`
    rows: Rows | None  # None once they are on disk
    measured: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # values at each time, where they are counted
    spilled: dict[int, list[_Extent]] = field(default_factory=dict)  # by piece
    unit: str = ""  # such as `b/s`, where the values were written with one

    def line_at(self, index: int) -> int | None:
        """The first line that has `times[index]`, while the rows are in memory."""
        if self.rows is None:
            return None
        rows = np.flatnonzero(self.rows.time == index)
        return int(self.rows.lines_of(rows)[0]) if len(rows) else None


class _CellCodes(NamedTuple):
    """The store's codes for the cells of some readings."""

    of_names: Ints  # for each of `Readings.cells`
    of_rows: Ints


def _kept_rows(readings: Readings, codes: _CellCodes) -> Rows:
    rows = Rows(codes.of_rows, readings.time, readings.values, readings.lines)
    if not (codes.of_names == _LEFT_OUT).any():
        return rows
    kept = np.flatnonzero(rows.cell != _LEFT_OUT).astype(np.int32)
    return Rows(rows.cell[kept], rows.time[kept], rows.values[kept], rows.lines_of(kept))


def _write_rows(file: IO[bytes], rows: Rows, chosen: Ints) -> _Extent:
    """Appends the chosen rows to the file: their cells, times and lines as int32, and then their values."""
    extent = _Extent(file.tell(), len(chosen))
    for column in (rows.cell[chosen], rows.time[chosen], rows.lines_of(chosen)):
        file.write(column.astype(np.int32, copy=False).data)
    file.write(rows.values[chosen].view(np.int32).data)
    return extent


def _read_rows(file: IO[bytes], extent: _Extent, value_type: type[np.generic]) -> Rows:
    """Reads what `_write_rows` wrote."""

    def next_column(dtype: type[np.generic]) -> Array:
        return np.frombuffer(file.read(np.dtype(dtype).itemsize * extent.row_count), dtype)

    file.seek(extent.offset)
    cell = next_column(np.int32)
    time = next_column(np.int32)
    lines = next_column(np.int32)
    return Rows(cell, time, next_column(value_type), lines)


def _spill_block(file: IO[bytes], block: Block, rows: Rows) -> None:
    """Moves a block's rows to the file, sorted into pieces."""
    block.rows = None
    for start in range(0, len(rows.cell), _ROWS_SORTED_AT_ONCE):
        piece_of_row = (rows.cell[start : start + _ROWS_SORTED_AT_ONCE] // PIECE_CELLS).astype(np.uint16)
        by_piece = np.argsort(piece_of_row, kind="stable") + start
        piece_ends = np.cumsum(np.bincount(piece_of_row))
        for piece, chosen in enumerate(np.split(by_piece, piece_ends[:-1])):
            if len(chosen):
                block.spilled.setdefault(piece, []).append(_write_rows(file, rows, chosen))


class Store:
    """The readings of the cells that `options` keeps. With `may_spill`, it must be closed after use."""

    def __init__(self, options: ReadOptions, may_spill: bool) -> None:
        self.cells: list[str] = []
        self.blocks: dict[str, list[Block]] = {}  # by column key
        self.names: dict[str, str] = {}  # by column key: the column as its first file spells it
        self.known: set[str] = set()  # the name of every column, read or not
        self.kinds: dict[str, str] = {}  # by column key, where a file shows one
        self.left_out: list[str] = []  # a few cells that --cells turned away
        self._options = options
        self._may_spill = may_spill
        self._codes: dict[str, int] = {}  # each cell's place in `cells`, or _LEFT_OUT
        self._keeps: Callable[[str], bool] = options.keeps
        self._rows_in_memory = 0
        self._spill: IO[bytes] | None = None

    def add(self, contents: Contents) -> None:
        """Takes in one file's readings."""
        self.known |= contents.columns
        self.kinds |= {key(name): kind for name, kind in contents.kinds.items()}
        previous: Readings | None = None
        for readings in contents.readings:
            # A table's columns share their cells, which need coding only once.
            if previous is None or readings.cells is not previous.cells or readings.cell is not previous.cell:
                codes = self._code_cells(readings)
            self._add_block(contents, readings, codes)
            previous = readings
        # Once there is a file, little is gained by holding many rows.
        most_in_memory = SPILL_ROWS // 8 if self._spill else SPILL_ROWS
        if self._may_spill and self._rows_in_memory > most_in_memory:
            self._spill_all()

    def _code(self, cell: str) -> int:
        if cell in self._codes:
            return self._codes[cell]
        if self._keeps(cell):
            self._codes[cell] = len(self.cells)
            self.cells.append(cell)
        else:
            self._codes[cell] = _LEFT_OUT
            if len(self.left_out) < _LEFT_OUT_EXAMPLES:
                self.left_out.append(cell)
        return self._codes[cell]

    def _code_cells(self, readings: Readings) -> _CellCodes:
        """The first two cases spare the memory of an array with an entry for each row."""
        codes = np.array([self._code(cell) for cell in readings.cells], np.int32)
        if len(codes) == 1:
            return _CellCodes(codes, np.broadcast_to(codes, readings.cell.shape))
        if np.array_equal(codes, np.arange(len(codes))):
            return _CellCodes(codes, readings.cell)
        return _CellCodes(codes, codes[readings.cell])

    def _add_block(self, contents: Contents, readings: Readings, codes: _CellCodes) -> None:
        rows = _kept_rows(readings, codes)
        # Workers must agree on the grid, so each keeps the stamps of the others' cells too.
        _, workers = self._options.share
        stamps_matter = workers > 1 or readings.counted is not None
        if not len(rows.cell) and not stamps_matter:
            return
        cells = codes.of_names[codes.of_names != _LEFT_OUT]
        block = Block(contents.path, contents.modified, readings.times, readings.period, readings.ends, cells, rows)
        block.unit = readings.unit
        if self._options.up_to_origin:
            block.measured = readings.measured()
        column = key(readings.column)
        self.names.setdefault(column, readings.column)
        self.blocks.setdefault(column, []).append(block)
        self._rows_in_memory += len(rows.cell)

    def _every_block(self) -> Iterator[Block]:
        for blocks in self.blocks.values():
            yield from blocks

    def keep_only(self, cells: Collection[str]) -> None:
        """Leaves out all other cells, both of what the store holds and of what is added later."""
        self._keeps = lambda cell: cell in cells and self._options.keeps(cell)
        self._codes = {cell: code if cell in cells else _LEFT_OUT for cell, code in self._codes.items()}
        is_kept = np.array([cell in cells for cell in self.cells], bool)
        for block in self._every_block():
            block.cells = block.cells[is_kept[block.cells]]

    def drop(self, path: Path) -> None:
        """Forgets the readings of one file."""
        remaining = {}
        for column, blocks in self.blocks.items():
            of_other_files = [block for block in blocks if block.path != path]
            if of_other_files:
                remaining[column] = of_other_files
        self.blocks = remaining

    def _spill_all(self) -> None:
        if self._spill is None:
            import tempfile  # slow to import, and only large data needs it

            self._spill = tempfile.TemporaryFile()  # noqa: SIM115 (closed in `close`)
        for block in self._every_block():
            if block.rows is not None:
                _spill_block(self._spill, block, block.rows)
        self._rows_in_memory = 0

    def pieces(self) -> Iterator[int | None]:
        """The pieces to assemble. While everything is in memory there is one, None, which has all the cells."""
        if self._spill is None:
            yield None
        else:
            self._spill_all()
            yield from range(math.ceil(len(self.cells) / PIECE_CELLS))

    def rows(self, block: Block, piece: int | None) -> Rows | None:
        """A block's readings of the cells of one piece. None if it has none."""
        if piece is None or self._spill is None:
            return block.rows
        value_type = stored_type(self._options)
        parts = [_read_rows(self._spill, extent, value_type) for extent in block.spilled.get(piece, ())]
        if not parts:
            return None
        if len(parts) == 1:
            return parts[0]
        cell, time, values, lines = map(np.concatenate, zip(*parts, strict=True))
        return Rows(cell, time, values, lines)

    def close(self) -> None:
        """Deletes the temporary file, if there is one."""
        if self._spill:
            self._spill.close()
