"""Coarser steps. An interval that was only partly measured is a gap."""

from dataclasses import replace

import numpy as np

from celltide.arrays import Floats
from celltide.data.kinds import aggregate_of
from celltide.data.readers.assemble.grid import Grid
from celltide.data.readers.options import ReadOptions
from celltide.data.times import DAY, HOUR, format_duration, utc_offsets
from celltide.errors import CelltideError


def _offset(zone: str | None) -> int:
    """That of 1 January 2025. It keeps the intervals in place all year, in training and on the box."""
    return int(utc_offsets(zone, np.array([1_735_689_600]))[0])


def on_local_days(grid: Grid, zone: str | None) -> Grid:
    """Daily stamps at local midnight lie where `coarser` puts days, whichever season most of them are in."""
    late = (grid.first + _offset(zone) + HOUR) % DAY - HOUR
    if grid.period != DAY or abs(late) > HOUR:
        return grid
    days = grid.first + DAY * np.arange(grid.steps)
    return grid if ((days + utc_offsets(zone, days)) % DAY).all() else replace(grid, first=grid.first - late)


def coarser(grid: Grid, step: int | None, zone: str | None) -> Grid:
    """The whole intervals of `step` that `grid` covers, counted from local midnight where they can be."""
    if step is None or step == grid.period:
        return grid
    if step % grid.period:
        fine, coarse = format_duration(grid.period), format_duration(step)
        raise CelltideError(f"the data's step is {fine}, which cannot be resampled to a step of {coarse}.")
    skipped = -((grid.first + _offset(zone)) // grid.period) % (step // grid.period)
    steps = (grid.steps - skipped) // (step // grid.period)
    if steps < 1:
        raise CelltideError(f"the data does not cover one whole interval of {format_duration(step)}.")
    return Grid(grid.first + skipped * grid.period, step, steps)


def resample(values: Floats, fine: Grid, coarse: Grid, aggregate: str) -> Floats:
    """(cells, time) on `fine`, as it is on `coarse`."""
    if fine == coarse:
        return values
    factor, skipped = coarse.period // fine.period, (coarse.first - fine.first) // fine.period
    parts = values[:, skipped : skipped + coarse.steps * factor].reshape(len(values), coarse.steps, factor)
    if aggregate == "max":
        return parts.max(axis=2)
    total = parts.sum(axis=2, dtype=np.float64)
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
