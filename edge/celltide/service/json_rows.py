"""A table's rows as JSON text, by cell. It is for programs written against 0.1; the service uses `tables.Table`."""

import json
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from celltide.arrays import Ints
from celltide.data.columns import Coded, Columns
from celltide.service.row_formats import json_values
from celltide.service.tables import Table


class Rows:
    def __init__(self, columns: Columns, ends: Ints | None = None, more: Sequence[str] | None = None) -> None:
        """`ends` say when each row expires. `more` has a text of further members for each cell, as `,"model":"a"`."""
        self._table = Table.of_columns(columns, ends, notes={})
        self._more = more
        self._place_of_more = min(len(columns), self._table.leading_columns)
        cell_column = columns["cell"]
        assert isinstance(cell_column, Coded)
        self._index_of = {cell_column.texts[index]: index for index in cell_column.codes.tolist()}

    def at(self, now: float, cells: Iterable[str] | None) -> Iterator[bytes]:
        """Yields the objects of each of these cells, or of all, with commas between them."""
        for cell in dict.fromkeys(cells or self._index_of):
            if cell in self._index_of:
                yield ",".join(self._objects(self._index_of[cell], now)).encode()

    def _objects(self, cell_index: int, now: float) -> Iterator[str]:
        more = self._more[cell_index] if self._more else ""
        for part in self._table.parts(now, np.array([cell_index])):
            names = [json.dumps(name) for name in part]
            for values in zip(*map(json_values, part.values()), strict=True):
                members = [f",{name}:{value}" for name, value in zip(names, values, strict=True)]
                members.insert(self._place_of_more, more)
                yield "{" + "".join(members).removeprefix(",") + "}"
