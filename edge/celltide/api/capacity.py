"""`celltide.congestion`: which cells are likely to reach their limit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from celltide.api.checks import AT_LEAST
from celltide.api.forecasting import CellNotices
from celltide.api.keywords import BundleOrModel, Data, Frame, Keywords, Limit, Steps, Table, Unpack
from celltide.api.tables import frame_like, needs_kpi_column
from celltide.api.wording import public
from celltide.data.columns import Coded, Columns, joined
from celltide.data.limits import read_limits
from celltide.decisions.congestion import congestion_chances, likeliest_first
from celltide.decisions.rows import congestion_columns
from celltide.runtime.inputs import Inputs


@public(Keywords)
def congestion(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    above: Limit | None = None,
    horizon: Steps | None = None,
    at_least: int = 1,
    graph: Table | None = None,
    **keywords: Unpack[Keywords],
) -> Frame:
    """Gives each cell's chance of reaching a limit within the horizon, as `celltide congestion` does.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model forecasts.
        above: The limit: a number, or a table `cell,threshold`. The default is each window's 0.995 quantile.
        horizon: How far ahead: a number of steps, or a span. The default is a week, or as far as the model reaches.
        at_least: How many steps must reach the limit.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with a row for each cell, the likeliest first. Its columns are `cell`, `origin`,
        `threshold`, `chance`, `steps` (how many are expected to reach the limit), `first` (the step with which the
        chance passes one half) and `worst` (the likeliest step).

    Example:
        >>> week = celltide.congestion("kpis.csv", horizon="7d")
    """
    parts = congestion_in_columns(
        data, bundle=bundle, above=above, horizon=horizon, at_least=at_least, graph=graph, **keywords
    )
    return frame_like(data, parts)


def congestion_in_columns(
    data: Any, *, above: object = None, horizon: Any = None, at_least: int = 1, **flags: Any
) -> Iterator[Columns]:
    """The table of `congestion`. It comes in one part, as it is sorted."""
    inputs = Inputs.of(data, flags)
    at_least = AT_LEAST.checked("at_least", at_least)
    limits = None if above is None else read_limits(above, "--above", inputs.options)
    notices = CellNotices(limits)
    parts = []
    for model, panel in inputs.pairs():
        chances = congestion_chances(model, panel, limits, horizon, at_least)
        screened = inputs.screened(model, panel, np.array([panel.steps]))
        highest_readings = np.fmax.reduce(screened.values[:, -model.window :, :1], axis=1, keepdims=True)
        notices.add(model, panel, highest_readings)  # like a forecast, these are NaN where nothing was measured
        columns = congestion_columns(panel, panel.steps, chances)
        if needs_kpi_column(inputs, model):
            columns["kpi"] = Coded(panel.kpis, np.zeros(len(panel.cells), np.int32))
        parts.append(columns)
    yield likeliest_first(joined(parts))
    inputs.wild.warn()
    notices.warn()
