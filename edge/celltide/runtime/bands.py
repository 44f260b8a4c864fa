"""A forecast with its band, and the levels of a window that bands and peaks are measured against."""

from typing import NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Bools, Floats

LEVELS = np.linspace(0.005, 0.995, _native.CT_TABLE_LEVELS)  # the quantiles of the error that a bundle stores
PEAK_QUANTILE = _native.CT_PEAK_QUANTILE  # of a window: a value from here up is a peak
_FLAT_SHARE = 1e-6  # of its mean: a window whose deviation is below this counts as flat
_ROWS_AT_ONCE = 1024  # bounds the memory of the sorted copy


class Forecast(NamedTuple):
    """Each array is (cells, horizon)."""

    forecast: Floats  # the median
    lower: Floats  # the band's edges
    upper: Floats
    peak: Bools  # whether a peak is likely


class Levels(NamedTuple):
    """Statistics of each window's measured values, as (cells, 1)."""

    mean: Floats
    deviation: Floats
    peak: Floats

    def standardised(self, distance: Floats) -> Floats:
        """`distance` in deviations; NaN for a flat or an empty window."""
        varies = self.deviation > _FLAT_SHARE * np.abs(self.mean)
        return distance / np.where(varies, self.deviation, np.nan)


def window_levels(windows: Floats, quantile: float = PEAK_QUANTILE) -> Levels:
    """The levels of (cells, window), with its `quantile` as the peak. Gaps are left out."""
    levels = np.empty((3, len(windows), 1), np.float32)
    for start in range(0, len(windows), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        levels[:, rows] = _levels_of(windows[rows], quantile)
    return Levels(*levels)


def _levels_of(windows: Floats, quantile: float) -> Levels:
    ordered = np.sort(windows, axis=1)  # gaps go last
    gaps = np.isnan(ordered)
    measured = np.maximum(ordered.shape[1] - gaps.sum(axis=1, keepdims=True), 1)

    rank = quantile * (measured - 1)
    below = np.take_along_axis(ordered, np.floor(rank).astype(np.intp), 1)
    above = np.take_along_axis(ordered, np.ceil(rank).astype(np.intp), 1)
    peak = below + (above - below) * (rank % 1)

    ordered[gaps] = 0
    mean = ordered.sum(axis=1, keepdims=True) / measured.astype(np.float32)
    ordered -= mean
    ordered[gaps] = 0
    variance = np.einsum("ij,ij->i", ordered, ordered)[:, None] / measured
    return Levels(mean, np.sqrt(variance), peak)
