"""Runs a model over a Panel, from the last origin or from many.

An origin is given by its `first` step: the Panel's index of the first step that is forecast. The history ends just
before it. `firsts` holds one such index for each origin.
"""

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
from celltide.runtime.model import DEFAULT_COVERAGE, Horizon, Model
from celltide.runtime.window import cut

_VALUES_AT_ONCE = 1 << 20  # in one array of results, which is then 4 MiB


def options_for(task: Task, flags: dict[str, Any]) -> ReadOptions:
    """Options that read data as the model's training did, except where a flag says otherwise."""
    given = ReadOptions.from_keywords(flags)
    if len(task.kpis) > 1 and given.kpi and len(given.kpi) != len(task.kpis):
        raise CelltideError(f"the model reads {len(task.kpis)} KPIs, and --kpi gives {len(given.kpi)}.")
    if task.kpis and not _has_trained_kpis(task, given):
        log.warning("the model was trained on %s, and is given %s.", listed(task.kpis), listed(given.kpi))
    remembered = {
        "kpi": task.kpis,
        "timezone": task.timezone,
        "step": task.step if task.source_step else None,
        "kind": task.kpi_kind if _keeps_kind(task, given) else None,
        "aggregate": task.aggregate if _keeps_aggregate(task, given) else None,
        "gap_when": task.gap_when,
        "optional_gaps": not flags.get("gap_when"),
        "likely_step": task.source_step or task.step,
        "one_kpi": True,
    }
    overrides = {name: value for name, value in flags.items() if value is not None}
    return ReadOptions.from_keywords(remembered | overrides)


def _has_trained_kpis(task: Task, given: ReadOptions) -> bool:
    """Whether --kpi is left out, or names the KPIs of training in any spelling."""
    return not given.kpi or list(map(key, given.kpi)) == list(map(key, task.kpis))


def _keeps_kind(task: Task, given: ReadOptions) -> bool:
    """Whether the kind of training's KPI holds for this data. Several KPIs' kinds are told anew, as in training."""
    if given.kind or not task.kpis or not _has_trained_kpis(task, given):
        return False
    return len(task.kpis) == 1 or task.kpi_kind == "cumulative"


def _keeps_aggregate(task: Task, given: ReadOptions) -> bool:
    """Whether to resample as training did. Otherwise each KPI's kind decides between the sum and the mean."""
    if given.kind:
        return False
    return _keeps_kind(task, given) or task.first_version or task.aggregate == "max"


def check_step(panel: Panel, task: Task) -> Panel:
    """The Panel, if it has the model's step."""
    if panel.period == task.step:
        return panel
    data_step = format_duration(panel.period)
    model_step = format_duration(task.step)
    way_out = f"Pass --step {model_step} to resample it" if task.step % panel.period == 0 else "Train on this data"
    raise CelltideError(f"the data's step is {data_step}, but the model's step is {model_step}. {way_out}.")


def first_steps(panel: Panel, since: int | None, scored: int = 0, every: int = 1) -> Ints:
    """The first steps of the origins from the time `since` on, `every` steps apart; with no time, of the last origin.

    With `scored`, that many steps after each origin must lie in the data.
    """
    if since is None:
        return np.array([panel.steps])
    steps_before = -((panel.first - since) // panel.period)  # rounded up
    first = max(steps_before, 1)
    last = panel.steps - scored
    if first > last or (scored and first < 2):
        span = f"from {format_time(panel.first)} to {format_time(panel.seconds[-1])}"
        need = f"history before it and {scored} steps after it" if scored else "to be no later than the next step"
        raise CelltideError(f"--since {format_time(since)} needs {need}; the data runs {span}.")
    return np.arange(first, last + 1, every)


def history_at(panel: Panel, first: int, window: int) -> tuple[Floats, np.datetime64]:
    """One origin's history and time. The history is (cells, window), with a last axis if there are several KPIs."""
    values = panel.values[:, :, 0] if len(panel.kpis) == 1 else panel.values
    return cut(values, first, window), panel.start + (first - 1) * panel.step


def histories(panel: Panel, firsts: Ints, window: int) -> Iterator[tuple[Floats, np.datetime64]]:
    """Each origin's history and time."""
    for first in firsts.tolist():
        yield history_at(panel, first, window)


def slices(model: Model, panel: Panel, values: int) -> Iterator[Panel]:
    """Splits a Panel by cells, so that results of `values` numbers a cell stay small. A graph model takes all cells."""
    cells = len(panel.cells)
    cells_at_once = cells if model.manifest.graph else max(_VALUES_AT_ONCE // values, 1)
    return (panel.rows(slice(start, start + cells_at_once)) for start in range(0, cells, cells_at_once))


def slices_for_origins(model: Model, panel: Panel, origins: int) -> Iterator[Panel]:
    """As `slices`, for forecasts of the model's own horizon from so many origins."""
    return slices(model, panel, origins * model.horizon)


def results(
    model: Model, panel: Panel, firsts: Ints, steps: int, extras: Extras | None, coverage: float, wanted: int
) -> list[Array]:
    """What is `wanted` of the model, each as (cells, origins, ...)."""
    by_origin = [
        model.results(history, origin, panel.cells, steps, extras, coverage, wanted)
        for history, origin in histories(panel, firsts, model.window)
    ]
    return [np.stack(arrays, axis=1) for arrays in zip(*by_origin, strict=True)]


def forecasts(
    model: Model, panel: Panel, firsts: Ints, coverage: float = DEFAULT_COVERAGE, horizon: Horizon = None
) -> Forecast:
    """Forecasts with their bands, as arrays of (cells, origins, horizon)."""
    return Forecast(*results(model, panel, firsts, model.steps(horizon), None, coverage, Wanted.FORECAST | Wanted.BAND))


def chances(model: Model, panel: Panel, firsts: Ints, limits: Floats, horizon: Horizon = None) -> Floats:
    """The chance of a value at or above its cell's limit, as (cells, origins, horizon)."""
    extras = Extras(above=limits)
    (chance,) = results(model, panel, firsts, model.steps(horizon), extras, DEFAULT_COVERAGE, Wanted.CHANCE)
    return chance


def quantiles(model: Model, panel: Panel, first: int, steps: int, levels: Floats) -> Floats:
    """Quantiles from one origin, as (cells, steps, levels). Past its reach, a model goes on from its own medians."""
    history, first_origin = history_at(panel, first, model.window)
    parts = []
    for done in range(0, steps, model.max_horizon):
        origin = first_origin + done * panel.step
        horizon = min(steps - done, model.max_horizon)
        parts.append(model.quantiles(history, origin, levels, panel.cells, horizon=horizon))
        if done + horizon < steps:
            history = _continued(history, model.predict(history, origin, panel.cells, horizon=horizon))
    return np.concatenate(parts, axis=1)


def _continued(history: Floats, medians: Floats) -> Floats:
    """The history, moved on by the medians of its first KPI. Any further KPI gets gaps."""
    cells, steps = medians.shape
    following = np.full((cells, steps, *history.shape[2:]), np.nan, np.float32)
    following.reshape(cells, steps, -1)[:, :, 0] = medians
    return np.concatenate([history[:, steps:], following], axis=1)
