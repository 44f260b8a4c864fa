"""Finds readings that stand for a fault.

The core finds them in a window too, but a sum, a ratio or a coarser step would hide them before that.
"""

import numpy as np

from celltide import _native
from celltide.arrays import Bools, Floats

MAX_PERCENT = int(_native.CT_MAX_PERCENT)
# float32 rounds the largest 32-bit integers, 2147483647 and 4294967295, to these.
_SIGNED_OVERFLOW = _native.CT_SIGNED_OVERFLOW
_UNSIGNED_OVERFLOW = _native.CT_UNSIGNED_OVERFLOW


def markers(values: Floats, signed: bool) -> Bools:
    """Which of the (cells, time) values are overflow codes or negative markers. A `signed` KPI has no such markers.

    A cell's negative values are markers if they are all the same number, and are fewer than its other values.
    """
    is_overflow: Bools = (np.abs(values) == _SIGNED_OVERFLOW) | (values == _UNSIGNED_OVERFLOW)
    if signed:
        return is_overflow
    is_negative = (values < 0) & ~is_overflow
    if not is_negative.any():
        return is_overflow
    lowest = np.where(is_negative, values, 0).min(axis=1, keepdims=True)
    all_the_same = ~(is_negative & (values != lowest)).any(axis=1)
    are_few = is_negative.sum(axis=1) < (values >= 0).sum(axis=1)
    return np.asarray(is_overflow | (is_negative & (all_the_same & are_few)[:, None]))
