"""The spans of a window that the default model reads, and names for their places in its inputs.

A "day" here is a season, which at a daily step is a week. Day 0 is the 24 hours that end at the origin. A slot is
the value at the forecast step's time of day on one of those days. A window of 14 days is read twice over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from celltide.runtime.manifest import Span

ORIGIN = 0  # the anchors of a Span
BY_SEASON = 1
BY_WEEK = 2

RECENT = 16  # latest steps that are read one by one
WEEK = 7
FORTNIGHT = 14
MONTH = 28

# What is read at the origin's time on each day: the last step, half hour, hour and four hours.
_LATEST = ({"steps": 1}, {"steps": 2, "minutes": 30}, {"steps": 4, "minutes": 60}, {"steps": 8, "minutes": 240})
LATEST = len(_LATEST)
NOW = LATEST + 1  # those, and the whole day
_WHOLE_DAY = {"minutes": 1440}

# Means about a slot, which have less noise than the slot has.
NEAR = {"shift": 1, "shift_minutes": 30, "steps": 3, "minutes": 75}
WIDE = {"shift": 3, "shift_minutes": 120, "steps": 7, "minutes": 255}

SPANS = (
    *(Span(ORIGIN, 0, shift=-back) for back in range(RECENT)),
    *(Span(ORIGIN, day, **extent) for day in range(FORTNIGHT) for extent in _LATEST),
    *(Span(ORIGIN, day, **_WHOLE_DAY) for day in range(MONTH)),
)
GAP_SPANS = (
    *(Span(ORIGIN, 0, **extent) for extent in _LATEST),
    *(Span(ORIGIN, day, **_WHOLE_DAY) for day in range(MONTH)),
)
STEP_SPANS = (
    *(Span(BY_SEASON, day) for day in range(MONTH)),
    *(Span(BY_SEASON, day, **NEAR) for day in range(FORTNIGHT)),
    *(Span(BY_SEASON, day, **WIDE) for day in range(FORTNIGHT)),
    Span(BY_SEASON, 0, shift=-1),
    Span(BY_SEASON, 0, shift=1),
)
STEP_GAP_SPANS = tuple(Span(BY_SEASON, day) for day in range(FORTNIGHT))

# Places among the features of how far ahead a step is.
LEAD_DISTANCES = slice(0, 3)
LEAD_WAVE = slice(3, 5)  # the sine and cosine of the part of a season
LEAD_WEEKS = slice(5, 6)  # whole seasons, divided by 7
LEAD_FLAGS = slice(6, 8)  # whether it lies within the first season, and whether the step is a day
LEAD_IS_DAILY = slice(7, 8)


class Past(NamedTuple):
    """A cell's window, in deviations from its mean. A gap's share is from 0 to 1."""

    recent: Tensor  # (cells, RECENT), the newest first
    days: Tensor  # (cells, FORTNIGHT, NOW): each day as it stood at the origin's time
    levels: Tensor  # (cells, MONTH): each day's mean
    latest_gaps: Tensor  # (cells, LATEST), of day 0
    day_gaps: Tensor  # (cells, MONTH)

    @classmethod
    def of(cls, series: Tensor) -> "Past":
        recent, latest, levels, latest_gaps, day_gaps = series.split(
            [RECENT, FORTNIGHT * LATEST, MONTH, LATEST, MONTH], 1
        )
        days = torch.cat([latest.reshape(-1, FORTNIGHT, LATEST), levels[:, :FORTNIGHT, None]], 2)
        return cls(recent, days, levels, latest_gaps, day_gaps)


class Slots(NamedTuple):
    """The past at one step's time of day. Each is (cells, steps, ...)."""

    exact: Tensor  # MONTH
    near: Tensor  # FORTNIGHT
    wide: Tensor  # FORTNIGHT
    beside: Tensor  # the steps before and after day 0's slot

    @classmethod
    def of(cls, values: Tensor) -> "Slots":
        return cls(*values.split([MONTH, FORTNIGHT, FORTNIGHT, 2], 2))


def mean_matrix(inputs: int, groups: Sequence[slice]) -> Tensor:
    """(inputs, groups): a product with it gives the mean of each group of inputs."""
    matrix = torch.zeros(inputs, len(groups))
    for column, group in enumerate(groups):
        matrix[group, column] = 1
    return matrix / matrix.sum(0)


def descending(values: Tensor) -> Tensor:
    """Sorted along the last axis, by an operation that every engine has."""
    return values.topk(int(values.shape[-1]), -1).values


def waves(lead: Tensor, clock: Tensor) -> Tensor:
    """(cells, steps, 4): the products of the lead's wave and the origin's, which give a step's time of day."""
    origin = clock.unsqueeze(1)
    return torch.cat([lead[..., LEAD_WAVE] * origin[..., :1], lead[..., LEAD_WAVE] * origin[..., 1:2]], 2)
