"""Idle windows: what they are, what a model is told about them, and how its outputs name one."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Array, Bools, Floats, Ints
from celltide.data.limits import limits_for
from celltide.errors import CelltideError, listed
from celltide.runtime.manifest import IdleRule, Manifest, Task
from celltide.runtime.plan import open_core

PAST_DAYS = 7  # on which TGCN reads the demand of the coming steps


class IdleWindows(NamedTuple):
    """For each cell. Steps count from 0, the first after the origin; `end` is exclusive."""

    confidence: Floats  # that there is a window; NaN for a cell with no measurement
    start: Ints
    end: Ints


class Run(NamedTuple):
    """Consecutive steps. `end` is exclusive."""

    start: Ints
    end: Ints


class WindowClasses(NamedTuple):
    """Every window of a horizon, in the order of a model's outputs after the one for no window."""

    start: Ints
    end: Ints
    overlaps: Floats  # (windows, windows)


def thresholds(rule: IdleRule, cells: Sequence[str]) -> Floats:
    """Each cell's idle threshold. A cell that has none is an error."""
    below = limits_for(rule.below, cells)
    missing = [cells[row] for row in np.flatnonzero(np.isnan(below)).tolist()]
    if missing:
        raise CelltideError(f"--idle-below gave no threshold for {listed(missing)}. Add them, or use --cells.")
    return below


def longest_run(idle: Bools) -> Run:
    """The longest run of True along the last axis. The earliest wins a tie; none gives (0, 0)."""
    step_ends = np.arange(1, idle.shape[-1] + 1)
    last_busy_end = np.maximum.accumulate(np.where(idle, 0, step_ends), axis=-1)
    lengths = step_ends - last_busy_end  # of the run that ends with each step
    longest = lengths.max(axis=-1)
    end = np.where(longest > 0, lengths.argmax(axis=-1) + 1, 0)
    return Run(end - longest, end)


def overlap(one: tuple[Ints, Ints], other: tuple[Ints, Ints]) -> Floats:
    """The intersection over the union of two windows, each given as (start, end)."""
    start, end = one
    other_start, other_end = other
    intersection = np.maximum(np.minimum(end, other_end) - np.maximum(start, other_start), 0)
    union = end - start + other_end - other_start - intersection
    return intersection / np.maximum(union, 1)


@functools.lru_cache(maxsize=4)
def every_window(horizon: int) -> WindowClasses:
    """The windows among which a model chooses."""
    start, end = np.triu_indices(horizon + 1, 1)
    return WindowClasses(start, end, overlap((start[:, None], end[:, None]), (start, end)))


def window_index(start: Ints, end: Ints, horizon: int) -> Ints:
    """A window's place among a model's outputs; 0 for none."""
    classes = every_window(horizon)
    places = np.zeros((horizon + 1, horizon + 1), np.int64)
    places[classes.start, classes.end] = 1 + np.arange(len(classes.start))
    return places[start, end]


def as_windows(records: Array) -> IdleWindows:
    """Reads the core's (cells, 3) words of 32 bits. The first of each holds the bits of a float."""
    return IdleWindows(
        confidence=records[:, 0].copy().view(np.float32),
        start=records[:, 1].astype(np.int64),
        end=records[:, 2].astype(np.int64),
    )


def decode(outputs: Floats, horizon: int, rule: IdleRule) -> IdleWindows:
    """The windows that a network's (cells, outputs) stand for."""
    return as_windows(_native.idle_windows(outputs, horizon, rule.classes))


def idle_context(history: Floats, below: Floats, task: Task, rule: IdleRule) -> Floats:
    """What TGCN reads, from (cells, window, KPI): (cells, channel × recent steps, then the exogenous inputs).

    The channels are the demand, the same a day and a week before, then the subscriber counts. The exogenous
    inputs are yesterday's and last week's windows, then the demand of the coming steps on each past day.
    Demand is given as (x - threshold) / (|x| + threshold), so that 0 is the threshold in every cell.
    """
    cells, _, kpis = history.shape
    outputs = 1 + len(every_window(task.horizon).start) if rule.classes else len(IdleWindows._fields)
    # The core computes the context. It needs only the numbers of KPIs and of outputs, and no clock.
    nameless_task = replace(task, timezone=None, kpis=("",) * kpis)
    core = open_core(Manifest("", nameless_task, details=("",) * outputs, idle=rule))
    origins = np.zeros(cells, np.int64)
    no_lags = np.zeros(0, np.int32)
    no_leads = np.zeros((cells, 0), np.int32)
    _series, _clock, _facts, context, *_ = core.features(history, origins, no_lags, no_leads, below)
    return context
