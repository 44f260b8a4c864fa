"""Holds the readings of many files: in memory, or on disk in pieces once they are many."""

import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.kpi_expressions import key

SPILL_ROWS = 24_000_000
PIECE_CELLS = 2048
_SLICE = 1 << 21

Rows = tuple[Ints, Ints, Floats, Ints | None]  # cell, time, value, line


@dataclass(eq=False)
class Block:
    """One column of one file, with cells numbered across all files."""

    path: Path
    modified: int
    times: Ints
    period: int
    ends: bool
    cells: Ints  # those that it holds
    rows: Rows | None
    measured: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # values at each time, where they are counted
    spilled: dict[int, list[tuple[int, int]]] = field(default_factory=dict)  # piece -> (file offset, rows)

    def line_at(self, index: int) -> int | None:
        """The first line that has `times[index]`, while the rows are in memory."""
        if self.rows is None or not (has := self.rows[1] == index).any():
            return None
        return int(has.argmax()) + 1 if self.rows[3] is None else int(self.rows[3][has.argmax()])


class Store:
    def __init__(self, options: ReadOptions, may_spill: bool) -> None:
        self.cells: list[str] = []
        self.blocks: dict[str, list[Block]] = {}  # by column key
        self.names: dict[str, str] = {}  # a column as its first file spells it
        self.known: set[str] = set()  # every column, read or not
        self.kinds: dict[str, str] = {}  # by column key, where a file shows one
        self.left_out: list[str] = []  # a few cells that --cells turned away
        self._options, self._may_spill = options, may_spill
        self._codes: dict[str, int] = {}
        self._keeps: Callable[[str], bool] = options.keeps
        self._held = 0
        self._spill: IO[bytes] | None = None

    def _code(self, cell: str) -> int:
        if cell not in self._codes:
            kept = self._keeps(cell)
            self._codes[cell] = len(self.cells) if kept else -1
            if kept or len(self.left_out) < 8:
                (self.cells if kept else self.left_out).append(cell)
        return self._codes[cell]

    def add(self, contents: Contents) -> None:
        self.known |= contents.columns
        self.kinds |= {key(name): kind for name, kind in contents.kinds.items()}
        shared: tuple[Readings, Ints, Ints] | None = None  # a table's columns have the same cells
        for readings in contents.readings:
            if shared is None or readings.cells is not shared[0].cells or readings.cell is not shared[0].cell:
                codes = np.array([self._code(cell) for cell in readings.cells], np.int32)
                same = np.array_equal(codes, np.arange(len(codes)))
                one = np.broadcast_to(codes, readings.cell.shape) if len(codes) == 1 else None
                shared = readings, codes, one if one is not None else readings.cell if same else codes[readings.cell]
            _, codes, cell = shared
            rows: Rows = (cell, readings.time, readings.values, readings.lines)
            if (codes < 0).any():
                kept = np.flatnonzero(cell >= 0).astype(np.int32)
                lines = kept + 1 if readings.lines is None else readings.lines[kept]
                rows = cell[kept], readings.time[kept], readings.values[kept], lines
            if (
                len(rows[0]) or self._options.share[1] > 1 or readings.counted is not None
            ):  # workers agree on the grid, whatever their share
                column = key(readings.column)
                self.names.setdefault(column, readings.column)
                stamps = readings.times, readings.period, readings.ends
                block = Block(contents.path, contents.modified, *stamps, codes[codes >= 0], rows)
                if self._options.up_to_origin:
                    block.measured = readings.measured()
                self.blocks.setdefault(column, []).append(block)
                self._held += len(rows[0])
        if self._may_spill and self._held > (SPILL_ROWS // 8 if self._spill else SPILL_ROWS):
            self._spill_all()

    def keep_only(self, cells: Collection[str]) -> None:
        """From here on, and of what it already holds."""
        self._keeps = lambda cell: cell in cells and self._options.keeps(cell)
        self._codes = {cell: code if cell in cells else -1 for cell, code in self._codes.items()}
        kept = np.array([cell in cells for cell in self.cells], bool)
        for block in (block for blocks in self.blocks.values() for block in blocks):
            block.cells = block.cells[kept[block.cells]]

    def drop(self, path: Path) -> None:
        remaining = {column: [b for b in blocks if b.path != path] for column, blocks in self.blocks.items()}
        self.blocks = {column: blocks for column, blocks in remaining.items() if blocks}

    def _spill_all(self) -> None:
        spill = self._spill = self._spill or tempfile.TemporaryFile()  # noqa: SIM115 (closed in `close`)
        for block in (block for blocks in self.blocks.values() for block in blocks):
            if block.rows is None:
                continue
            (cell, time, values, lines), block.rows = block.rows, None
            for start in range(0, len(cell), _SLICE):
                piece = (cell[start : start + _SLICE] // PIECE_CELLS).astype(np.uint16)
                order = np.argsort(piece, kind="stable") + start
                counts = np.bincount(piece)
                for index, rows in enumerate(np.split(order, np.cumsum(counts)[:-1])):
                    if len(rows):
                        block.spilled.setdefault(index, []).append((spill.tell(), len(rows)))
                        for column in (cell[rows], time[rows], rows + 1 if lines is None else lines[rows]):
                            spill.write(column.astype(np.int32, copy=False).data)
                        spill.write(values[rows].view(np.int32).data)
        self._held = 0

    def pieces(self) -> Iterator[int | None]:
        """The pieces to assemble; None stands for all the cells."""
        if self._spill is None:
            yield None
        else:
            self._spill_all()
            yield from range(-(-len(self.cells) // PIECE_CELLS))

    def rows(self, block: Block, piece: int | None) -> Rows | None:
        if piece is None or self._spill is None:
            return block.rows
        parts: list[list[Array]] = []
        kind = as_stored(np.zeros(0), self._options).dtype
        for offset, count in block.spilled.get(piece, ()):
            self._spill.seek(offset)
            parts.append(
                [np.frombuffer(self._spill.read(own.itemsize * count), own) for own in (*[np.dtype("i4")] * 3, kind)]
            )
        if not parts:
            return None
        cell, time, lines, values = map(np.concatenate, zip(*parts, strict=True)) if len(parts) > 1 else parts[0]
        return cell, time, values, lines

    def close(self) -> None:
        if self._spill:
            self._spill.close()
