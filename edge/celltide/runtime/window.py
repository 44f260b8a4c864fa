"""Cuts windows from a table, and applies the core's rules for windows to arrays.

A `period` is the duration of a step, in seconds. A gap is NaN.
"""

import numpy as np

from celltide import _native
from celltide.arrays import Array, Bools, Floats, Ints
from celltide.data.times import WEEK, utc_offsets
from celltide.runtime.manifest import extent

# For the ONNX graphs that standardise a window themselves.
RELATIVE_FLOOR = _native.CT_RELATIVE_FLOOR
ABSOLUTE_FLOOR = _native.CT_ABSOLUTE_FLOOR
ZERO_LIMIT = _native.CT_ZERO_LIMIT  # a network is told where zero lies, in deviations from the mean, up to this far
CONTEXT_STEPS = _native.CT_CONTEXT_STEPS  # of each further KPI that a forecaster reads
CLOCK_FEATURES = _native.CT_CLOCK
PACE_FEATURES = _native.CT_PACE
LEAD_FEATURES = _native.CT_LEAD


def clock_table(period: int) -> Floats:
    """The clock features of each step of the week, counted from a Thursday's midnight as 1970 began."""
    return clock_features(np.arange(0, WEEK, period), period, None)


def clock_features(origins: Ints, period: int, zone: str | None) -> Floats:
    """(origins, CLOCK_FEATURES): the local time of day and the weekday of times in seconds since 1970."""
    local_times = origins + utc_offsets(zone, origins)
    return _native.clock(local_times, period)


def cut(series: Floats, end: int, length: int) -> Floats:
    """The `length` steps before index `end` of (cells, time, ...), with gaps before the data begins."""
    if end >= length:
        return series[:, end - length : end]
    available = max(end, 0)
    windows = np.full((len(series), length, *series.shape[2:]), np.nan, dtype=np.float32)
    windows[:, length - available :] = series[:, :available]
    return windows


def filled(windows: Floats, period: int) -> Floats:
    """A copy of (cells, window) with no gaps. A window that is all gaps stays so."""
    return _native.fill(windows, extent(period).season)


def screened(series: Floats, period: int, sign: int, window: int | None = None) -> Floats:
    """A copy of (cells, time) with its wild readings as gaps, judged a window at a time from its end.

    `sign` says whether the KPI may be negative, as `plan.sign_of` gives it.
    """
    lengths = extent(period)
    window = window or lengths.window
    result = np.empty_like(series)
    for end in range(series.shape[1], 0, -window):
        start = max(end - window, 0)
        # The earliest stretch may be short. It is judged within a whole window, which overlaps the next one.
        judged = _native.screen(series[:, start : start + window], lengths.season, sign)
        result[:, start:end] = judged[:, : end - start]
    return result


def realigned(windows: Floats, origin: int, period: int, zone: str | None) -> Floats:
    """Moves what precedes a clock change, so that a day's steps back is the same local time of day.

    The core does the same to one window. The hour that spring skips becomes a gap. Of the hour that autumn repeats,
    the later one stays.
    """
    length = windows.shape[1]
    times = origin + period * np.arange(1 - length, 1)
    offsets = utc_offsets(zone, times)
    shift = np.trunc((offsets - offsets[-1]) / period).astype(np.intp)
    if not shift.any():
        return windows
    destination = np.arange(length) + shift
    kept_steps = np.flatnonzero((destination >= 0) & (destination < length))
    source: Array = np.full(length, -1)  # for each step of the result, the latest step that lands on it
    np.maximum.at(source, destination[kept_steps], kept_steps)
    moved = windows[:, source]
    moved[:, source < 0] = np.nan
    return moved


def recently_measured(windows: Floats, day: int) -> Bools:
    """Which of (cells, window) have a measurement in the last hour. `day` is the number of steps in a day.

    The filled values of any other cell would mislead its neighbours.
    """
    hour = max(day // 24, 1)
    return np.asarray(~np.isnan(windows[:, -hour:]).all(axis=1))
