"""From sites, data, handovers or events to a graph of neighbouring cells."""

from dataclasses import replace
from typing import Any

from celltide.api.checks import Range
from celltide.api.outputs import refuse_to_replace, tables_among
from celltide.api.reading import options_of
from celltide.data.events import EventLog
from celltide.data.graph import Graph, read_graph, write_graph
from celltide.data.readers import read_panel
from celltide.data.readers.in_memory import Source, as_sources
from celltide.data.readers.options import ReadOptions
from celltide.data.times import MINUTE, parse_time, time_text
from celltide.data.writing import check_writable
from celltide.errors import CelltideError, as_path, log
from celltide_training import graphs
from celltide_training.sites import read_sites

NEIGHBOURS = Range(int, 1, 64)
RADIUS = Range(float, 0)
SPEARMAN = Range(float, 0, 1)
USUAL_SPEARMAN = 0.92  # where --spearman is given no value
EVENT_STEP = 20 * MINUTE  # as `celltide events` counts


def make_graph(
    *,
    neighbours: int,
    radius: float,
    static: bool,
    correlation: Any = None,
    sites: Any = None,
    handovers: Any = None,
    events: Any = None,
    until: object = None,
    spearman: float | bool | None = None,
    out: object = None,
    **reading: Any,
) -> Graph:
    """Makes the graph from the one source that is given, and writes it if `out` names a file."""
    if [source is not None for source in (correlation, sites, handovers, events)].count(True) != 1:
        raise CelltideError("give exactly one of --correlation, --sites, --handovers and --events.")
    most = NEIGHBOURS.checked("neighbours", neighbours)
    least_rank_correlation = _checked_spearman(spearman)
    if least_rank_correlation is not None and correlation is None:
        raise CelltideError("--spearman goes with --correlation.")
    sources = [] if correlation is None else as_sources(correlation)
    path = None if out is None else as_path(out, "out")
    if path:
        check_writable(path)
        refuse_to_replace({"--out": path}, [sources, sites, handovers, events, tables_among(reading)])
    options = options_of(sources, reading)
    end = parse_time(time_text(until), options.timezone) if until else None

    if sites is not None:
        cells, places = read_sites(sites, options)
        graph = graphs.from_sites(cells, places, most, RADIUS.checked("radius", radius))
    elif correlation is not None:
        graph = _from_correlation(sources, options, end, most, least_rank_correlation)
    else:
        moves = _handovers(handovers, options, end) if events is None else _moves_in_log(events, options, end)
        graph = graphs.strongest(moves.static() if static else moves, most)
    if path:
        write_graph(path, graph)
    _log_summary(graph)
    return graph


def _checked_spearman(given: float | bool | None) -> float | None:
    if given is None or given is False:
        return None
    return USUAL_SPEARMAN if given is True else SPEARMAN.checked("spearman", given)


def _from_correlation(
    sources: list[Source], options: ReadOptions, end: int | None, most: int, spearman: float | None
) -> Graph:
    panel = read_panel(sources, replace(options, one_kpi=True))
    if end is not None:
        panel = panel.before(end)
    return graphs.from_correlation(panel, most, spearman)


def _handovers(table: Any, options: ReadOptions, end: int | None) -> Graph:
    graph = read_graph(table, options=options)
    if end is None:
        return graph
    return replace(graph, edges=graph.edges[graph.edges["time"] < end])


def _moves_in_log(table: Any, options: ReadOptions, end: int | None) -> Graph:
    events = EventLog(table, options.timezone, options.date_order, options)
    return graphs.from_events(events, options.step or EVENT_STEP, end)


def _log_summary(graph: Graph) -> None:
    # A cell with no neighbour has an edge to itself, which is not counted.
    edges = graph.edges[graph.edges["source"] != graph.edges["target"]]
    lone_cells = len(graph.cells) - len(set(edges["source"].tolist()))
    log.info(f"{len(graph.cells):,} cells and {len(edges):,} edges; {lone_cells:,} cells have no neighbour.")
