"""TDC: three numbers that summarise how a series moves (docs/decisions.md)."""

import math

import numpy as np

from celltide import _native
from celltide.arrays import Floats, as_floats
from celltide.data.panel import Panel
from celltide.data.times import DAY, HOUR, utc_offsets
from celltide.errors import CelltideError
from celltide.runtime.engines.native import instruction_set

FEATURES = ("main_mean", "main_std", "tail_mean")


def tdc(series: Floats) -> Floats:
    """The FEATURES of series of (..., time) with NaN for gaps, as (..., 3). Fewer than 8 differences give NaN."""
    series = as_floats(series, "series")
    if series.ndim == 0:
        raise CelltideError("tdc takes series along the last axis, not a single number.")
    *leading_axes, steps = series.shape
    features = _native.tdc(series.reshape(math.prod(leading_axes), steps), instruction_set())
    return features.reshape(*leading_axes, len(FEATURES))


def panel_features(panel: Panel, hours: tuple[int, int] | None = None) -> Floats:
    """The FEATURES of a Panel, as (cells, KPI, 3).

    With `hours`, only the steps from the first local hour up to the second count. They may span midnight.
    """
    series = panel.values.transpose(0, 2, 1)
    if hours:
        first_hour, end_hour = hours
        duration = ((end_hour - first_hour) % 24 or 24) * HOUR
        local_times = panel.seconds + utc_offsets(panel.timezone, panel.seconds)
        since_first_hour = (local_times - first_hour * HOUR) % DAY
        series = np.where(since_first_hour < duration, series, np.float32(np.nan))
    return tdc(series)
