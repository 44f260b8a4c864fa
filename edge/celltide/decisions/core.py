"""Hands a model and a Panel to the core, which holds the rules of sleep, congestion and spells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Array, Floats
from celltide.data.panel import Panel
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.model import DEFAULT_COVERAGE, Model


class Request(NamedTuple):
    """The arguments that each of the core's decisions begins with."""

    core: _native.Core
    forecaster: Callable[..., tuple[Array, ...]] | None  # None where the core forecasts by itself
    history: Floats
    origin: int  # seconds since 1970


def history_before(panel: Panel, first: int) -> Floats:
    """The steps before `first`, with a last axis if there are several KPIs."""
    return panel.values[:, :first, 0] if len(panel.kpis) == 1 else panel.values[:, :first]


def request_at(model: Model, panel: Panel, first: int, whole_history: bool = False) -> Request:
    """A request for the origin before the step `first`. Only the search for spells needs the `whole_history`."""

    def forecaster(
        first_row: int, windows: Floats, origin: int, steps: int, above: Any, levels: Any, coverage: float, wanted: int
    ) -> tuple[Array, ...]:
        cells = panel.cells[first_row : first_row + len(windows)]
        history = windows[:, :, 0] if windows.shape[2] == 1 else windows
        time = np.datetime64(origin, "s")
        extras = Extras(above, levels)
        arrays = model.results(history, time, cells, steps, extras, coverage or DEFAULT_COVERAGE, wanted)
        if wanted & Wanted.BAND:
            median, _lower, upper, _peak, *further = arrays
            arrays = (median, upper, *further)
        return tuple(array.ravel() for array in arrays)

    history = history_before(panel, first)
    if not whole_history:
        history = history[:, -_native.decision_length(model.core) :]
    core_forecasts = model.engine == "native" and not model.manifest.graph  # Python makes a graph's tables
    origin = panel.first + (first - 1) * panel.period
    return Request(model.core, None if core_forecasts else forecaster, history, origin)


def as_records(rows: Array, record: np.dtype[Any]) -> Array:
    """Reads the core's rows of bytes as structs of this layout."""
    return rows.view(record)[:, 0]
