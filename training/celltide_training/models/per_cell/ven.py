"""VEN, the Variability-Enhanced Network.

From Shuyang Li, "Data-Driven Mobile Traffic Modelling in Cellular Networks".

It reads three series: the last steps, the forecast's times on each of the last seven days, and those on the same
weekday in past weeks. A variability layer perturbs each several times. A perceptron forecasts from the last value
of every version.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import WEEK_DAYS, Shortcut, past_days, perceptron
from celltide_training.network import Network
from celltide_training.settings import number


def bias_block(length: int, hidden: int, outputs: int) -> nn.Module:
    """A perturbation from -1 to 1, computed from a series of `length` values."""
    return nn.Sequential(*perceptron(length, hidden, hidden, hidden, outputs), nn.Tanh())


class VariabilityLayer(nn.Module):
    """Perturbs a series `depth` times and keeps the last value of each version."""

    def __init__(self, length: int, hidden: int, depth: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(bias_block(length, hidden, length) for _ in range(depth - 1))
        self.last = bias_block(length, hidden, 1)  # only the last value of the last version is read

    def forward(self, series: Tensor) -> Tensor:  # (cells, length) -> (cells, depth)
        latest = []
        for block in self.blocks:
            series = series + block(series)
            latest.append(series[:, -1:])
        return torch.cat([*latest, series[:, -1:] + self.last(series)], 1)


class VEN(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(64, 1, 512)  # the width of every hidden layer
        depth: int = number(8, 1, 32)  # versions of each series
        recent: int = number(1440, 1, 2016)  # the last steps, and at most a day
        context: int = number(2, 0, 48)  # steps on each side of the forecast's times, on past days
        shortcut: bool = True  # adds a linear forecast, which the thesis has not

    steps = 2000
    learning_rate = 2e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        days = past_days(self)
        last_week = days[:WEEK_DAYS]
        same_weekdays = days[WEEK_DAYS - 1 :: WEEK_DAYS]
        parts = [  # each runs from its oldest step to its newest
            self.recent(min(settings.recent, task.season)),
            self.days_back(last_week[::-1], before=settings.context, after=settings.context).ravel(),
            self.days_back(same_weekdays[::-1], before=settings.context, after=settings.context).ravel(),
        ]
        self.edges = np.cumsum([0, *map(len, parts)]).tolist()  # where each part begins and ends among the lags
        self.lags = np.concatenate(parts)
        self.shortcut = Shortcut(self) if settings.shortcut else None
        if self.shortcut:
            self.lags = np.r_[self.lags, self.shortcut.lags]
        self.layers = nn.ModuleList(VariabilityLayer(len(part), settings.hidden, settings.depth) for part in parts)
        self.head = perceptron(len(parts) * settings.depth, settings.hidden, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        latest = [layer(series[:, self.edges[i] : self.edges[i + 1]]) for i, layer in enumerate(self.layers)]
        forecast = self.head(torch.cat(latest, 1))
        return forecast + self.shortcut(series) if self.shortcut else forecast
