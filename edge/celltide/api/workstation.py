"""`celltide.cluster`, `make_graph`, `simulate` and `report`. The workstation's packages do the work."""

from __future__ import annotations

from celltide.api.entry_points import call_installed
from celltide.api.keywords import (
    BundleOrModel,
    Data,
    Duration,
    Frame,
    Hours,
    Keywords,
    Limit,
    PathName,
    ReadingKeywords,
    Steps,
    Table,
    Time,
    Unpack,
)
from celltide.api.tables import frame_like
from celltide.api.wording import public
from celltide.data.columns import Coded, Columns, along, as_times, flattened
from celltide.data.graph import ALWAYS, Graph
from celltide.data.panel import Panel


@public(ReadingKeywords)
def cluster(
    data: Data,
    *,
    k: int = 3,
    hours: Hours | None = None,
    centres: PathName | None = None,
    **keywords: Unpack[ReadingKeywords],
) -> Frame:
    """Groups cells by how their traffic moves: k-means on the three numbers that `tdc` gives for each KPI.

    Args:
        data: A path, a Panel, a frame, or a list of those. It may also be what `tdc` gave, as files or frames.
        k: How many clusters, from 2 to 100.
        hours: Counts only these local hours of each day: "7-10" or (7, 10) is 07:00 up to 10:00.
        centres: Saves the centres in this file, which `tdc` and `evaluate` take as `clusters`.
        **keywords: How to read the data, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with the columns `cell` and `cluster`. Clusters are numbered from 0, the calmest,
        up. A cell with too few measurements has none.

    Example:
        >>> groups = celltide.cluster("kpis.csv", k=2, centres="centres.json")
    """
    clustering = call_installed("cluster", data, k=k, hours=hours, centres=centres, **keywords)
    return frame_like(data, [clustering.columns()])


@public(ReadingKeywords)
def make_graph(
    correlation: Data | None = None,
    *,
    sites: Table | None = None,
    handovers: Table | None = None,
    events: Table | None = None,
    until: Time | None = None,
    neighbours: int = 8,
    radius: float = 2.0,
    spearman: float | bool | None = None,
    static: bool = False,
    out: PathName | None = None,
    **keywords: Unpack[ReadingKeywords],
) -> Frame:
    """Makes a graph of neighbouring cells, as `celltide graph` does. Give one of the first four arguments.

    Args:
        correlation: Data of one KPI. It links the cells whose changes are most alike.
        sites: A table `cell,lat,lon`. It links the nearest cells.
        handovers: A table `source,target,count[,time]`. It links the cells with the most handovers.
        events: A log `time,cell,subscriber`. It links the cells that subscribers moved between, in each `step`
            (20 minutes by default).
        until: Uses only what came before this time.
        neighbours: The most neighbours of one cell, up to 64.
        radius: With `sites`, the furthest that a neighbour may be, in km.
        spearman: With `correlation`, correlates ranks, and keeps the pairs that reach this value. True is 0.92.
        static: Adds the steps of `handovers` or `events` up into one graph.
        out: Also writes the graph to this file.
        **keywords: How to read the data or the table, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with the columns `source`, `target`, `weight`, and `time` if the graph has steps.
        A cell with no neighbour has an edge to itself. The other functions take the frame as their `graph`.

    Example:
        >>> graph = celltide.make_graph(correlation="kpis.csv", until="2026-01-20", neighbours=4)
    """
    graph = call_installed(
        "make_graph",
        correlation=correlation,
        sites=sites,
        handovers=handovers,
        events=events,
        until=until,
        neighbours=neighbours,
        radius=radius,
        spearman=spearman,
        static=static,
        out=out,
        **keywords,
    )
    given = next(source for source in (correlation, sites, handovers, events) if source is not None)
    return frame_like(given, [_edge_columns(graph)])


def _edge_columns(graph: Graph) -> Columns:
    columns: Columns = {
        "source": Coded(graph.cells, graph.edges["source"]),
        "target": Coded(graph.cells, graph.edges["target"]),
        "weight": graph.edges["weight"],
    }
    if graph.last_time != ALWAYS:
        columns["time"] = as_times(graph.edges["time"])
    return columns


@public()
def simulate(
    out: PathName | None = None,
    *,
    cells: int = 24,
    days: float = 28,
    step: Duration = "15min",
    start: Time = "2026-01-05T00:00:00Z",
    seed: int = 0,
    mixed: bool = False,
    format: str | None = None,
    sites: PathName | None = None,
    events: PathName | None = None,
) -> Frame:
    """Makes up a network's traffic. The same arguments give the same traffic.

    Args:
        out: Writes the traffic to this file or folder, in place of returning it.
        cells: How many cells. A site has three.
        days: How many days.
        step: The length of an interval: whole minutes that divide a day.
        start: The time of the first interval.
        seed: Another seed gives another network.
        mixed: Gives the cells every kind of KPI, with bursts, growth, holidays and outages.
        format: How `out` is written: "csv", "3gpp" or "parquet". The last two are folders, unless `out` ends in
            .parquet.
        sites: Also writes a table `cell,lat,lon` to this file.
        events: Also writes a log `time,cell,subscriber` to this file.

    Returns:
        A frame with the columns `time`, `cell` and `traffic`. With `out`, it is None.

    Example:
        >>> traffic = celltide.simulate(cells=6, days=21, step="1h")
    """
    panel = call_installed(
        "simulate",
        out,
        cells=cells,
        days=days,
        step=step,
        start=start,
        seed=seed,
        mixed=mixed,
        format=format,
        sites=sites,
        events=events,
    )
    return None if panel is None else frame_like(panel, [_traffic_columns(panel)])


def _traffic_columns(panel: Panel) -> Columns:
    by_step = panel.series().T
    return flattened(
        by_step.shape, time=panel.times[:, None], cell=along(panel.cells, 1, 2), **{panel.kpis[0]: by_step}
    )


@public(Keywords)
def report(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    out: PathName | None = None,
    horizon: Steps | None = None,
    above: Limit | None = None,
    idle_below: Limit | None = None,
    risk: float = 0.05,
    since: Time | None = None,
    sites: Table | None = None,
    k: int = 3,
    coverage: float = 0.8,
    graph: Table | None = None,
    **keywords: Unpack[Keywords],
) -> str:
    """Makes one HTML page of the coming days, congestion, sleep, unusual cells and the model's scores.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model forecasts.
        out: Also writes the page to this file.
        horizon: How far ahead to show. The default is a week, or as far as the bundle reaches.
        above: The limit of congestion: a number, or a table `cell,threshold`. The default is each window's 0.995
            quantile.
        idle_below: Shows the idle windows below this load: a number, or a table `cell,threshold`.
        risk: The highest chance that such a window is spoiled.
        since: Where the test period begins. The default is the last fifth of the data, and at most a week.
        sites: A table `cell,lat,lon`, for the map.
        k: How many clusters, from 2 to 8.
        coverage: The share of the values that the band is to hold.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        The page's HTML, which needs no other file and no network.

    Example:
        >>> page = celltide.report("kpis.csv", out="report.html", idle_below=20)
    """
    return call_installed(
        "report",
        data,
        bundle=bundle,
        out=out,
        horizon=horizon,
        above=above,
        idle_below=idle_below,
        risk=risk,
        since=since,
        sites=sites,
        k=k,
        coverage=coverage,
        graph=graph,
        **keywords,
    )
