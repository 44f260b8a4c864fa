"""The starter where a forecast is hardest to trust: after an odd past, in the far tail, and half a year ahead."""

from collections.abc import Callable
from typing import Any

import numpy as np

from celltide.arrays import Floats
from celltide.data.times import DAY, HOUR
from celltide_bench.accuracy.foundation import CHINA, ROWS, WINTER
from celltide_bench.accuracy.samples import Sample, scores_of
from celltide_bench.accuracy.trials import Split
from celltide_bench.suites import Settings, Tables

_WEEK = 7 * DAY // HOUR  # steps
_MANY_WINDOWS = 4000
_TAIL = 0.99
_HOURLY = [
    *(
        (split._replace(horizon=24), kpi)
        for split, kpi in ROWS
        if split.name in ("china", "nanjing", "winter", "growth")
    ),
    (Split("lte", "2018-08-21T00:00:00Z", 24), None),
]
_HALF_YEARS = (Split("daily", "2020-01-01T00:00:00Z", 182), Split("lte", "2018-03-01T00:00:00Z", 182, step="1d"))
_RECENT_DAYS = 28


def _after_a_silent_week(history: Floats) -> float:
    history[:, -_WEEK:] = np.nan
    return 1


def _with_four_hours(history: Floats) -> float:
    history[:, :-4] = np.nan
    return 1


def _after_a_week_at_half(history: Floats) -> float:
    history[:, -_WEEK:] /= 2
    return 0.5


# Each changes an hourly history in place, and returns the factor by which the true values change.
PASTS: dict[str, Callable[[Floats], float]] = {
    "a silent week": _after_a_silent_week,
    "four hours of history": _with_four_hours,
    "a week at half the level": _after_a_week_at_half,
}


def _odd_past_rows(split: Split, kpi: str | None, settings: Settings) -> list[dict[str, Any]]:
    sample = Sample.of(split, kpi, settings, _MANY_WINDOWS)
    model = sample.starter()
    rows = []
    for name, change in PASTS.items():
        forecasts = []
        for start in sample.starts:
            history = sample.values[:, :start].copy()
            factor = change(history)
            forecasts.append(sample.quantiles(model, start, history))
        scores = scores_of(np.stack(forecasts), factor * sample.truth, sample.unit)
        rows.append({"set": split.name, "after": name, **scores._asdict()})
    return rows


def _tail_row(split: Split, kpi: str | None, settings: Settings) -> dict[str, Any]:
    sample = Sample.of(split, kpi, settings, _MANY_WINDOWS)
    excess = sample.truth - sample.forecasts(sample.starter(), (_TAIL,))[..., 0]
    passing = np.mean(excess[~np.isnan(excess)] > 0)
    return {"set": f"{split.name} {kpi or ''}".strip(), "percent_above_q0.99": 100 * float(passing)}


def _straight_line(history: Floats, horizon: int) -> Floats:
    """(horizon,): the least-squares line through one cell's measured days, and not below zero."""
    days = np.flatnonzero(~np.isnan(history))
    line = np.polynomial.Polynomial.fit(days, history[days], 1)
    return np.maximum(line(len(history) + np.arange(horizon)), 0)


def _half_year_row(split: Split, settings: Settings) -> dict[str, Any]:
    sample = Sample.of(split, None, settings)
    medians = []
    lines = []
    for start in sample.starts:
        medians.append(np.nanmedian(sample.values[:, start - _RECENT_DAYS : start], axis=1, keepdims=True))
        lines.append([_straight_line(history, sample.horizon) for history in sample.values[:, :start]])
    starter = sample.scores(sample.forecasts(sample.starter()))
    return {
        "set": split.name,
        "nmae": starter.nmae,
        "coverage": starter.coverage,
        "four_weeks_median": float(np.nanmean(np.abs(sample.truth - medians) / sample.unit)),
        "straight_line": float(np.nanmean(np.abs(sample.truth - lines) / sample.unit)),
    }


def run(settings: Settings) -> Tables:
    return {
        "odd_pasts": _odd_past_rows(CHINA, "dl_mb", settings) + _odd_past_rows(WINTER, None, settings),
        "tails": [_tail_row(split, kpi, settings) for split, kpi in _HOURLY],
        "half_a_year": [_half_year_row(split, settings) for split in _HALF_YEARS],
    }
