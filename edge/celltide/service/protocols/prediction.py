"""What both protocols do alike: check a request's histories, and run the model on them."""

import time
from typing import Any

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.times import parse_time
from celltide.errors import CelltideError
from celltide.runtime.graph_model import GraphModel
from celltide.runtime.model import Model
from celltide.service.bodies import TooLarge

MAX_CELLS = 10_000  # in one request
MAX_OUTPUTS = 2_000_000  # values in one answer
_LATEST_ORIGIN = 2**33  # seconds, in the year 2242; a larger number is likely in milliseconds


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise TooLarge(f"a request may hold {MAX_CELLS:,} cells, not {count:,}.")


def number_array(nested: list[Any]) -> Floats:
    """Returns nested JSON lists as an array, with NaN for null."""
    try:
        items = np.array(nested, dtype=object)
        # NumPy would read "12" and true as numbers.
        if set(map(type, items.flat)) <= {int, float, type(None)}:
            return items.astype(np.float64)
    except (ValueError, OverflowError, RuntimeError):
        pass
    raise CelltideError("a history must be lists of equal length that hold only numbers, and null for a gap.")


def input_shape(model: Model) -> list[int]:
    """Returns the shape of a batch of whole windows, with -1 for the number of cells."""
    kpi_count = len(model.manifest.task.kpis)
    if kpi_count > 1:
        return [-1, model.window, kpi_count]
    return [-1, model.window]


def origin_seconds(model: Model, given: Any) -> int:
    """Returns a request's origin. With none given, that is the last whole interval by this box's clock."""
    task = model.manifest.task
    if given is None:
        return int(time.time()) // task.step * task.step - task.step
    origin = parse_time(given, task.timezone) if isinstance(given, str) else given
    if type(origin) is not int or not 0 <= origin < _LATEST_ORIGIN:
        raise CelltideError("'origin' must be a time such as 2026-03-01T12:15:00Z, or seconds since 1970.")
    return origin


def predict(model: Model, history: Array, origin: int, cells: Any, horizon: Any) -> dict[str, Array]:
    """Returns the model's outputs by name. `cells` and `horizon` are as the request gave them.

    Given (cells, steps, KPIs), a model of one KPI forecasts each KPI by itself, as (cells, horizon, KPIs).
    """
    _check_shape(model, history)
    has_separate_kpis = history.ndim > len(input_shape(model))
    series_count = len(history) * history.shape[2] if has_separate_kpis else len(history)
    _check_size(model, series_count, horizon)
    if cells is not None and not _is_list_of_texts(cells):
        raise CelltideError("'cells' must be a list of names, one for each history.")
    origin_time = np.datetime64(origin, "s")
    if model.manifest.idle and isinstance(model, GraphModel):
        windows = model.idle(history, origin_time, cells)
        return {
            "confidence": windows.confidence,
            "start": windows.start.astype("<i8"),
            "end": windows.end.astype("<i8"),
        }
    if has_separate_kpis:
        by_kpi = history.transpose(2, 0, 1)
        forecasts = [model.predict(series, origin_time, cells, horizon=horizon) for series in by_kpi]
        return {"forecast": np.stack(forecasts, axis=2)}
    return {"forecast": model.predict(history, origin_time, cells, horizon=horizon)}


def _check_shape(model: Model, history: Array) -> None:
    kpi_axis = input_shape(model)[2:]
    fits = list(history.shape[2:]) == kpi_axis if kpi_axis else history.ndim in (2, 3)
    if not fits or not history.size:
        problem = f"a history must have the shape {['cells', 'steps', *kpi_axis]}, not {list(history.shape)}"
        raise CelltideError(f"{problem}. The newest value comes last, and null is a gap.")


def _check_size(model: Model, series_count: int, horizon: Any) -> None:
    if horizon is not None and type(horizon) not in (int, str):
        raise CelltideError("'horizon' must be a number of steps, or a span such as 7d.")
    check_cell_count(series_count)
    if series_count * model.steps(horizon) > MAX_OUTPUTS:
        raise TooLarge(f"an answer may hold {MAX_OUTPUTS:,} values. Send fewer cells.")


def _is_list_of_texts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)
