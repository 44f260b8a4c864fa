"""Graphs of cells: the file, and the padded neighbour tables that models read."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide.data.times import format_times
from celltide.data.writing import escape, numbers, write_csv

if TYPE_CHECKING:  # a box that only loads a model never imports the readers
    from celltide.data.readers.options import ReadOptions

ALWAYS = -1  # the time of an edge that has none
EDGE = np.dtype([("source", "<i4"), ("target", "<i4"), ("weight", "<f4"), ("time", "<i8")])


@dataclass(frozen=True, eq=False)
class Graph:
    cells: tuple[str, ...]  # sorted
    edges: Array  # of EDGE, sorted by time

    @classmethod
    def of(cls, cells: Sequence[str], source: Ints, target: Ints, weight: Floats, time: Ints | None = None) -> "Graph":
        """Puts cells and edges in one order, and adds up an edge that is given twice."""
        order = sorted(range(len(cells)), key=cells.__getitem__)
        rank = np.argsort(order) if order else np.zeros(0, np.intp)
        edges = np.empty(len(source), EDGE)
        edges["source"], edges["target"], edges["weight"] = rank[source], rank[target], weight
        edges["time"] = ALWAYS if time is None else time
        edges = edges[np.lexsort([edges[name] for name in ("weight", "target", "source", "time")])]
        new = np.ones(len(edges), bool)
        new[1:] = np.any([np.diff(edges[name]) != 0 for name in ("source", "target", "time")], axis=0)
        merged = edges[new]
        merged["weight"] = np.bincount(np.cumsum(new) - 1, edges["weight"])
        return cls(tuple(cells[index] for index in order), merged)

    @property
    def last_time(self) -> int:
        return int(self.edges["time"][-1]) if len(self.edges) else ALWAYS

    def static(self, until: int | None = None) -> "Graph":
        """All the edges before `until` as one graph."""
        edges = self.edges if until is None else self.edges[self.edges["time"] < until]
        return Graph.of(self.cells, edges["source"], edges["target"], edges["weight"])

    def between(self, cells: Sequence[str]) -> "Graph":
        """The graph over these sorted cells. A cell that it lacks has no neighbour."""
        place = {cell: index for index, cell in enumerate(cells)}
        moved = np.array([place.get(cell, -1) for cell in self.cells], np.int32)
        edges = self.edges.copy()
        edges["source"], edges["target"] = moved[edges["source"]], moved[edges["target"]]
        return replace(self, cells=tuple(cells), edges=edges[(edges["source"] >= 0) & (edges["target"] >= 0)])

    def table(self, width: int, start: int = 0, end: int = 0) -> tuple[Ints, Floats]:
        """(cells, width) neighbours and weights, from the lasting edges and those of start to end.

        A cell takes the heaviest edges that leave it, then those that reach it. Padding has no weight.
        """
        lasting, first, last = np.searchsorted(self._times, [ALWAYS + 1, start, end])
        edges = np.concatenate([self.edges[:lasting], self.edges[first:last]])
        edges = edges[(edges["source"] != edges["target"]) & (edges["weight"] > 0)]
        cell, other = np.r_[edges["source"], edges["target"]], np.r_[edges["target"], edges["source"]]
        weight, reaching = np.tile(edges["weight"], 2), np.repeat([False, True], len(edges))
        order = np.lexsort([other, -weight, reaching, cell])
        _, once = np.unique((cell.astype(np.int64) << 32 | other)[order], return_index=True)
        order = order[np.sort(once)]
        cell, other, weight = cell[order], other[order], weight[order]
        column = np.arange(len(cell)) - np.searchsorted(cell, cell)
        fits = column < width
        neighbours = np.tile(np.arange(len(self.cells), dtype=np.int32)[:, None], width)
        weights = np.zeros(neighbours.shape, np.float32)
        neighbours[cell[fits], column[fits]], weights[cell[fits], column[fits]] = other[fits], weight[fits]
        return neighbours, weights

    @cached_property
    def _times(self) -> Ints:
        return np.ascontiguousarray(self.edges["time"])

    def to_arrays(self) -> dict[str, Array]:
        """As bytes, which both checkpoints and bundles can hold."""
        names = json.dumps(self.cells).encode()
        return {"cells": np.frombuffer(names, np.uint8), "edges": np.frombuffer(self.edges.tobytes(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Graph":
        return cls(tuple(json.loads(arrays["cells"].tobytes())), np.frombuffer(arrays["edges"].tobytes(), EDGE))


def read_graph(
    path: Path, zone: str | None = None, date_order: str | None = None, options: "ReadOptions | None" = None
) -> Graph:
    """A table `source,target[,weight][,time]`."""
    from celltide.data.readers.side_tables import read_records

    required = {
        "source": ("from", "src", "serving", "local"),
        "target": ("to", "dst", "neighbour", "neighbor", "adjacent"),
    }
    records = read_records(
        path, required, {"weight": ("count", "handovers", "attempts", "att", "succ"), "time": ("timestamp",)}, options
    )
    zone, date_order = (zone or options.timezone, date_order or options.date_order) if options else (zone, date_order)
    names = records.names("source") + records.names("target")
    codes: dict[str, int] = {}
    source, target = np.array([codes.setdefault(name, len(codes)) for name in names], np.int32).reshape(2, -1)
    weight = records.numbers("weight") if "weight" in records.fields else np.ones(len(source))
    if (weight < 0).any():
        raise records.fail(int((weight < 0).argmax()), "a weight may not be negative.")
    return Graph.of(
        list(codes),
        source,
        target,
        weight,
        records.times("time", zone, date_order) if "time" in records.fields else None,
    )


def write_graph(path: Path | None, graph: Graph) -> None:
    names, timed = list(map(escape, graph.cells)), graph.last_time != ALWAYS

    def rows() -> Iterator[Sequence[object]]:
        edges = graph.edges
        ends = [[names[index] for index in edges[end].tolist()] for end in ("source", "target")]
        return zip(*ends, numbers(edges["weight"]), *([format_times(edges["time"])] if timed else []), strict=True)

    write_csv(path, ["source", "target", "weight", *(["time"] if timed else [])], rows())
