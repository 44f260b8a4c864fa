"""The core's measures of how strongly readings speak against their forecast, for arrays."""

import numbers

import numpy as np

from celltide import _native
from celltide.arrays import Floats
from celltide.errors import CelltideError


def check_false_alerts(false_alerts: float) -> None:
    if not isinstance(false_alerts, numbers.Real) or not 0 < false_alerts <= 1:
        raise CelltideError(f"--false-alerts is for a cell and a day, above 0 and at most 1; not {false_alerts!r}.")


def threshold(false_alerts: float) -> float:
    """The evidence that raises an alert, for so many false alerts a cell and a day."""
    check_false_alerts(false_alerts)
    return _native.alert_threshold(false_alerts)


def deviations(values: Floats, bands: Floats, trifle: Floats) -> Floats:
    """How far each value lies above (+) or below (-) its median, in deviations of the forecast's error.

    The last axis of `bands` holds the quantiles 0.1, 0.5 and 0.9. `trifle` is a miss, in KPI units, that is no event
    however narrow the band.
    """
    values, trifle, *quantiles = np.broadcast_arrays(values, trifle, *np.moveaxis(bands, -1, 0))
    rows = np.stack(quantiles, axis=-1).reshape(-1, len(quantiles))
    return _native.misses(values.ravel(), rows, trifle.ravel()).reshape(values.shape)


def evidence(apart: Floats) -> Floats:
    """The running sum of `deviations` along the last axis, in units of that sum's own deviation. Gaps add nothing."""
    return _native.running_evidence(apart.reshape(-1, apart.shape[-1])).reshape(apart.shape)
