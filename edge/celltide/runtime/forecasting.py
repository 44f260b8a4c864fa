"""Runs a model over a Panel, from the last origin or from many."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide.data.panel import Panel
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.times import format_duration, format_time
from celltide.errors import CelltideError, listed, log
from celltide.runtime.bands import Forecast
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.manifest import Task
from celltide.runtime.model import Horizon, Model
from celltide.runtime.window import cut

_VALUES_AT_ONCE = 1 << 20


def options_for(task: Task, flags: dict[str, Any]) -> ReadOptions:
    """Reads data as the model's training did, except where a flag says otherwise."""
    given = ReadOptions.from_keywords(flags)
    same = not given.kpi or list(map(key, given.kpi)) == list(map(key, task.kpis))
    if len(task.kpis) > 1 and len(given.kpi or task.kpis) != len(task.kpis):
        raise CelltideError(f"the model reads {len(task.kpis)} KPIs, and --kpi gives {len(given.kpi)}.")
    if task.kpis and not same:
        log.warning("the model was trained on %s, and is given %s.", listed(task.kpis), listed(given.kpi))
    # The kinds of several KPIs are told anew, as in training.
    one = bool(task.kpis) and same and not given.kind and (len(task.kpis) == 1 or task.kpi_kind == "cumulative")
    remembered = {
        "kpi": task.kpis,
        "timezone": task.timezone,
        "step": task.step if task.source_step else None,
        "kind": task.kpi_kind if one else None,
        "aggregate": task.aggregate
        if not given.kind and (one or task.first_version or task.aggregate == "max")
        else None,
        "gap_when": task.gap_when,
        "optional_gaps": not flags.get("gap_when"),
        "likely_step": task.source_step or task.step,
        "one_kpi": True,
    }
    return ReadOptions.from_keywords(remembered | {name: value for name, value in flags.items() if value is not None})


def check_step(panel: Panel, task: Task) -> Panel:
    if panel.period != task.step:
        data, model = format_duration(panel.period), format_duration(task.step)
        way_out = f"Pass --step {model} to resample it" if task.step % panel.period == 0 else "Train on this data"
        raise CelltideError(f"the data's step is {data}, but the model's step is {model}. {way_out}.")
    return panel


def first_steps(panel: Panel, since: int | None, scored: int = 0, every: int = 1) -> Ints:
    """The index of each origin's first forecast step. With `scored`, that many steps must lie in the data."""
    if since is None:
        return np.array([panel.steps])
    first = max(-((panel.first - since) // panel.period), 1)
    if first > panel.steps - scored or (scored and first < 2):
        span = f"from {format_time(panel.first)} to {format_time(panel.seconds[-1])}"
        need = f"history before it and {scored} steps after it" if scored else "to be no later than the next step"
        raise CelltideError(f"--since {format_time(since)} needs {need}; the data runs {span}.")
    return np.arange(first, panel.steps - scored + 1, every)


def histories(panel: Panel, firsts: Ints, window: int) -> Iterator[tuple[Floats, np.datetime64]]:
    """Each origin's history and time. A Panel of one KPI gives (cells, window)."""
    values = panel.values[:, :, 0] if len(panel.kpis) == 1 else panel.values
    for first in firsts.tolist():
        yield cut(values, first, window), panel.start + (first - 1) * panel.step


def slices(model: Model, panel: Panel, values: int) -> Iterator[Panel]:
    """The Panel in as many cells at a time as keep `values` for each small. A graph model takes them all."""
    size = len(panel.cells) if model.manifest.graph else max(_VALUES_AT_ONCE // values, 1)
    return (panel.rows(slice(start, start + size)) for start in range(0, len(panel.cells), size))


def slices_for_origins(model: Model, panel: Panel, origins: int) -> Iterator[Panel]:
    """As `slices`, for forecasts of the model's own horizon from so many origins."""
    return slices(model, panel, origins * model.horizon)


def results(
    model: Model, panel: Panel, firsts: Ints, steps: int, extras: Extras | None, coverage: float, wanted: int
) -> list[Array]:
    """What is `wanted` of the model, each as (cells, origins, ...)."""
    each = [
        model.results(*at, panel.cells, steps, extras, coverage, wanted)
        for at in histories(panel, firsts, model.window)
    ]
    return [np.stack(part, axis=1) for part in zip(*each, strict=True)]


def forecasts(model: Model, panel: Panel, firsts: Ints, coverage: float = 0.8, horizon: Horizon = None) -> Forecast:
    """Arrays of (cells, origins, horizon)."""
    return Forecast(*results(model, panel, firsts, model.steps(horizon), None, coverage, Wanted.FORECAST | Wanted.BAND))


def chances(model: Model, panel: Panel, firsts: Ints, limits: Floats, horizon: Horizon = None) -> Floats:
    """(cells, origins, horizon): that the value is at or above its cell's limit."""
    return results(model, panel, firsts, model.steps(horizon), Extras(above=limits), 0.8, Wanted.CHANCE)[0]


def quantiles(model: Model, panel: Panel, first: int, steps: int, levels: Floats) -> Floats:
    """(cells, steps, levels) from one origin. Past its reach, a model goes on from its own medians."""
    ((history, origin),), parts = histories(panel, np.array([first]), model.window), []
    for done in range(0, steps, model.max_horizon):
        at, ahead = origin + done * panel.step, min(steps - done, model.max_horizon)
        parts.append(model.quantiles(history, at, levels, panel.cells, horizon=ahead))
        if done + ahead < steps:
            following = np.full((len(history), ahead, *history.shape[2:]), np.nan, np.float32)
            following.reshape(len(history), ahead, -1)[:, :, 0] = model.predict(history, at, panel.cells, horizon=ahead)
            history = np.concatenate([history[:, ahead:], following], axis=1)
    return np.concatenate(parts, axis=1)
