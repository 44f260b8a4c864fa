"""Cells whose load follows a timetable: a station, an office, a school or a shop.

Their days have sharp edges and narrow peaks at the same times, their days of rest look quite different, and they
have little noise beyond that of counting.
"""

import numpy as np

from celltide.arrays import Floats
from celltide.data.times import DAY, HOUR
from celltide_training.simulation.dice import Dice

SLOTS = 288  # of five minutes, on which a day's shape is drawn
HOURS = (np.arange(SLOTS) + 0.5) * 24 / SLOTS
RUSH_HOURS = (8.0, 17.7, 12.5, 21.0)


def _bump(hour: Floats, width: Floats) -> Floats:
    """(cells, SLOTS): a bell of height 1 about an hour of the day."""
    hours_away = (HOURS - hour + 12) % 24 - 12
    return np.exp(-0.5 * (hours_away / width) ** 2)


def _opening_hours(dice: Dice, opens: Floats, closes: Floats) -> Floats:
    """(cells, SLOTS): 1 by day and 0 by night, with an edge of some minutes or hours between."""
    rising = np.tanh((HOURS - opens) / dice.between(0.1, 1.5))
    falling = np.tanh((closes - HOURS) / dice.between(0.15, 3))
    return (1 + rising) * (1 + falling) / 4


def _peaks(dice: Dice) -> Floats:
    """(cells, SLOTS): up to four peaks, at the rush hours for most cells and at any hour for the others."""
    commuting = dice.some(0.6)
    peaks = np.zeros((dice.cells, SLOTS))
    for hour, share in zip(RUSH_HOURS, (0.9, 0.8, 0.4, 0.3), strict=True):
        time = np.where(commuting, hour + dice.normal(0.7), dice.evenly(0, 24))
        peaks += dice.some(share) * dice.between(0.3, 7) * _bump(time, dice.between(0.2, 1.6))
    return peaks


def _habits(dice: Dice) -> Floats:
    """(cells, SLOTS): a factor for each five minutes and each hour, which is the same on every day."""
    by_slot = dice.rng.standard_normal((dice.cells, SLOTS)) * dice.between(0.02, 0.6) * dice.some(0.5)
    by_hour = dice.rng.standard_normal((dice.cells, 24)) * dice.between(0.01, 0.25)
    return np.exp(by_slot + by_hour.repeat(SLOTS // 24, axis=1))


def _at_step(shape: Floats, step: int) -> Floats:
    """(cells, steps of a day): the mean of a day's shape over each step."""
    by_minute = shape.repeat(24 * 60 // SLOTS, axis=1)
    return by_minute.reshape(len(shape), DAY // step, -1).mean(axis=2)


def _days(dice: Dice) -> Floats:
    """(cells, day, step of the day): the load that is expected, at a mean of about 1."""
    opens = dice.evenly(4.5, 9)
    closes = dice.evenly(17, 24)
    night = dice.between(0.003, 1.5) * dice.some(0.8)
    habits = _habits(dice)
    peaks = _peaks(dice)
    plateau = night + _opening_hours(dice, opens, closes)
    late_plateau = _opening_hours(dice, opens + dice.evenly(0, 2.5), closes)
    afternoon = dice.between(0.1, 2) * _bump(dice.evenly(11, 18), dice.between(1.5, 4))
    rest_day = night + dice.between(0.1, 1.3) * (late_plateau + afternoon) + dice.between(0.01, 0.5) * peaks

    def on_every_day(shape: Floats) -> Floats:
        return _at_step(shape * habits, dice.step)[:, None]

    weekday = np.arange(dice.days) % 7
    peak_by_weekday = dice.rng.standard_normal((dice.cells, 7)) * dice.between(0.01, 0.2)
    peak_by_day = dice.rng.standard_normal((dice.cells, dice.days)) * dice.between(0.01, 0.2)
    peak_heights = np.exp(peak_by_weekday[:, weekday] + peak_by_day)[:, :, None]
    workdays = on_every_day(plateau) + on_every_day(peaks) * peak_heights

    first_rest_day = np.where(dice.some(0.9), 5, 6)
    resting = ((weekday >= first_rest_day) | dice.holidays()) & dice.some(0.75)
    sunday_level = np.where(weekday == 6, np.exp(dice.normal(0.15) - 0.1), 1)
    days = np.where(resting[:, :, None], on_every_day(rest_day) * sunday_level[:, :, None], workdays)
    return days / days.mean(axis=(1, 2), keepdims=True)


def timetabled(dice: Dice) -> Floats:
    """(cells, time): the load that is expected of cells that follow a timetable, with its slow swings."""
    load = _days(dice).reshape(dice.cells, -1)[:, : dice.steps]
    unrest = dice.between(0.15, 1.5)
    by_day = dice.lingering(1, dice.between(0.3, 10))[:, dice.day, 0] * dice.between(0.02, 0.12)
    by_hour = dice.swing(dice.between(0.5, 10)) * dice.between(0.02, 0.15)
    return load * np.exp(unrest * (by_day + by_hour))


def counted(load: Floats, dice: Dice) -> Floats:
    """What a counter shows of an expected load: from a few to tens of thousands an hour, each arriving by chance."""
    for_a_step = dice.between(3, 50_000) * min(dice.step, 4 * HOUR) / HOUR
    clumps = dice.between(0.005, 0.15) * dice.rng.standard_normal(load.shape)
    return dice.rng.poisson(np.minimum(load * np.exp(clumps) * for_a_step, 1e12)).astype(np.float64)
