"""One model's rows for one route. They are kept as arrays, and become columns a few cells at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from celltide.arrays import Ints
from celltide.data.columns import Coded, Columns

_ROWS_AT_ONCE = 2048  # their text takes about a megabyte


class Rows(NamedTuple):
    columns: Columns  # those of the route's command
    cell_indices: Ints  # of each row, into the table's cells
    expiry: Ints | None  # the time at which each row stops being current, if it does


@dataclass(frozen=True, eq=False)
class Table:
    cells: Sequence[str]
    rows_of: Callable[[Ints], Rows]  # the rows of the cells with these indices, in that order
    most_rows_per_cell: int
    notes: Columns  # the service's own columns, with one value for each cell
    # How many of the command's columns precede the notes. Those that it gained later follow, as new keys go at the end.
    leading_columns: int = 7

    @classmethod
    def of_columns(cls, columns: Columns, expiry: Ints | None, notes: Columns) -> "Table":
        """Keeps finished columns. Their column `cell` must have a text for each cell, also for one with no row."""
        cell_column = columns["cell"]
        assert isinstance(cell_column, Coded)
        rows_by_cell = np.argsort(cell_column.codes, kind="stable")
        row_counts = np.bincount(cell_column.codes, minlength=len(cell_column.texts))
        first_places = np.cumsum(row_counts) - row_counts  # of each cell, in `rows_by_cell`

        def rows_of(cell_indices: Ints) -> Rows:
            rows = rows_by_cell[_ranges(first_places[cell_indices], row_counts[cell_indices])]
            chosen: Columns = {name: column[rows] for name, column in columns.items()}
            return Rows(chosen, cell_column.codes[rows], None if expiry is None else expiry[rows])

        return cls(cell_column.texts, rows_of, int(row_counts.max(initial=1)), notes)

    def column_names(self) -> list[str]:
        return list(self._columns(np.zeros(0, np.intp), now=0))

    def parts(self, now: float, cell_indices: Ints | None = None) -> Iterator[Columns]:
        """Yields the rows of these cells, or of all, as they stand at the time `now`. No part is empty."""
        if cell_indices is None:
            cell_indices = np.arange(len(self.cells))
        cells_at_once = max(_ROWS_AT_ONCE // self.most_rows_per_cell, 1)
        for start in range(0, len(cell_indices), cells_at_once):
            columns = self._columns(cell_indices[start : start + cells_at_once], now)
            if len(columns["cell"]):
                yield columns

    def _columns(self, cell_indices: Ints, now: float) -> Columns:
        rows = self.rows_of(cell_indices)
        command_columns = list(rows.columns.items())
        columns = dict(command_columns[: self.leading_columns])
        for name, note in self.notes.items():
            columns[name] = note[rows.cell_indices]
        if rows.expiry is not None:
            columns["expired"] = rows.expiry <= now
        columns.update(command_columns[self.leading_columns :])
        return columns


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    """Returns the ranges that have these starts and lengths, one after the other."""
    places_in_result = np.cumsum(lengths) - lengths
    return np.repeat(starts - places_in_result, lengths) + np.arange(lengths.sum())
