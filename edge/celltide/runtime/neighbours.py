"""The neighbour tables that a graph model is fed."""

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.graph import ALWAYS, Graph
from celltide.runtime.engines import Feeds
from celltide.runtime.manifest import GraphNeeds

_LEAST_TOTAL = 1e-30  # keeps the weights of a cell with no neighbour at 0


class NeighbourFeed:
    """Gives a graph model's `neighbours` and `weights` at any origin, each as (cells, graphs, width).

    `neighbours` holds rows of `cells`. There is a graph for each of the last steps that the model reads, oldest first.
    """

    def __init__(self, graph: Graph, needs: GraphNeeds, period: int) -> None:
        self.cells = graph.cells
        self._needs = needs
        self._step = period
        self._graph = graph if needs.snapshots else graph.static()
        self.fixed: tuple[Ints, Floats] | None = None  # the tables, where the graph never changes
        if self._graph.last_time == ALWAYS:
            self.fixed = self.tables(0)

    def tables(self, origin: int) -> tuple[Ints, Floats]:
        """The neighbours and the weights at an origin in seconds since 1970."""
        if self.fixed:
            return self.fixed
        neighbours = []
        weights = []
        for steps_back in reversed(range(max(self._needs.snapshots, 1))):
            start = origin - steps_back * self._step
            step_neighbours, step_weights = self._graph.table(self._needs.neighbours, start, start + self._step)
            neighbours.append(step_neighbours)
            weights.append(step_weights)
        return np.stack(neighbours, axis=1), np.stack(weights, axis=1)

    def at(self, origin: int, measured: Bools) -> Feeds:
        """The tables as training feeds them: weights add up to 1, and a cell that is not `measured` has none."""
        neighbours, weights = self.tables(origin)
        weights = np.where(measured[neighbours], weights, 0)
        total = np.maximum(weights.sum(axis=2, keepdims=True), _LEAST_TOTAL)
        return {"neighbours": neighbours, "weights": weights / total}
