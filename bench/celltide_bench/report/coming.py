"""The top of the report: the coming days, and what may be decided from them."""

from typing import Any

import numpy as np

from celltide.arrays import Floats
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, WEEK, format_duration
from celltide.decisions.sleep import idle_windows
from celltide.decisions.unusual import lasting_spells
from celltide.runtime.bands import window_levels
from celltide.runtime.forecasting import chances, forecasts, slices
from celltide.runtime.model import Horizon, Model
from celltide_bench.report.curves import coded_curves

ROWS = 12  # on one page of a table
_POINTS = 700_000  # cells × steps that are plotted
_LEAST_PLOTTED_STEPS = 24
_DAILY_HORIZON = 28


def _congestion_limits(model: Model, panel: Panel, above: Limits | None) -> Floats:
    """By default each cell's peak level. A flat cell has none, as it is always at its own peak."""
    if above is not None:
        return limits_for(above, panel.cells).astype(np.float32)
    windows = panel.values[:, -model.window :, 0]
    _, deviation = spread(windows)
    return np.where(deviation == 0, np.nan, window_levels(windows).peak[:, 0]).astype(np.float32)


def _congested(model: Model, panel: Panel, steps: int, limits: Floats) -> dict[str, Any]:
    """Each cell's step that is likeliest to reach its limit, the likeliest first."""
    chance = np.nan_to_num(chances(model, panel, np.array([panel.steps]), limits, steps)[:, 0])
    highest = chance.max(axis=1)
    times = panel.end + panel.period * chance.argmax(axis=1)
    rows = np.argsort(-highest)
    return {"row": rows, "chance": highest[rows], "worst": times[rows]}


def _sleepers(model: Model, panel: Panel, steps: int, below: Limits) -> dict[str, Any]:
    """Each cell that may sleep within a day, the longest window first."""
    horizon = min(steps, max(DAY // panel.period, 1))
    windows, may_sleep = idle_windows(model, panel, np.array([panel.steps]), None, (), below, horizon)
    starts = panel.end + panel.period * windows.start[:, 0]
    ends = panel.end + panel.period * windows.end[:, 0]
    rows = sorted(np.flatnonzero(may_sleep).tolist(), key=lambda row: starts[row] - ends[row])
    return {"row": rows, "start": starts[rows], "end": ends[rows], "confidence": windows.confidence[rows, 0]}


def _unusual(model: Model, panel: Panel) -> dict[str, Any]:
    """The spells that still last."""
    spells = lasting_spells(model, panel)
    return {
        "row": [spell.row for spell in spells],
        "kind": [spell.kind for spell in spells],
        "start": [panel.first + spell.start * panel.period for spell in spells],
        "measured": [spell.measured for spell in spells],
        "expected": [spell.expected for spell in spells],
    }


def _plotted_steps(model: Model, panel: Panel, steps: int) -> tuple[int, int]:
    """How many past steps, and how many of the coming ones. The coming ones get up to two thirds of the room."""
    room = max(_POINTS // len(panel.cells), _LEAST_PLOTTED_STEPS)
    ahead = min(steps, 2 * room // 3)
    wanted_past = max(ahead // 2, 2 * model.manifest.task.season)
    return min(wanted_past, room - ahead, panel.steps), ahead


def _curves(model: Model, panel: Panel, coverage: float, past: int, ahead: int) -> list[list[Any]]:
    """Each cell's last readings, and its forecast and band, which begin where those end."""
    curves = []
    for part in slices(model, panel, ahead):
        result = forecasts(model, part, np.array([panel.steps]), coverage, ahead)
        lines = [
            np.pad(line[:, 0], ((0, 0), (past, 0)), constant_values=np.nan)
            for line in (result.forecast, result.lower, result.upper)
        ]
        curves += [coded_curves(*cell_lines) for cell_lines in zip(part.values[:, -past:, 0], *lines, strict=True)]
    return curves


def coming(
    model: Model, panel: Panel, horizon: Horizon, coverage: float, above: Limits | None, below: Limits | None
) -> dict[str, Any]:
    """What page.js reads as `coming`. Without `horizon`, it looks a week ahead, or four at a daily step."""
    usual_steps = _DAILY_HORIZON if panel.period == DAY else WEEK // panel.period
    steps = model.steps(horizon or min(model.max_horizon, usual_steps))
    past, ahead = _plotted_steps(model, panel, steps)
    limits = _congestion_limits(model, panel, above)
    return {
        "span": format_duration(steps * panel.period),
        "page_rows": ROWS,
        "plot": {"first": panel.end - past * panel.period, "step": panel.period},
        "curves": _curves(model, panel, coverage, past, ahead),
        "limits": [float(f"{limit:.5g}") for limit in limits],
        "own_limits": above is not None,
        "congested": _congested(model, panel, steps, limits),
        "idle": None if below is None else _sleepers(model, panel, steps, below),
        "unusual": _unusual(model, panel),
    }
