"""Readings that stand for a fault. The core finds them in a window, but a sum, a ratio or a coarser step hides them."""

import numpy as np

from celltide.arrays import Bools, Floats

MAX_PERCENT = 120  # as in the core


def markers(values: Floats, signed: bool) -> Bools:
    """In (cells, time): overflow codes, and one negative number among values that are mostly not negative."""
    found = (np.abs(values) == 2.0**31) | (values == 2.0**32)
    if signed or not (negative := (values < 0) & ~found).any():
        return np.asarray(found)
    least = np.where(negative, values, 0).min(axis=1, keepdims=True)
    alone = ~(negative & (values != least)).any(axis=1)
    return np.asarray(found | (negative & (alone & (negative.sum(axis=1) < (values >= 0).sum(axis=1)))[:, None]))
