"""Combines samples that lie on no grid, such as those with jitter, into one value for each step."""

from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.readers.file_contents import Readings

# A sampler keeps a rhythm if this share of its pauses is within half of the median pause. Stamps that are late by
# anything up to a whole pause give 0.75, and events at random times give 0.35.
_RHYTHMIC_SHARE = 0.6
_ENOUGH_SAMPLES = 0.9  # of an interval's usual count, where a few lost samples cannot be seen or do no harm
_MILLISECOND = 1e-3  # moves a stamp that labels an end into the interval that it ends


class _Rhythm(NamedTuple):
    """How a cell is sampled, in seconds."""

    usual_pause: float
    longest_pause: float  # a longer one means that a sample was lost


def _rhythm_of(pauses: Floats) -> _Rhythm | None:
    """The rhythm that the pauses between a cell's samples show. None for events, which come when they come."""
    if not len(pauses):
        return None
    median = float(np.median(pauses))
    deviations = np.abs(pauses - median)
    on_beat = deviations <= median / 2
    if on_beat.mean() < _RHYTHMIC_SHARE:
        return None
    # Four times the median deviation covers evenly spread jitter, and lost samples hardly move it.
    longest = median + max(median / 2, 4 * float(np.median(deviations)))
    return _Rhythm(float(pauses[pauses <= longest].mean()), longest)


def _lacks_samples(instants: Floats, counts: Ints, step: int, aggregate: str) -> Bools | None:
    """Which of one cell's intervals were sampled only in part. None if the cell's samples keep no rhythm.

    `instants` are sorted, and `counts` says how many of them each interval holds.
    """
    pauses = np.diff(instants)
    rhythm = _rhythm_of(pauses)
    if rhythm is None:
        return None
    # Jitter may move a sample into the next interval, so a low count proves a loss only beside a long pause.
    is_long = np.r_[True, pauses > rhythm.longest_pause, True]
    beside_long_pause = np.logical_or.reduceat(is_long[:-1] | is_long[1:], np.cumsum(counts) - counts)
    expected = step / rhythm.usual_pause
    needed = round(expected) if aggregate == "sum" else int(_ENOUGH_SAMPLES * round(expected))
    return np.asarray(beside_long_pause & (counts < needed))


def _partly_sampled(cell: Ints, at_an_end: Bools, counts: Ints, instants: Floats, step: int, aggregate: str) -> Bools:
    """Which intervals are gaps. The first three arrays hold one entry for each cell and interval, sorted by cell.

    `instants` holds the samples' times, in the same order.
    """
    partial = np.zeros(len(counts), bool)
    if not len(counts):
        return partial
    if aggregate == "sum":  # of events, only the file's first and last interval can be seen to be cut
        partial = at_an_end & (counts < _ENOUGH_SAMPLES * np.median(counts))
    first_samples = np.r_[0, np.cumsum(counts)]
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    for start, stop in zip(starts, np.r_[starts[1:], len(cell)], strict=True):
        cell_instants = np.sort(instants[first_samples[start] : first_samples[stop]])
        lacking = _lacks_samples(cell_instants, counts[start:stop], step, aggregate)
        if lacking is not None:
            partial[start:stop] = lacking
    return partial


def _combined(samples: Floats, group: Ints, counts: Ints, aggregate: str) -> Floats:
    """The sum, mean or maximum of each group of samples."""
    if aggregate == "max":
        maxima = np.full(len(counts), -np.inf)
        np.maximum.at(maxima, group, samples)
        return maxima
    sums = np.bincount(group, samples).astype(np.float64, copy=False)
    return sums / counts if aggregate == "mean" else sums


def binned(readings: Readings, exact: Floats, step: int, aggregate: str) -> Readings:
    """The samples combined within each `step`. An interval that was only partly sampled is a gap.

    `exact` stands in for `readings.times`, and has their fractions of a second.
    """
    instants = exact - _MILLISECOND if readings.ends else exact
    times, interval_of_time = np.unique(np.floor(instants / step).astype(np.int64) * step, return_inverse=True)
    measured = ~np.isnan(readings.values)
    sample_time = readings.time[measured]
    places = readings.cell[measured].astype(np.int64) * len(times) + interval_of_time[sample_time]
    distinct_places, group = np.unique(places, return_inverse=True)
    cell, time = np.divmod(distinct_places, len(times))
    counts = np.bincount(group)

    values = _combined(readings.values[measured], group, counts, aggregate)
    at_an_end = (time == 0) | (time == len(times) - 1)
    grouped_instants = instants[sample_time[np.argsort(group, kind="stable")]]
    values[_partly_sampled(cell, at_an_end, counts, grouped_instants, step, aggregate)] = np.nan
    values = values.astype(readings.values.dtype)
    return Readings(readings.column, readings.cells, cell, times, time, values, period=step)
