"""Measures how strongly readings speak against their forecast, in deviations of the forecast's error."""

import numpy as np

from celltide.arrays import Floats
from celltide.errors import CelltideError

BAND_LEVELS = np.array([0.1, 0.5, 0.9])  # the last axis of `bands`
MEDIAN = 1  # its place among them

_DECILE = 1.2816  # deviations from a normal distribution's median to its 0.9 quantile
_STEP_CORRELATION = 0.15  # of errors that lie a few steps apart
_MOST_DEVIATIONS = 8.0  # that one step can count for

# Errors have heavy tails, so the threshold is a power of the rate. On real counters, ten times fewer alerts take
# about half as many deviations again.
_THRESHOLD_AT_ONE_A_DAY = 1.7
_THRESHOLD_POWER = -0.17

# One side of a band may shrink to nothing, as at zero. It counts as at least the sum of these.
_LEAST_SHARE_OF_WIDTH = 0.1
_LEAST_SHARE_OF_MEDIAN = 0.01  # unless the band reaches below zero
_LEAST_REACH = 1e-20


def threshold(false_alerts: float) -> float:
    """The evidence that raises an alert, for so many false alerts a cell and a day."""
    if not isinstance(false_alerts, int | float) or not 0 < false_alerts <= 1:
        raise CelltideError(f"--false-alerts is for a cell and a day, above 0 and at most 1; not {false_alerts!r}.")
    return _THRESHOLD_AT_ONE_A_DAY * false_alerts**_THRESHOLD_POWER


def deviations(values: Floats, bands: Floats, trifle: Floats) -> Floats:
    """How far each value lies above (+) or below (-) its median, given `bands` of (..., BAND_LEVELS).

    `trifle` is a miss, in KPI units, that is no event however narrow the band. Traffic's upper tail is long, so
    deviations above 1 grow only with their logarithm.
    """
    low, median, high = np.moveaxis(bands, -1, 0)
    least_by_median = np.where(low >= 0, _LEAST_SHARE_OF_MEDIAN * np.abs(median), 0)
    least_reach = _LEAST_SHARE_OF_WIDTH * (high - low) + least_by_median + _LEAST_REACH
    with np.errstate(over="ignore"):
        reach = np.where(values < median, median - low, high - median)  # of the band, on the value's side
        error_deviation = np.hypot(np.maximum(reach, least_reach) / _DECILE, trifle)
        misses = (values - median) / error_deviation
    compressed = np.where(misses > 1, 1 + np.log(np.maximum(misses, 1)), misses)
    return np.maximum(np.minimum(compressed, _MOST_DEVIATIONS), -_MOST_DEVIATIONS)


def evidence(apart: Floats) -> Floats:
    """The running sum of `deviations` along the last axis, in units of that sum's own deviation. Gaps add nothing."""
    count = np.cumsum(~np.isnan(apart), axis=-1)
    variance = count + _STEP_CORRELATION * count * (count - 1)
    return np.nancumsum(apart, axis=-1) / np.sqrt(np.maximum(variance, 1))
