"""SlotMix: blends plain forecasts, such as the last value and the week's median, and corrects the blend.

Each past day is compared with today by one shared layer, and attention picks the days that resemble it.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import WEEK_DAYS, Dropout, past_days, sorted_week
from celltide_training.network import Network, Stage
from celltide_training.settings import number

BEFORE = 8  # steps of each past day that match today's last ones
HEADS = 2
ANCHORS = 10


def compress(series: Tensor, zero: Tensor) -> Tensor:
    """A square root from the KPI's zero, scaled to keep the mean at 0 and the slope there at 1."""
    root = (0.05 - zero).sqrt()
    return (((series - zero).relu() + 0.05).sqrt() - root) * (2 * root)


class DayAttention(nn.Module):
    def __init__(self, days: int, width: int, hidden: int) -> None:
        super().__init__()
        self.day = nn.Linear(2 * width + BEFORE, hidden)
        self.today = nn.Linear(BEFORE, hidden)
        self.age = nn.Parameter(torch.zeros(days, hidden))
        self.score = nn.Linear(hidden, HEADS)

    def forward(self, today: Tensor, days: Tensor, profile: Tensor) -> Tensor:
        """(cells, BEFORE), (cells, day, step), (cells, step) -> (cells, HEADS × step + hidden)."""
        unlike = (today.unsqueeze(1) - days[:, :, :BEFORE]).abs()
        described = self.day(torch.cat([days, unlike, days - profile.unsqueeze(1)], 2))
        codes = (described + self.today(today).unsqueeze(1) + self.age).relu()
        attention = self.score(codes).softmax(1)
        return torch.cat([*((attention[:, :, i : i + 1] * days).sum(1) for i in range(HEADS)), codes.mean(1)], 1)


class SlotMix(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(64, 1, 1024)
        recent: int = number(24, BEFORE, 2016)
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
        attended = HEADS * self.width + settings.attention if self.attention else 0
        features = settings.recent + 1 + 4 * self.width - 8 + task.horizon + attended + 4 * settings.clock
        self.first = nn.Sequential(
            Dropout(settings.dropout), nn.Linear(features, settings.hidden), nn.ReLU(), Dropout(settings.dropout / 2)
        )
        self.second = nn.Sequential(nn.Linear(settings.hidden, settings.hidden), nn.ReLU())
        self.correction = nn.Linear(settings.hidden + features, task.horizon)
        self.blend = nn.Linear(settings.hidden, ANCHORS * task.horizon)

    def stages(self) -> list[Stage]:
        (own,) = super().stages()
        if not self.settings.pretraining:
            return [own]
        simulated = replace(own, name="pre-training", steps=self.settings.pretraining, simulated=True)
        return [simulated, replace(own, steps=own.steps // 2, learning_rate=0.6 * own.learning_rate)]

    def split(self, series: Tensor) -> tuple[Tensor, Tensor]:
        recent = self.settings.recent
        return series[:, :recent], series[:, recent:].reshape(-1, self.days, self.width)

    def anchors(self, series: Tensor, zero: Tensor) -> Tensor:  # (cells, ANCHORS, horizon)
        recent, days = self.split(series)
        slots = days[:, :, BEFORE : BEFORE + self.reach]
        if self.reach < self.task.horizon:
            slots = slots[:, :, [step % self.reach for step in range(self.task.horizon)]]
        levels = torch.cat([recent[:, -2:], recent[:, -4:].mean(1, keepdim=True), zero], 1)
        seasonal = [slots[:, 0], slots[:, WEEK_DAYS - 1], slots.mean(1), *sorted_week(slots)[2:5]]
        return torch.cat([levels.unsqueeze(2).expand(-1, -1, self.task.horizon), torch.stack(seasonal, 1)], 1)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        anchors = self.anchors(series, zero)
        recent, days = self.split(compress(series, zero) if self.task.non_negative else series)
        profile = days.mean(1)
        parts = [recent, zero / 4, days[:, 0, 4:], days[:, WEEK_DAYS - 1, 4:], profile, days[:, :WEEK_DAYS].mean(1)]
        parts.append(anchors[:, -2])
        if self.attention:
            parts.append(self.attention(recent[:, -BEFORE:], days, profile))
        features = torch.cat([*parts, clock[:, :4]] if self.settings.clock else parts, 1)
        hidden = self.first(features)
        hidden = hidden + self.second(hidden)
        shares = self.blend(hidden).reshape(-1, ANCHORS, self.task.horizon).softmax(1)
        return (shares * anchors).sum(1) + 0.3 * self.correction(torch.cat([hidden, features], 1))
