"""`celltide.forecast`: each cell's coming steps, with a band."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from celltide.api.checks import quantile_levels
from celltide.api.keywords import BundleOrModel, Data, Frame, Keywords, Limit, Steps, Table, Time, Unpack
from celltide.api.tables import frame_like, needs_kpi_column
from celltide.api.wording import public
from celltide.arrays import Floats, Ints
from celltide.data.columns import Columns, along
from celltide.data.limits import Limits, limits_for, read_limits
from celltide.data.panel import Panel
from celltide.decisions.limit_check import LimitCheck
from celltide.decisions.rows import forecast_columns
from celltide.errors import listed, log
from celltide.runtime.bands import Forecast
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.forecasting import first_steps, histories, results, slices
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Model
from celltide.runtime.window import cut


@public(Keywords)
def forecast(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    horizon: Steps | None = None,
    since: Time | None = None,
    coverage: float = 0.8,
    above: Limit | None = None,
    quantiles: float | Sequence[float] | None = None,
    experts: bool = False,
    graph: Table | None = None,
    **keywords: Unpack[Keywords],
) -> Frame:
    """Forecasts each cell, with a band and a flag for likely peaks.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model forecasts.
        horizon: How far ahead: a number of steps, or a span such as "7d". The default is the bundle's.
        since: Forecasts from every origin from this time on, and not only from the end of the data.
        coverage: The share of the values that the band from `lower` to `upper` is to hold.
        above: Adds the column `chance`, that a step reaches this limit: a number, or a table `cell,threshold`.
        quantiles: Levels between 0 and 1. Each adds a column: [0.1, 0.95] adds `q0.1` and `q0.95`.
        experts: Adds a column with the weight of each of a MoQ model's experts.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with the columns `cell`, `origin`, `time`, `forecast`, `lower`, `upper` and
        `peak`. Times are in UTC. With several KPIs, the column `kpi` names each row's.

    Example:
        >>> week = celltide.forecast("kpis.csv", horizon="7d", above=400, quantiles=[0.95])
    """
    parts = forecasts_in_columns(
        data,
        bundle=bundle,
        horizon=horizon,
        since=since,
        coverage=coverage,
        above=above,
        quantiles=quantiles,
        experts=experts,
        graph=graph,
        **keywords,
    )
    return frame_like(data, parts)


def forecasts_in_columns(
    data: Any,
    *,
    horizon: Any = None,
    since: object = None,
    coverage: float = 0.8,
    above: object = None,
    experts: bool = False,
    quantiles: object = None,
    **flags: Any,
) -> Iterator[Columns]:
    """The table of `forecast`, for a few cells at a time."""
    inputs = Inputs.of(data, flags)
    levels = quantile_levels(quantiles)
    limits = None if above is None else read_limits(above, "--above", inputs.options)
    notices = CellNotices(limits)
    for model, piece in inputs.pairs():
        origin_steps = first_steps(piece, time_of(since, model))
        steps = model.steps(horizon)
        inputs.screened(model, piece, origin_steps)
        values_per_cell = len(origin_steps) * steps * max(len(levels), 1)
        for panel in slices(model, piece, values_per_cell):
            band, chance_column, quantile_columns = _run(model, panel, origin_steps, steps, coverage, limits, levels)
            added = _expert_columns(model, panel, origin_steps, steps) if experts else {}
            added |= chance_column
            if needs_kpi_column(inputs, model):
                added["kpi"] = along(panel.kpis, 0, 3)
            added |= quantile_columns
            notices.add(model, panel, band.forecast)
            yield forecast_columns(panel, origin_steps, band, **added)
    inputs.wild.warn()
    notices.warn()


def _run(
    model: Model,
    panel: Panel,
    origin_steps: Ints,
    steps: int,
    coverage: float,
    limits: Limits | None,
    levels: list[float],
) -> tuple[Forecast, Columns, Columns]:
    """The forecast, its `chance` column and its quantiles' columns, from one run of the network for each origin.

    Each array is (cells, origins, steps). Without `limits` there is no chance, and without `levels` no quantile.
    """
    wanted = Wanted.FORECAST | Wanted.BAND
    extras = Extras()
    if limits is not None:
        wanted |= Wanted.CHANCE
        extras = extras._replace(above=limits_for(limits, panel.cells))
    if levels:
        wanted |= Wanted.QUANTILES
        extras = extras._replace(levels=np.array(levels))
    median, lower, upper, peak, *further = results(model, panel, origin_steps, steps, extras, coverage, wanted)

    chance_column: Columns = {}
    if limits is not None:
        chance_column["chance"] = further.pop(0)
    quantile_columns: Columns = {}
    if levels:
        by_level = further.pop(0)
        for index, level in enumerate(levels):
            quantile_columns[f"q{np.format_float_positional(level)}"] = by_level[..., index]
    return Forecast(median, lower, upper, peak), chance_column, quantile_columns


def _expert_columns(model: Model, panel: Panel, origin_steps: Ints, steps: int) -> Columns:
    """Each expert's weight, as (cells, origins, steps)."""
    by_origin = [
        model.expert_weights(history, origin)[:, :steps]
        for history, origin in histories(panel, origin_steps, model.window)
    ]
    by_expert = np.moveaxis(np.stack(by_origin, axis=1), 3, 0)
    names = dict.fromkeys(detail.partition("@")[0] for detail in model.manifest.details)  # each is "expert@step"
    return dict(zip(names, by_expert, strict=True))


class CellNotices:
    """Collects the cells whose forecast needs a warning, so that each warning is given once."""

    def __init__(self, limits: Limits | None = None) -> None:
        self._limits = limits
        self._unmeasured: list[str] = []
        self._silent: list[str] = []
        self._without_limit: list[str] = []
        self._limit_check = LimitCheck("--above")

    def add(self, model: Model, panel: Panel, median: Floats) -> None:
        """`median` is the Panel's forecast, as (cells, origins, steps)."""
        has_no_forecast = np.asarray(np.isnan(median).any(axis=(1, 2)))
        last_day = cut(panel.values[:, :, 0], panel.steps, model.manifest.task.day)
        is_silent = np.isnan(last_day).all(axis=1) & ~has_no_forecast
        self._unmeasured += itertools.compress(panel.cells, has_no_forecast)
        self._silent += itertools.compress(panel.cells, np.asarray(is_silent))
        if self._limits is not None:
            self._limit_check.add(model, panel, limits_for(self._limits, panel.cells))
        if isinstance(self._limits, dict):
            self._without_limit += [cell for cell in panel.cells if cell not in self._limits]

    def warn(self) -> None:
        self._limit_check.warn()
        cells_by_message = {
            "no measurement in the window, so no forecast, for {}": self._unmeasured,
            "no measurement in the last day for {}; their forecasts rest on older data": self._silent,
            "--above has no limit, so there is no chance, for {}": self._without_limit,
        }
        for message, cells in cells_by_message.items():
            if cells:
                log.warning("warning: %s.", message.format(listed(dict.fromkeys(cells))))
