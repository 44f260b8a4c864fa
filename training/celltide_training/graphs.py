"""Makes a graph from sites, from correlation, from handover counts or from an event log (docs/models.md)."""

from collections.abc import Sequence

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.events import EventLog, count_moves
from celltide.data.graph import ALWAYS, Graph
from celltide.data.panel import Panel
from celltide.errors import CelltideError, require

EARTH_KM = 6371.0  # the mean radius
MAX_CORRELATED_CELLS = 50_000  # the time grows with their square
MIN_STEPS = 8  # for a correlation
_BLOCK = 512  # cells whose correlations with all others are in memory together
_DECIMALS = 6  # of a weight


def _with_lone_cells(
    cells: Sequence[str], source: Ints, target: Ints, weight: Floats, time: Ints | None = None
) -> Graph:
    """The graph of these edges. A cell with no edge of its own gets one to itself, which keeps it in the file."""
    lone = np.setdiff1d(np.arange(len(cells)), source)
    times = None
    if time is not None and len(time):
        times = np.r_[time, np.full(len(lone), time.min())]
    return Graph.of(cells, np.r_[source, lone], np.r_[target, lone], np.r_[weight, np.ones(len(lone))], times)


def strongest(graph: Graph, most: int) -> Graph:
    """Keeps each cell's `most` heaviest edges in each step. Ties go by name."""
    edges = graph.edges
    edges = edges[(edges["source"] != edges["target"]) & (edges["weight"] > 0)]
    edges = edges[np.lexsort([edges["target"], -edges["weight"], edges["source"], edges["time"]])]
    # A group is one cell's edges in one step, with the heaviest first.
    begins_group = (np.diff(edges["source"]) != 0) | (np.diff(edges["time"]) != 0)
    group = np.cumsum(np.r_[0, begins_group])[: len(edges)]
    rank_in_group = np.arange(len(edges)) - np.searchsorted(group, group)
    edges = edges[rank_in_group < most]
    time = edges["time"] if graph.last_time != ALWAYS else None
    return _with_lone_cells(graph.cells, edges["source"], edges["target"], edges["weight"], time)


def from_sites(cells: Sequence[str], places: Floats, most: int, radius_km: float) -> Graph:
    """Links each cell to its `most` nearest within the radius. An edge weighs 1 / (1 + km).

    `places` is (cells, 2): latitude and longitude in degrees.
    """
    radians = np.radians(places)
    tree = require("sklearn.neighbors").BallTree(radians, metric="haversine")
    # The sectors of a site are equally far, so there are more candidates than are kept.
    angles, nearest = tree.query(radians, k=min(2 * most + 1, len(cells)))
    kilometres = angles * EARTH_KM
    source, column = np.nonzero(kilometres <= radius_km)
    weight = np.round(1 / (1 + kilometres[source, column]), _DECIMALS)
    return strongest(Graph.of(cells, source, nearest[source, column], weight), most)


def _ranks(series: Floats) -> Floats:
    """Each value's rank in its row. Ties share their mean rank, and gaps stay gaps."""
    ranks = np.empty(series.shape)
    for row, values in enumerate(series):
        ordered = np.sort(values)
        ranks[row] = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")) / 2
    return np.where(np.isnan(series), np.nan, ranks)


def _normalise_rows(series: Floats) -> None:
    """Centres each row and scales it to length 1, in place. The product of two rows is then their correlation."""
    measured = np.maximum((~np.isnan(series)).sum(axis=1, keepdims=True), 1)
    series -= np.nansum(series, axis=1, keepdims=True) / measured
    np.nan_to_num(series, copy=False)  # a gap adds nothing to a correlation
    series /= np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1e-300)


def from_correlation(panel: Panel, most: int, spearman: float | None = None) -> Graph:
    """Links each cell to the `most` whose first differences have the highest Pearson correlation with its own.

    With `spearman`, it goes by the rank correlation of the values, which must be at least that.
    """
    if panel.steps < MIN_STEPS:
        raise CelltideError(
            f"there are {panel.steps} steps to correlate, and it takes {MIN_STEPS}. Is --until too early?"
        )
    if len(panel.cells) > MAX_CORRELATED_CELLS:
        raise CelltideError(f"--correlation takes {MAX_CORRELATED_CELLS:,} cells. Use --sites, or a region by --cells.")
    series = np.diff(panel.series().astype(np.float64)) if spearman is None else _ranks(panel.series())
    _normalise_rows(series)
    sources = []
    targets = []
    weights = []
    for start in range(0, len(series), _BLOCK):
        correlations = np.round(series[start : start + _BLOCK] @ series.T, _DECIMALS)
        np.fill_diagonal(correlations[:, start:], 0)  # of each cell with itself
        best_cells = np.argsort(-correlations, axis=1, kind="stable")[:, :most]
        best = np.take_along_axis(correlations, best_cells, axis=1)
        row, column = np.nonzero((best > 0) & (best >= (spearman or 0)))
        sources.append(start + row)
        targets.append(best_cells[row, column])
        weights.append(best[row, column])
    return _with_lone_cells(panel.cells, np.concatenate(sources), np.concatenate(targets), np.concatenate(weights))


def from_events(log: EventLog, step: int, until: int | None) -> Graph:
    """An edge for each step in which subscribers moved between two cells, weighing their number."""
    index_of = {cell: index for index, cell in enumerate(log.cells)}
    moves = ((time, index_of[source], index_of[target]) for time, source, target in count_moves(log, step, until))
    time, source, target = np.fromiter(moves, np.dtype((np.int64, 3))).T
    return Graph.of(log.cells, source, target, np.ones(len(time)), time)  # which adds up the edges that repeat
