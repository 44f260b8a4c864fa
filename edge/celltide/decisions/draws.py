"""Fixed draws of how errors go together. A model gives one step's distribution, and a decision may need several."""

import math

import numpy as np

from celltide.arrays import Floats, Ints

DRAWS = 256


def ranks(correlated: Floats) -> Ints:
    """Each column as ranks from 0, so that every step has exactly the distribution that was forecast for it."""
    return correlated.argsort(axis=0).argsort(axis=0)


def noise(columns: int) -> Floats:
    """Standard normal values of (DRAWS, columns), the same in every call.

    The first columns do not depend on how many follow.
    """
    return np.random.default_rng(0).standard_normal((columns, DRAWS)).T


def with_shared_part(draws: Floats, correlation: float) -> Floats:
    """Mixes the first column into each of the others, which then have this correlation. It is left out itself."""
    return math.sqrt(correlation) * draws[:, :1] + math.sqrt(1 - correlation) * draws[:, 1:]
