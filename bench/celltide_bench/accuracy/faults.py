"""Made-up outages: each cell's traffic is halved once, in its three busiest hours of a test day."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, HOUR
from celltide.decisions.unusual import FALSE_ALERTS, Spell, spells
from celltide.evaluation.naive import Past
from celltide.runtime.model import Model

RATE = 0.05  # the alerts that a method may raise on the unchanged data, for a cell and a day
HOURS = 3  # that an outage lasts

_BISECTIONS = 9
_LEAST_UNIT = 1e-9  # keeps a flat cell's shortfall finite


def _outage_steps(panel: Panel) -> int:
    return HOURS * HOUR // panel.period


def with_outages(panel: Panel, first: int) -> tuple[Panel, Ints]:
    """A copy with one outage in each cell after the step `first`, and the step at which each begins."""
    day = DAY // panel.period
    length = _outage_steps(panel)
    series = panel.series()
    outage_days = np.random.default_rng(0).integers((panel.steps - first) // day, size=len(series))
    values = panel.values.copy()
    starts = []
    for row, day_start in enumerate((first + outage_days * day).tolist()):
        traffic = np.nan_to_num(series[row, day_start : day_start + day])
        start = day_start + int(np.convolve(traffic, np.ones(length), "valid").argmax())
        values[row, start : start + length] /= 2
        starts.append(start)
    return replace(panel, values=values), np.array(starts)


def _loosest_setting(alerts: Callable[[float], int], allowed: float, strict: float, loose: float) -> float:
    """The loosest setting that gives no more than the allowed alerts, by bisection on a logarithmic scale."""
    for _ in range(_BISECTIONS):
        middle = math.sqrt(strict * loose)
        if alerts(middle) <= allowed:
            strict = middle
        else:
            loose = middle
    return strict


def by_the_model(model: Model, panel: Panel, first: int) -> dict[str, float]:
    """The share of outages that `celltide unusual` notices while they last, with --false-alerts set to meet RATE."""

    def drops(data: Panel, false_alerts: float) -> list[Spell]:
        return [spell for spell in spells(model, data, first, false_alerts) if spell.kind == "drop"]

    cell_days = len(panel.cells) * (panel.end - panel.seconds[first]) / DAY
    setting = _loosest_setting(lambda rate: len(drops(panel, rate)), RATE * cell_days, strict=1e-3, loose=1)
    damaged, starts = with_outages(panel, first)
    noticed_rows = set()
    for spell in drops(damaged, setting):
        start = starts[spell.row]
        if start <= spell.noticed < start + _outage_steps(panel) and spell.end > start:
            noticed_rows.add(spell.row)
    return {
        "found": len(noticed_rows) / len(starts),
        "false_alerts_flag": setting,
        "alerts_by_default": len(drops(panel, FALSE_ALERTS)) / cell_days,
    }


def _shortfall(panel: Panel, split: int, start: int) -> Floats:
    """By how much the last HOURS fell short of the week's median in all, for each cell and each step from `start`."""
    length = _outage_steps(panel)
    past = Past(panel, split, np.arange(start - length + 1, panel.steps), 1)
    by_step = np.nan_to_num(past.weeks_median() - past.truth)[:, :, 0]
    return np.lib.stride_tricks.sliding_window_view(by_step, length, 1).sum(axis=2)


def _alerts(scores: Floats, limit: float) -> int:
    """How often a cell's score rises above the limit."""
    above = scores > limit
    return int((np.diff(above, prepend=False) & above).sum())


def by_the_weeks_median(panel: Panel, first: int) -> dict[str, float]:
    """The share of outages that a naive rule notices: it alerts on the shortfall, with its limit set to meet RATE.

    The shortfall needs a unit for each cell. Several from before the test are tried, and the best one counts.
    """
    day = DAY // panel.period
    week = 7 * day
    shortfall = _shortfall(panel, first, first - week)
    week_before = shortfall[:, :week]
    unchanged = shortfall[:, week:]
    damaged, starts = with_outages(panel, first)
    outage_steps = starts[:, None] - first + np.arange(_outage_steps(panel))
    during_outages = np.take_along_axis(_shortfall(damaged, first, first), outage_steps, 1)
    allowed = RATE * len(starts) * (panel.steps - first) / day

    def share_found(cell_units: Floats) -> float:
        unit = cell_units[:, None] + _LEAST_UNIT
        scores = unchanged / unit
        limit = _loosest_setting(lambda limit: _alerts(scores, limit), allowed, strict=50, loose=0.1)
        return float((during_outages / unit > limit).any(axis=1).mean())

    mean, deviation = spread(panel.series()[:, :first])
    shortfall_deviation = week_before.std(axis=1)
    units = (
        shortfall_deviation,
        np.median(np.abs(week_before), axis=1),
        deviation,
        mean,
        np.sqrt(deviation * shortfall_deviation),
    )
    return {"found": max(map(share_found, units))}
