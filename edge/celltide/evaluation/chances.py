"""Compares stated chances with what came true."""

import itertools
import math
from typing import Any

import numpy as np

from celltide.arrays import Array, Bools, Floats

# Decisions are taken on small chances, so those get narrow groups.
CHANCE_EDGES = (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1)


def mean_of(values: Array) -> float:
    """The mean, or NaN where there are no values."""
    return float(values.mean(dtype=np.float64)) if values.size else math.nan


def by_stated_chance(chances: Floats, came_true: Bools) -> list[dict[str, Any]]:
    """For each group of chances that has cases: their number, the mean stated chance, and the share that came true."""
    groups = np.searchsorted(CHANCE_EDGES[1:-1], chances)
    rows = []
    for group, (low, high) in enumerate(itertools.pairwise(CHANCE_EDGES)):
        members = (groups == group) & ~np.isnan(chances)
        if members.any():
            stated = mean_of(chances[members])
            share = mean_of(came_true[members])
            rows.append({"from": low, "to": high, "cases": int(members.sum()), "stated": stated, "came_true": share})
    return rows
