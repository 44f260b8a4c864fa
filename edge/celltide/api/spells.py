"""`celltide.unusual`: the spells in which a cell left its forecast."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from celltide.api.keywords import BundleOrModel, Data, Frame, Keywords, Table, Time, Unpack
from celltide.api.tables import frame_like, needs_kpi_column
from celltide.api.wording import public
from celltide.data.columns import Coded, Columns
from celltide.decisions.unusual import FALSE_ALERTS, LOOK_BACK, lasting_spells, spell_columns, spells_since
from celltide.runtime.forecasting import first_steps
from celltide.runtime.inputs import Inputs, time_of


@public(Keywords)
def unusual(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    since: Time | None = None,
    false_alerts: float = FALSE_ALERTS,
    graph: Table | None = None,
    **keywords: Unpack[Keywords],
) -> Frame:
    """Lists the spells in which a cell dropped, surged or fell silent.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model forecasts.
        since: Lists every spell from this time on, and not only those that still last.
        false_alerts: How many false alerts of each kind are accepted, for one cell and one day.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with a row for each spell and the columns of `celltide unusual`.

    Example:
        >>> spells = celltide.unusual("kpis.csv", since="2026-01-20")
    """
    parts = unusual_in_columns(data, bundle=bundle, since=since, false_alerts=false_alerts, graph=graph, **keywords)
    return frame_like(data, parts)


def unusual_in_columns(
    data: Any, *, since: object = None, false_alerts: float = FALSE_ALERTS, **flags: Any
) -> Iterator[Columns]:
    """The table of `unusual`, for one KPI of one piece of the data at a time."""
    inputs = Inputs.of(data, flags)
    for model, panel in inputs.pairs():
        first_step = int(first_steps(panel, time_of(since, model))[0])
        earliest_origin = first_step - LOOK_BACK * model.manifest.task.season
        inputs.screened(model, panel, np.array([earliest_origin]))
        if since is None:
            spells = lasting_spells(model, panel, false_alerts)
        else:
            spells = spells_since(model, panel, first_step, false_alerts)
        columns = spell_columns(panel, spells)
        if needs_kpi_column(inputs, model):
            columns["kpi"] = Coded(panel.kpis, np.zeros(len(spells), np.int32))
        yield columns
    inputs.wild.warn()
