"""A loaded model that sees all its cells at once."""

from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Array, Floats, Ints, as_floats
from celltide.data.graph import ALWAYS, Graph
from celltide.data.panel import Panel
from celltide.data.times import DAY, format_time, origin_seconds
from celltide.errors import CelltideError, listed, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import Engine, Extras, Wanted
from celltide.runtime.idle_windows import IdleWindows, as_windows, thresholds
from celltide.runtime.model import DEFAULT_COVERAGE, Cells, Model, Origin
from celltide.runtime.neighbours import NeighbourFeed


class _Arrangement(NamedTuple):
    """How the cells of a caller map to those that the network sees."""

    names: tuple[str, ...]  # the caller's, in the order of its rows
    feed: NeighbourFeed
    rows: Ints | None  # where the caller's rows lie among the feed's cells; None if they are the same
    idle_below: Floats | None  # for each of the feed's cells


class GraphModel(Model):
    """A model that reads each cell's neighbours. A history's rows are `cells` in order, unless a call names them."""

    def __init__(
        self,
        bundle: Bundle,
        runner: Engine,
        engine: str,
        precision: str,
        threads: int = 1,
        max_cells: int | None = None,
    ) -> None:
        super().__init__(bundle, runner, engine, precision, threads, max_cells)
        graph = bundle.stored_graph()
        needs = bundle.manifest.graph
        assert graph and needs
        self.graph = graph
        self.cells = graph.cells
        self._needs = needs
        self._last_arrangement: _Arrangement | None = None  # callers nearly always name the same cells again

    def __reduce__(self) -> tuple[Any, ...]:
        """The copy keeps a graph that `use_graph` gave."""
        return *super().__reduce__(), {"graph": self.graph}

    def use_graph(self, graph: Graph) -> None:
        """Replaces the edges that the model was trained with."""
        if self._needs.fixed_cells:
            raise CelltideError(f"{self.manifest.model} has learned its graph's edges. Train again for a new graph.")
        self.graph = graph
        self._last_arrangement = None

    def warn_of_mismatch(self, panel: Panel) -> None:
        """Warns if the graph has cells that the data lacks, or ends over a day before the data does."""
        missing = sorted(set(self.graph.cells) - set(panel.cells))
        if missing:
            log.warning("the graph names cells that the data lacks, which count as gaps: %s.", listed(missing))
        if ALWAYS < self.graph.last_time < panel.seconds[-1] - DAY:
            end = format_time(self.graph.last_time)
            log.warning("the graph ends at %s, so later steps have no edges. Pass a newer one with --graph.", end)

    def idle(self, history: Floats, origin: Origin, cells: Cells = None) -> IdleWindows:
        """Each cell's likeliest idle window. A model trained on events takes (cells, window, KPI)."""
        if not self.manifest.idle:
            raise CelltideError(f"{self.manifest.model} forecasts traffic. Idle windows need a tgcn bundle.")
        (records,) = self.results(history, origin, cells, self.horizon, None, DEFAULT_COVERAGE, Wanted.IDLE)
        return as_windows(records)

    def _check_names(self, names: tuple[str, ...]) -> None:
        if len(set(names)) < len(names):
            raise CelltideError("a cell is named twice.")
        unknown = sorted(set(names) - set(self.cells))
        if self._needs.fixed_cells and unknown:
            problem = f"{self.manifest.model} knows only the cells it was trained on, and not {listed(unknown)}"
            raise CelltideError(f"{problem}. Train again, or leave them out with --cells.")

    def _arrange(self, names: tuple[str, ...]) -> _Arrangement:
        """The network always sees cells in the order of their names, so the caller's order changes nothing."""
        self._check_names(names)
        cells = self.cells if self._needs.fixed_cells else tuple(sorted(names))
        feed = NeighbourFeed(self.graph.between(cells), self._needs, self.manifest.task.step)
        rows = None
        if cells != names:
            row_of = {cell: row for row, cell in enumerate(cells)}
            rows = np.array([row_of[name] for name in names], np.intp)
        idle_below = thresholds(self.manifest.idle, cells) if self.manifest.idle else None
        return _Arrangement(names, feed, rows, idle_below)

    def results(
        self,
        history: Any,
        origin: Origin,
        cells: Cells,
        steps: int,
        extras: Extras | None,
        coverage: float,
        wanted: int,
    ) -> tuple[Array, ...]:
        """Puts the rows in the network's order, runs it with the neighbour tables, and puts the results back."""
        wants_traffic = wanted < Wanted.DETAILS
        if self.manifest.idle and wants_traffic:
            raise CelltideError("this model predicts idle windows, not traffic. Use `celltide idle`, or model.idle.")
        names = self.cells if cells is None else tuple(cells)
        arrangement = self._last_arrangement
        # The test of identity spares comparing every name.
        if arrangement is None or (arrangement.names is not names and arrangement.names != names):
            arrangement = self._arrange(names)
            self._last_arrangement = arrangement
        if type(history) is not np.ndarray:
            history = as_floats(history, "history")
        if history.shape[:1] != (len(names),):
            shape = f"({len(names)}, {self.window})"
            raise CelltideError(f"history must have the shape {shape}. For other cells, name its rows with `cells`.")

        _, feed, rows, idle_below = arrangement
        above = extras.above if extras else None
        levels = extras.levels if extras else None
        if rows is not None:
            history = _scattered(history, rows, len(feed.cells))
            if above is not None:
                above = _scattered(above, rows, len(feed.cells))
        neighbours, weights = feed.fixed or feed.tables(origin_seconds(origin))
        extras = Extras(above, levels, neighbours, weights, idle_below)
        arrays = self._run(history, origin, steps, extras, coverage, wanted)
        return arrays if rows is None else tuple(array[rows] for array in arrays)


def _scattered(values: Floats, rows: Ints, count: int) -> Floats:
    """An array of `count` rows that has `values` at `rows`, and gaps elsewhere."""
    if len(values) != len(rows):
        raise CelltideError(f"there are {len(rows)} cells, and values for {len(values)}.")
    scattered = np.full((count, *values.shape[1:]), np.nan, np.float32)
    scattered[rows] = as_floats(values, "history")
    return scattered
