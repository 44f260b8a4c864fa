"""SlotMix: blends plain forecasts, such as the last value and the week's median, and corrects the blend.

It is this project's own design. The plain forecasts are called anchors, and a slot is a forecast step's time of day
on a past day. Each past day is compared with today by one shared layer, and attention picks the days that resemble
it. A small perceptron reads all that, and gives the anchors' shares and the correction.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import WEEK_DAYS, Dropout, past_days, sorted_week
from celltide_training.network import Network, Stage
from celltide_training.settings import number

BEFORE = 8  # steps of each past day that match today's last ones
HEADS = 2  # of the attention over past days
ANCHORS = 10  # `SlotMix.anchors` lists them

_MEDIAN_ANCHOR = -2  # the place of the week's median among them
_MIDDLE_OF_WEEK = slice(2, 5)  # of seven sorted days: the median, and one on each side
_MEAN_STEPS = 4  # the last steps, whose mean is an anchor
_SKIPPED_STEPS = 4  # the first of yesterday's and last week's steps, which the perceptron does not read
_TIME_OF_DAY = 4  # the clock's first features
_ZERO_DIVISOR = 4  # brings `zero` nearer to the size of the other features
_ROOT_OFFSET = 0.05  # keeps the root's slope finite at the KPI's zero
_CORRECTION_SCALE = 0.3
_RATE_AFTER_PRETRAINING = 0.6  # as a share of the usual learning rate


def compress(series: Tensor, zero: Tensor) -> Tensor:
    """A square root from the KPI's zero, scaled to keep the mean at 0 and the slope there at 1."""
    root_of_mean = (_ROOT_OFFSET - zero).sqrt()
    roots = ((series - zero).relu() + _ROOT_OFFSET).sqrt()
    return (roots - root_of_mean) * (2 * root_of_mean)


class History(NamedTuple):
    recent: Tensor  # (cells, steps)
    days: Tensor  # (cells, days, width): from yesterday back; BEFORE steps, the slots, and two more


class DayAttention(nn.Module):
    """Gives each past day a code of `hidden` values, and blends the days by what their codes score."""

    def __init__(self, days: int, width: int, hidden: int) -> None:
        super().__init__()
        self.day = nn.Linear(2 * width + BEFORE, hidden)
        self.today = nn.Linear(BEFORE, hidden)
        self.age = nn.Parameter(torch.zeros(days, hidden))
        self.score = nn.Linear(hidden, HEADS)

    def forward(self, today: Tensor, days: Tensor, profile: Tensor) -> Tensor:
        """(cells, HEADS × width + hidden): each head's blend of the days, and the mean of their codes.

        `today` is (cells, BEFORE), `days` is (cells, days, width), and `profile` is the mean of the days.
        """
        distance_from_today = (today.unsqueeze(1) - days[:, :, :BEFORE]).abs()
        beyond_usual = days - profile.unsqueeze(1)
        described = self.day(torch.cat([days, distance_from_today, beyond_usual], 2))
        codes = (described + self.today(today).unsqueeze(1) + self.age).relu()
        attention = self.score(codes).softmax(1)  # (cells, days, HEADS)
        blends = [(attention[:, :, head : head + 1] * days).sum(1) for head in range(HEADS)]
        return torch.cat([*blends, codes.mean(1)], 1)


class SlotMix(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(64, 1, 1024)  # the width of the perceptron's two layers
        recent: int = number(24, BEFORE, 2016)  # the last steps, which it reads
        attention: int = number(32, 0, 256)  # the width of a day's code; 0 leaves attention out
        clock: bool = False  # whether it reads the time of day
        dropout: float = number(0.2, 0, 0.9)
        pretraining: int = number(0, 0, 10**6)  # steps on simulated traffic, before the real data

    steps = 4000

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        days = self.days_back(past_days(self), BEFORE)
        self.lags = np.r_[self.recent(settings.recent), days.ravel()]
        self.days, self.width = days.shape
        self.attention = DayAttention(self.days, self.width, settings.attention) if settings.attention else None
        features = self._feature_count()
        self.first = nn.Sequential(
            Dropout(settings.dropout), nn.Linear(features, settings.hidden), nn.ReLU(), Dropout(settings.dropout / 2)
        )
        self.second = nn.Sequential(nn.Linear(settings.hidden, settings.hidden), nn.ReLU())
        self.correction = nn.Linear(settings.hidden + features, task.horizon)
        self.blend = nn.Linear(settings.hidden, ANCHORS * task.horizon)

    def stages(self) -> list[Stage]:
        (training,) = super().stages()
        if not self.settings.pretraining:
            return [training]
        return [
            replace(training, name="pre-training", steps=self.settings.pretraining, simulated=True),
            replace(
                training, steps=training.steps // 2, learning_rate=_RATE_AFTER_PRETRAINING * training.learning_rate
            ),
        ]

    def split(self, series: Tensor) -> History:
        recent = self.settings.recent
        return History(series[:, :recent], series[:, recent:].reshape(-1, self.days, self.width))

    def anchors(self, series: Tensor, zero: Tensor) -> Tensor:
        """(cells, ANCHORS, horizon): the plain forecasts.

        Four are the same for every step: the last two values, the mean of the last steps, and zero. Six come from
        the step's slots: yesterday's, last week's, their mean, and the middle three of the last seven.
        """
        horizon = self.task.horizon
        recent, days = self.split(series)
        slots = days[:, :, BEFORE : BEFORE + self.reach]
        if self.reach < horizon:  # steps beyond a day repeat the slots
            slots = slots[:, :, [step % self.reach for step in range(horizon)]]
        levels = torch.cat([recent[:, -2:], recent[:, -_MEAN_STEPS:].mean(1, keepdim=True), zero], 1)
        seasonal = [slots[:, 0], slots[:, WEEK_DAYS - 1], slots.mean(1), *sorted_week(slots)[_MIDDLE_OF_WEEK]]
        return torch.cat([levels.unsqueeze(2).expand(-1, -1, horizon), torch.stack(seasonal, 1)], 1)

    def _feature_count(self) -> int:
        """The width of what `_features` gives."""
        count = self.settings.recent + 1 + 2 * (self.width - _SKIPPED_STEPS) + 2 * self.width + self.task.horizon
        if self.attention:
            count += HEADS * self.width + self.settings.attention
        if self.settings.clock:
            count += _TIME_OF_DAY
        return count

    def _features(self, series: Tensor, clock: Tensor, zero: Tensor, anchors: Tensor) -> Tensor:
        recent, days = self.split(compress(series, zero) if self.task.non_negative else series)
        profile = days.mean(1)
        features = [
            recent,
            zero / _ZERO_DIVISOR,
            days[:, 0, _SKIPPED_STEPS:],
            days[:, WEEK_DAYS - 1, _SKIPPED_STEPS:],
            profile,
            days[:, :WEEK_DAYS].mean(1),
            anchors[:, _MEDIAN_ANCHOR],
        ]
        if self.attention:
            features.append(self.attention(recent[:, -BEFORE:], days, profile))
        if self.settings.clock:
            features.append(clock[:, :_TIME_OF_DAY])
        return torch.cat(features, 1)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        anchors = self.anchors(series, zero)
        features = self._features(series, clock, zero, anchors)
        hidden = self.first(features)
        hidden = hidden + self.second(hidden)
        shares = self.blend(hidden).reshape(-1, ANCHORS, self.task.horizon).softmax(1)
        blend = (shares * anchors).sum(1)
        return blend + _CORRECTION_SCALE * self.correction(torch.cat([hidden, features], 1))
