"""Takes values to a coarser step. An interval that was only partly measured is a gap."""

import math
from dataclasses import replace

import numpy as np

from celltide.arrays import Floats
from celltide.data.kinds import aggregate_of
from celltide.data.readers.assemble.grid import Grid
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.stamp_columns import DAILY_OR_FINER
from celltide.data.times import DAY, HOUR, MINUTE, WEEK, format_duration, utc_offsets
from celltide.errors import CelltideError

_NEW_YEAR_2025 = 1_735_689_600


def _january_offset(zone: str | None) -> int:
    """The zone's offset on one fixed day. It keeps the intervals in place all year, in training and on the box."""
    return int(utc_offsets(zone, np.array([_NEW_YEAR_2025]))[0])


def on_local_days(grid: Grid, zone: str | None) -> Grid:
    """Moves a grid of local midnights to where `coarser` puts days, whichever season most of them are in."""
    past_midnight = (grid.first + _january_offset(zone) + HOUR) % DAY - HOUR  # an hour before it is negative
    if grid.period != DAY or abs(past_midnight) > HOUR:
        return grid
    days = grid.first + DAY * np.arange(grid.steps)
    is_local_midnight = (days + utc_offsets(zone, days)) % DAY == 0
    return replace(grid, first=grid.first - past_midnight) if is_local_midnight.any() else grid


def coarser(grid: Grid, step: int | None, zone: str | None) -> Grid:
    """The whole intervals of `step` that `grid` covers, counted from local midnight where they can be.

    Intervals of whole minutes begin at :00, even if the samples come some seconds later.
    """
    if step is None:
        return grid
    if step % grid.period:
        problem = f"the data's step is {format_duration(grid.period)}"
        advice = f" {DAILY_OR_FINER}" if grid.period > DAY else ""
        if grid.period == WEEK:
            problem = "the data has one value for each week"
        raise CelltideError(f"{problem}, which cannot be resampled to a step of {format_duration(step)}.{advice}")
    factor = step // grid.period
    steps_since_1970 = (grid.first + _january_offset(zone)) // grid.period
    skipped = -steps_since_1970 % factor  # the fine steps before the first whole interval
    steps = (grid.steps - skipped) // factor
    if steps < 1:
        raise CelltideError(f"the data does not cover one whole interval of {format_duration(step)}.")
    first = grid.first + skipped * grid.period
    seconds_late = first % MINUTE if step % MINUTE == 0 else 0
    return Grid(first - seconds_late, step, steps)


def resample(values: Floats, fine: Grid, coarse: Grid, aggregate: str) -> Floats:
    """Takes (cells, time) from the `fine` grid to the `coarse` one, by the `sum`, `mean` or `max`."""
    if fine == coarse:
        return values
    factor = coarse.period // fine.period
    skipped = math.ceil((coarse.first - fine.first) / fine.period)
    intervals = values[:, skipped : skipped + coarse.steps * factor].reshape(len(values), coarse.steps, factor)
    if aggregate == "max":
        return intervals.max(axis=2)
    total = intervals.sum(axis=2, dtype=np.float64)
    return (total / factor if aggregate == "mean" else total).astype(np.float32)


def announce_aggregate(kpi: str, kind: str, options: ReadOptions) -> None:
    """Tells the user whether --step sums or averages a KPI, unless a flag or the bundle has said which."""
    if options.kind or options.aggregate:
        return
    if aggregate_of(kind) == "mean":
        notice = f"{kpi} is a {kind}, so --step averages it: it takes the mean. --aggregate sum overrides that."
    else:
        notice = f"{kpi} is an amount, so --step sums it. --aggregate mean overrides that."
    options.inform_once(f"aggregate {kpi}", notice)
