"""`celltide.plot`: chooses the cells, and finds the history and the forecast to draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from celltide.api.chart import CellCurves, Outlook, check_picture_path, draw, save
from celltide.api.forecasting import CellNotices
from celltide.api.keywords import (
    BundleOrModel,
    Data,
    Duration,
    FrameLike,
    Names,
    PathName,
    PlotKeywords,
    Steps,
    Table,
    Unpack,
)
from celltide.api.outputs import refuse_to_replace, tables_among
from celltide.api.tables import column_names
from celltide.api.wording import public
from celltide.arrays import Array
from celltide.data.panel import Panel, several_kpis
from celltide.data.readers import read_panel
from celltide.data.readers.options import matches
from celltide.data.times import DAY, WEEK, origin_seconds, seconds_in
from celltide.errors import CelltideError, as_path, listed, log, nearest, quoted
from celltide.runtime.forecasting import first_steps, forecasts
from celltide.runtime.inputs import Inputs
from celltide.runtime.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CELLS = 48  # in one figure; more could not be read
_LEAST_HISTORY_STEPS = 56  # a week of daily steps would be too short a line


@public(PlotKeywords)
def plot(
    data: Data,
    forecast: FrameLike | dict[str, Any] | bool | None = None,
    cells: Names | None = None,
    *,
    bundle: BundleOrModel | None = None,
    horizon: Steps | None = None,
    coverage: float = 0.8,
    history: Duration | None = None,
    graph: Table | None = None,
    out: PathName | None = None,
    **keywords: Unpack[PlotKeywords],
) -> Figure:
    """Draws each cell's recent history, its forecast and the band. It needs Matplotlib.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those. It must give one KPI.
        forecast: What `celltide.forecast` gave; of several origins, the last is drawn. With None, the forecast is
            made here. With False, only the history is drawn.
        cells: The cells to draw: names, or patterns such as "A*". By default all are, up to 48.
        bundle: The model that makes the forecast: a bundle's path, or a model from `load`. The default is the starter.
        horizon: How far ahead to forecast. The default is a day, and at least 7 steps, as far as the model reaches.
        coverage: The share of the values that the band is to hold.
        history: How much history to draw, such as "3d". The default is a week, and at least 56 steps.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        out: Also writes the picture to this file. Its ending, such as .png, .svg or .pdf, gives the format.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A Matplotlib figure, with an axes for each cell. Its times are in the data's zone.

    Example:
        >>> tomorrow = celltide.forecast("kpis.csv", horizon="1d")
        >>> figure = celltide.plot("kpis.csv", tomorrow, cells="S001-*", out="site.png")
    """
    patterns = [cells] if isinstance(cells, str | int) else list(() if cells is None else cells)
    patterns = list(map(str, patterns))
    # A bundle may be a graph model, whose forecast of one cell needs all the others.
    cells_to_read = patterns if patterns and bundle is None else None
    inputs = Inputs.of(data, {**keywords, "bundle": bundle, "graph": graph, "cells": cells_to_read})
    path = None if out is None else as_path(out, "out")
    if path is not None:
        check_picture_path(path)
        refuse_to_replace({"--out": path}, [inputs.data, bundle, graph, tables_among(keywords)])

    if forecast is None or forecast is True:
        panel, outlooks = _forecast_here(inputs, patterns, horizon, coverage)
        band_label = f"{coverage:.0%} band"
    else:
        if bundle is not None or horizon is not None:
            raise CelltideError("bundle= and horizon= are for a forecast that plot makes. Leave them or forecast= out.")
        panel = _history_alone(inputs, patterns)
        outlooks = {} if forecast is False else _outlooks_in_table(forecast, panel)
        band_label = "band"

    span = max(WEEK, _LEAST_HISTORY_STEPS * panel.period) if history is None else seconds_in(history)
    curves = [_curves_of(panel, row, outlooks.get(cell), span) for row, cell in enumerate(panel.cells)]
    figure = draw(curves, panel.kpis[0], panel.timezone, band_label, for_a_screen=path is None)
    if path is not None:
        save(figure, path)
    return figure


def _chosen_cells(cells: Sequence[str], patterns: list[str]) -> list[str]:
    """The cells that match, in the order of the patterns, and no more than a figure holds."""
    chosen = [] if patterns else list(cells)
    for pattern in patterns:
        matching = [cell for cell in cells if matches(cell, (pattern,))]
        if not matching:
            raise CelltideError(f"--cells: no cell matches {quoted(pattern)}.")
        chosen += matching
    chosen = list(dict.fromkeys(chosen))
    if len(chosen) > MAX_CELLS:
        log.warning("warning: only the first %d of %d cells are drawn. Pick some with --cells.", MAX_CELLS, len(chosen))
    return chosen[:MAX_CELLS]


def _history_alone(inputs: Inputs, patterns: list[str]) -> Panel:
    panel = read_panel(inputs.data, replace(inputs.options, one_kpi=True))
    if len(panel.kpis) > 1:
        raise several_kpis(panel.kpis)
    return panel.with_cells(_chosen_cells(panel.cells, patterns))


def _default_steps(model: Model, step: int) -> int:
    return min(max(DAY // step, 7), model.max_horizon)


def _forecast_here(
    inputs: Inputs, patterns: list[str], horizon: Any, coverage: float
) -> tuple[Panel, dict[str, Outlook]]:
    """The chosen cells' history, and each one's forecast from its end."""
    model, network = inputs.only_pair()
    if model.manifest.idle:
        raise CelltideError("a plot is of forecasts, and this bundle predicts idle windows.")
    chosen = network.with_cells(_chosen_cells(network.cells, patterns))
    seen = network if model.manifest.graph else chosen
    steps = _default_steps(model, seen.period) if horizon is None else model.steps(horizon)
    origin_steps = first_steps(seen, None)
    band = forecasts(model, seen, origin_steps, coverage, steps)

    inputs.screened(model, seen, origin_steps)
    inputs.wild.warn()
    notices = CellNotices()
    notices.add(model, seen, band.forecast)
    notices.warn()

    times = seen.times[-1] + seen.step * np.arange(1, steps + 1)
    outlooks = {
        cell: Outlook(times, band.forecast[row, 0], band.lower[row, 0], band.upper[row, 0])
        for row, cell in enumerate(seen.cells)
    }
    return chosen, outlooks


def _outlooks_in_table(table: Any, panel: Panel) -> dict[str, Outlook]:
    """The forecast from the last origin of each of the Panel's cells, out of the table that `forecast` gives."""
    names = column_names(table)
    missing = [name for name in ("cell", "origin", "time", "forecast", "lower", "upper") if name not in names]
    if missing:
        raise CelltideError(f"forecast= takes the frame that celltide.forecast gives. This lacks {listed(missing)}.")
    row_cells = np.asarray(table["cell"]).astype(str)
    is_of_kpi = np.ones(len(row_cells), bool)
    if "kpi" in names:
        row_kpis = np.asarray(table["kpi"]).astype(str)
        is_of_kpi = row_kpis == panel.kpis[0]
        if not is_of_kpi.any():
            others = nearest(panel.kpis[0], set(row_kpis.tolist()))
            raise CelltideError(f"the forecast has no KPI {quoted(panel.kpis[0])}. {others}")
    origins = _times_in(table["origin"])
    times = _times_in(table["time"])
    values = [np.asarray(table[name], np.float64) for name in ("forecast", "lower", "upper")]

    outlooks = {}
    for cell in panel.cells:
        rows = np.flatnonzero((row_cells == cell) & is_of_kpi)
        if len(rows):
            rows = rows[origins[rows] == origins[rows].max()]
            rows = rows[np.argsort(times[rows])]
            outlooks[cell] = Outlook(times[rows], *(column[rows] for column in values))
    without_forecast = [cell for cell in panel.cells if cell not in outlooks]
    if without_forecast:
        log.warning("warning: the forecast has no rows for %s.", listed(without_forecast))
    return outlooks


def _times_in(column: Any) -> Array:
    """A column of times, or of ISO text, as datetime64 in UTC."""
    if hasattr(getattr(column, "dtype", None), "tz"):  # pandas would give zoned times as objects
        column = column.dt.tz_convert(None)
    values = np.asarray(column)
    if values.dtype.kind == "M":
        return values.astype("datetime64[s]")
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([origin_seconds(time) for time in distinct.tolist()], "datetime64[s]")[places]


def _curves_of(panel: Panel, row: int, outlook: Outlook | None, span: int) -> CellCurves:
    """One cell's measurements from `span` seconds before its forecast up to the forecast's end."""
    times = panel.times
    if outlook is None:
        is_shown = times > times[-1] - np.timedelta64(span, "s")
    else:
        is_shown = (times >= outlook.times[0] - np.timedelta64(span, "s")) & (times <= outlook.times[-1])
    return CellCurves(panel.cells[row], times[is_shown], panel.values[row, is_shown, 0], outlook)
