"""Graphs of cells: the file, and the padded neighbour tables that models read."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide.data.columns import Coded
from celltide.data.times import format_times
from celltide.data.writing import escape, numbers, write_csv

if TYPE_CHECKING:  # a box that only loads a model never imports the readers
    from celltide.data.readers.options import ReadOptions
    from celltide.data.readers.side_tables import SideTable

ALWAYS = -1  # the time of an edge that has none
EDGE = np.dtype([("source", "<i4"), ("target", "<i4"), ("weight", "<f4"), ("time", "<i8")])

_REQUIRED_COLUMNS = {
    "source": ("from", "src", "serving", "local"),
    "target": ("to", "dst", "neighbour", "neighbor", "adjacent"),
}
_OPTIONAL_COLUMNS = {"weight": ("count", "handovers", "attempts", "att", "succ"), "time": ("timestamp",)}


class NeighbourTable(NamedTuple):
    neighbours: Ints  # (cells, width); a cell with fewer neighbours is padded with itself
    weights: Floats  # (cells, width); padding has no weight


class _Links(NamedTuple):
    """Edges as each of their two ends sees them."""

    cell: Ints
    neighbour: Ints
    weight: Floats


def _ranked_links(edges: Array) -> _Links:
    """Sorted by cell. A cell has the edges that leave it, heaviest first, then those that reach it.

    Each neighbour stands once, in its first place.
    """
    cell = np.r_[edges["source"], edges["target"]]
    neighbour = np.r_[edges["target"], edges["source"]]
    weight = np.tile(edges["weight"], 2)
    is_incoming = np.repeat([False, True], len(edges))
    order = np.lexsort([neighbour, -weight, is_incoming, cell])
    pairs = cell.astype(np.int64) << 32 | neighbour
    _, first_places = np.unique(pairs[order], return_index=True)
    order = order[np.sort(first_places)]
    return _Links(cell[order], neighbour[order], weight[order])


@dataclass(frozen=True, eq=False)
class Graph:
    """Weighted edges between cells. An edge holds at one time, or ALWAYS."""

    cells: tuple[str, ...]  # sorted
    edges: Array  # of EDGE, sorted by time; `source` and `target` are places in `cells`

    @classmethod
    def of(cls, cells: Sequence[str], source: Ints, target: Ints, weight: Floats, time: Ints | None = None) -> "Graph":
        """Sorts the cells and the edges, and adds up an edge that is given twice."""
        order = sorted(range(len(cells)), key=cells.__getitem__)
        rank = np.argsort(order) if order else np.zeros(0, np.intp)
        edges = np.empty(len(source), EDGE)
        edges["source"] = rank[source]
        edges["target"] = rank[target]
        edges["weight"] = weight
        edges["time"] = ALWAYS if time is None else time
        edges = edges[np.lexsort([edges[name] for name in ("weight", "target", "source", "time")])]

        is_new = np.ones(len(edges), bool)
        is_new[1:] = np.any([np.diff(edges[name]) != 0 for name in ("source", "target", "time")], axis=0)
        merged = edges[is_new]
        merged["weight"] = np.bincount(np.cumsum(is_new) - 1, edges["weight"])
        return cls(tuple(cells[place] for place in order), merged)

    @property
    def last_time(self) -> int:
        """The time of the latest edge, or ALWAYS if none has a time."""
        return int(self.edges["time"][-1]) if len(self.edges) else ALWAYS

    def static(self, until: int | None = None) -> "Graph":
        """All the edges before `until`, as one graph with no times."""
        edges = self.edges if until is None else self.edges[self.edges["time"] < until]
        return Graph.of(self.cells, edges["source"], edges["target"], edges["weight"])

    def between(self, cells: Sequence[str]) -> "Graph":
        """The graph over these sorted cells. A cell that it lacks has no neighbour."""
        place_of = {cell: place for place, cell in enumerate(cells)}
        new_places = np.array([place_of.get(cell, -1) for cell in self.cells], np.int32)
        edges = self.edges.copy()
        edges["source"] = new_places[edges["source"]]
        edges["target"] = new_places[edges["target"]]
        has_both_ends = (edges["source"] >= 0) & (edges["target"] >= 0)
        return replace(self, cells=tuple(cells), edges=edges[has_both_ends])

    def table(self, width: int, start: int = 0, end: int = 0) -> NeighbourTable:
        """Up to `width` neighbours for each cell, from the edges that always hold and those from `start` to `end`.

        A cell takes the heaviest edges that leave it, then those that reach it.
        """
        untimed_count, first, last = np.searchsorted(self._times, [ALWAYS + 1, start, end])
        edges = np.concatenate([self.edges[:untimed_count], self.edges[first:last]])
        links = _ranked_links(edges[(edges["source"] != edges["target"]) & (edges["weight"] > 0)])
        rank_in_cell = np.arange(len(links.cell)) - np.searchsorted(links.cell, links.cell)
        fits = rank_in_cell < width
        places = (links.cell[fits], rank_in_cell[fits])

        neighbours = np.tile(np.arange(len(self.cells), dtype=np.int32)[:, None], width)
        neighbours[places] = links.neighbour[fits]
        weights = np.zeros(neighbours.shape, np.float32)
        weights[places] = links.weight[fits]
        return NeighbourTable(neighbours, weights)

    @cached_property
    def _times(self) -> Ints:
        return np.ascontiguousarray(self.edges["time"])

    def to_arrays(self) -> dict[str, Array]:
        """The graph as arrays of bytes, which both checkpoints and bundles can hold."""
        names = json.dumps(self.cells).encode()
        return {"cells": np.frombuffer(names, np.uint8), "edges": np.frombuffer(self.edges.tobytes(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Graph":
        """The inverse of `to_arrays`."""
        cells = json.loads(arrays["cells"].tobytes())
        return cls(tuple(cells), np.frombuffer(arrays["edges"].tobytes(), EDGE))


def read_graph(
    path: "SideTable", zone: str | None = None, date_order: str | None = None, options: "ReadOptions | None" = None
) -> Graph:
    """Reads a table `source,target[,weight][,time]` from a file, a frame or a dict such as {"A": ["B", "C"]}."""
    from celltide.data.readers.side_tables import read_records

    if isinstance(path, Graph):
        return path
    records = read_records(path, _REQUIRED_COLUMNS, _OPTIONAL_COLUMNS, options)
    ends = Coded.of(records.names("source") + records.names("target"))
    source, target = ends.codes.reshape(2, -1)
    weight = records.numbers("weight") if "weight" in records.fields else np.ones(len(source))
    if (weight < 0).any():
        raise records.fail(int((weight < 0).argmax()), "a weight may not be negative.")
    if "time" not in records.fields:
        return Graph.of(ends.texts, source, target, weight)
    if options:
        zone = zone or options.timezone
        date_order = date_order or options.date_order
    return Graph.of(ends.texts, source, target, weight, records.times("time", zone, date_order))


def write_graph(path: Path | None, graph: Graph) -> None:
    """Writes the table `source,target,weight`, with `time` if the edges have one."""
    names = list(map(escape, graph.cells))
    columns = {
        "source": [names[place] for place in graph.edges["source"].tolist()],
        "target": [names[place] for place in graph.edges["target"].tolist()],
        "weight": numbers(graph.edges["weight"]),
    }
    if graph.last_time != ALWAYS:
        columns["time"] = format_times(graph.edges["time"])
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
