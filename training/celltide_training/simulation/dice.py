"""Random draws for a table of made-up cells: one for each cell, or noise along time."""

import math

import numpy as np

from celltide.arrays import Bools, Floats
from celltide.data.times import DAY, HOUR

_SHARE_WITH_HOLIDAYS = 0.6  # of the cells
_DAYS_BETWEEN_HOLIDAYS = 60  # on average
_HOLIDAY_LENGTHS = (1, 1, 2, 3, 3, 5, 7)  # in days; each entry is as likely as any other


class Dice:
    """For `cells` rows of `steps` values, `step` seconds apart. The first value is a Monday's first."""

    def __init__(self, rng: np.random.Generator, cells: int, steps: int, step: int) -> None:
        self.rng = rng
        self.cells = cells
        self.steps = steps
        self.step = step
        self.per_day = max(DAY // step, 1)
        self.days = math.ceil(steps / self.per_day)  # the last may be cut short
        self.day, self.slot = np.divmod(np.arange(steps), self.per_day)

    def some(self, share: float) -> Bools:
        """(cells, 1): true for about this share of the cells."""
        return self.rng.random((self.cells, 1)) < share

    def between(self, low: float, high: float) -> Floats:
        """(cells, 1), evenly on a logarithmic scale."""
        return low * (high / low) ** self.rng.random((self.cells, 1))

    def evenly(self, low: float, high: float) -> Floats:
        """(cells, 1), evenly on a linear scale."""
        return self.rng.uniform(low, high, (self.cells, 1))

    def normal(self, deviation: float) -> Floats:
        """(cells, 1), about zero."""
        return self.rng.normal(0, deviation, (self.cells, 1))

    def lingering(self, width: int, days: Floats) -> Floats:
        """(cells, day, width): noise of unit deviation that forgets itself in about `days`."""
        noise = self.rng.standard_normal((self.cells, self.days, width), np.float32)
        memory = np.exp(-1 / days)
        renewal = np.sqrt(1 - memory**2)
        for day in range(1, self.days):
            noise[:, day] = memory * noise[:, day - 1] + renewal * noise[:, day]
        return noise

    def swing(self, hours: Floats) -> Floats:
        """(cells, time): noise of unit deviation that forgets itself in about `hours`."""
        memory = np.exp(-self.step / HOUR / hours[:, 0])
        noise = self.rng.standard_normal((self.steps, self.cells))
        noise[1:] *= np.sqrt(1 - memory**2)
        for index in range(1, self.steps):
            noise[index] += memory * noise[index - 1]
        return noise.T

    def holidays(self) -> Bools:
        """(cells, day): for some cells, runs of one to seven days off, about every two months."""
        begins = self.rng.random((self.cells, self.days)) < 1 / _DAYS_BETWEEN_HOLIDAYS
        begins &= self.some(_SHARE_WITH_HOLIDAYS)
        length = np.where(begins, self.rng.choice(_HOLIDAY_LENGTHS, begins.shape), 0)
        day = np.arange(self.days)
        next_working_day = np.maximum.accumulate(day + length, axis=1)
        return next_working_day > day
