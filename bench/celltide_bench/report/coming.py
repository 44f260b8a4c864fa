"""The top of the report: the coming days, and what may be decided from them."""

from typing import Any

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.limits import Limits
from celltide.data.panel import Panel
from celltide.data.times import DAY, WEEK, format_duration
from celltide.decisions.congestion import Congestion, congestion_chances, likeliest_first
from celltide.decisions.limit_check import warn_of_misfit
from celltide.decisions.sleep import REASONS, SleepRule, plan_sleep
from celltide.decisions.unusual import Spell, down_cells, lasting_spells
from celltide.runtime.forecasting import forecasts, slices
from celltide.runtime.model import Horizon, Model
from celltide_bench.report.curves import coded_curves

ROWS = 12  # on one page of a table
RISK = 0.05  # of a sleep window, unless the caller gives another
_POINTS = 700_000  # cells × steps that are plotted
_LEAST_PLOTTED_STEPS = 24
_DAILY_HORIZON = 28


def _short(values: Floats) -> list[float]:
    """With no more digits than the page shows, which keeps it small."""
    return [float(f"{value:.5g}") for value in values.tolist()]


def _times(panel: Panel, steps_ahead: Ints, known: Bools) -> list[int | None]:
    times = panel.end + panel.period * steps_ahead.astype(np.int64)
    return [time if is_known else None for time, is_known in zip(times.tolist(), known.tolist(), strict=True)]


def _congested(panel: Panel, congestion: Congestion) -> dict[str, Any]:
    """Every cell's congestion, the likeliest first. A cell with no chance has no worst step."""
    rows = np.asarray(likeliest_first({"chance": congestion.chance, "row": np.arange(len(panel.cells))})["row"])
    _, chance, steps, first, worst = (values[rows] for values in congestion)
    return {
        "row": rows,
        "chance": _short(chance),
        "steps": _short(steps),
        "first": _times(panel, first, first >= 0),
        "worst": _times(panel, worst, chance > 0),
    }


def _sleep(model: Model, panel: Panel, rule: SleepRule, spells: list[Spell]) -> dict[str, Any]:
    """Every cell's plan, the longest window first. A cell that stays awake has a reason in place of a window."""
    down = down_cells(spells, len(panel.cells))[:, None]
    plans = plan_sleep(model, panel, np.array([panel.steps]), rule, down)
    lengths = np.where(plans.idle, plans.end - plans.start, 0)[:, 0]
    rows = np.argsort(-lengths, kind="stable")
    may_sleep = plans.idle[rows, 0]
    return {
        "row": rows,
        "start": _times(panel, plans.start[rows, 0], may_sleep),
        "end": _times(panel, plans.end[rows, 0], may_sleep),
        "risk": _short(np.where(may_sleep, plans.risk[rows, 0], np.nan)),
        "reason": [REASONS[reason] or None for reason in plans.reason[rows, 0].tolist()],
    }


def _unusual(panel: Panel, spells: list[Spell]) -> dict[str, Any]:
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
    model: Model,
    panel: Panel,
    horizon: Horizon,
    coverage: float,
    above: Limits | None,
    below: Limits | None,
    risk: float = RISK,
) -> dict[str, Any]:
    """What page.js reads as `coming`.

    Without `horizon`, it looks a week ahead, or four at a daily step. Sleep is planned for at most a day.
    """
    usual_steps = _DAILY_HORIZON if panel.period == DAY else WEEK // panel.period
    steps = model.steps(horizon or min(model.max_horizon, usual_steps))
    sleep_steps = min(steps, max(DAY // panel.period, 1))
    sleep_rule = SleepRule(below, sleep_steps, risk=risk)
    warn_of_misfit("--above", above, model, panel)
    warn_of_misfit("--idle-below", below, model, panel)
    past, ahead = _plotted_steps(model, panel, steps)
    congestion = congestion_chances(model, panel, above, steps)
    spells = lasting_spells(model, panel)
    return {
        "span": format_duration(steps * panel.period),
        "page_rows": ROWS,
        "plot": {"first": panel.end - past * panel.period, "step": panel.period},
        "curves": _curves(model, panel, coverage, past, ahead),
        "limits": _short(congestion.threshold),
        "limits_are_given": above is not None,
        "congested": _congested(panel, congestion),
        "sleep_span": format_duration(sleep_steps * panel.period),
        "risk": risk,
        "idle": None if below is None else _sleep(model, panel, sleep_rule, spells),
        "unusual": _unusual(panel, spells),
    }
