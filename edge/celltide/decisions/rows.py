"""The columns that commands print, that functions return and that the service answers with."""

from typing import TYPE_CHECKING

import numpy as np

from celltide.arrays import Array, Bools, Floats, Ints
from celltide.data.columns import Coded, Column, Columns, along, as_times, flattened
from celltide.data.panel import Panel
from celltide.runtime.bands import Forecast
from celltide.runtime.idle_windows import IdleWindows
from celltide.runtime.tdc import FEATURES

if TYPE_CHECKING:  # `celltide forecast` starts without the decisions
    from celltide.decisions.congestion import Congestion
    from celltide.decisions.sleep import SleepPlans

FORECAST = ("cell", "origin", "time", "forecast", "lower", "upper", "peak")
IDLE = ("cell", "origin", "confidence", "idle", "start", "end")
CONGESTION = ("cell", "origin", "threshold", "chance", "steps", "first", "worst")
TDC = ("cell", "kpi", *FEATURES)


def step_times(panel: Panel, steps: Ints, known: Bools | bool = True) -> Array:
    """The times at which a Panel's steps begin. Those that are not `known` are empty."""
    return as_times(panel.first + panel.period * steps, known)


def forecast_columns(panel: Panel, firsts: Ints, result: Forecast, **more: Column) -> Columns:
    """A row for each value of arrays of (cells, origins, horizon). `firsts` are the origins' first forecast steps."""
    shape = result.forecast.shape
    columns: list[Column] = [
        along(panel.cells, 0, 3),
        step_times(panel, firsts[:, None] - 1),
        step_times(panel, firsts[:, None] + np.arange(shape[2])),
        result.forecast,
        result.lower,
        result.upper,
        np.where(np.isnan(result.forecast), np.float32(np.nan), result.peak),
    ]
    return flattened(shape, **dict(zip(FORECAST, columns, strict=True)), **more)


def idle_columns(panel: Panel, firsts: Ints, windows: IdleWindows, idle: Bools) -> Columns:
    """A row for each value of arrays of (cells, origins)."""
    has_window = ~np.isnan(windows.confidence)
    columns: list[Column] = [
        along(panel.cells, 0, 2),
        step_times(panel, firsts - 1),
        windows.confidence,
        idle.astype(np.float32),
        step_times(panel, firsts + windows.start, has_window),
        step_times(panel, firsts + windows.end, has_window),
    ]
    return flattened(idle.shape, **dict(zip(IDLE, columns, strict=True)))


def sleep_columns(panel: Panel, firsts: Ints, plans: "SleepPlans", with_energy: bool = False) -> Columns:
    """A row for each value of arrays of (cells, origins): the columns of `idle_columns`, and those of the plan."""
    from celltide.decisions.sleep import REASONS

    columns = idle_columns(panel, firsts, IdleWindows(plans.confidence, plans.start, plans.end), plans.idle)
    columns["risk"] = plans.risk.ravel()
    columns["reason"] = Coded(REASONS, plans.reason.ravel())
    if with_energy:
        columns["saved_wh"] = plans.saved_wh.ravel()
    return columns


def congestion_columns(panel: Panel, first: int, congestion: "Congestion") -> Columns:
    """A row for each cell, in the Panel's order. `first` is the first step that was forecast."""
    columns: list[Column] = [
        along(panel.cells, 0, 1),
        step_times(panel, np.array([first - 1])),
        congestion.threshold,
        congestion.chance,
        congestion.steps,
        step_times(panel, first + congestion.first.astype(np.int64), congestion.first >= 0),
        step_times(panel, first + congestion.worst.astype(np.int64), congestion.worst >= 0),
    ]
    return flattened(congestion.chance.shape, **dict(zip(CONGESTION, columns, strict=True)))


def tdc_columns(panel: Panel, features: Floats, **more: Column) -> Columns:
    """A row for each cell and KPI, from features of (cells, KPI, 3)."""
    columns: list[Column] = [along(panel.cells, 0, 2), along(panel.kpis, 1, 2), *features.transpose(2, 0, 1)]
    return flattened(features.shape[:2], **dict(zip(TDC, columns, strict=True)), **more)
