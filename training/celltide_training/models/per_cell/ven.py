"""VEN: three layers that perturb the recent, daily and weekly series, read at their last step."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import Shortcut, past_days, perceptron
from celltide_training.network import Network
from celltide_training.settings import number


def bias_block(length: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(*perceptron(length, hidden, hidden, hidden, outputs), nn.Tanh())


class VariabilityLayer(nn.Module):
    """Perturbs a series `depth` times and keeps the last value of each version."""

    def __init__(self, length: int, hidden: int, depth: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(bias_block(length, hidden, length) for _ in range(depth - 1))
        self.last = bias_block(length, hidden, 1)

    def forward(self, series: Tensor) -> Tensor:  # (cells, length) -> (cells, depth)
        latest = []
        for block in self.blocks:
            series = series + block(series)
            latest.append(series[:, -1:])
        return torch.cat([*latest, series[:, -1:] + self.last(series)], 1)


class VEN(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(64, 1, 512)
        depth: int = number(8, 1, 32)
        recent: int = number(1440, 1, 2016)  # steps, and at most a day
        context: int = number(2, 0, 48)
        shortcut: bool = True

    steps, learning_rate = 2000, 2e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        days, around = past_days(self), (settings.context, settings.context)
        parts = [
            self.recent(min(settings.recent, task.season)),
            self.days_back(days[:7][::-1], *around).ravel(),
            self.days_back(days[6::7][::-1], *around).ravel(),
        ]
        self.edges = np.cumsum([0, *map(len, parts)]).tolist()
        self.shortcut = Shortcut(self) if settings.shortcut else None
        self.lags = np.concatenate(parts + ([self.shortcut.lags] if self.shortcut else []))
        self.layers = nn.ModuleList(VariabilityLayer(len(part), settings.hidden, settings.depth) for part in parts)
        self.head = perceptron(3 * settings.depth, settings.hidden, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        latest = [layer(series[:, self.edges[i] : self.edges[i + 1]]) for i, layer in enumerate(self.layers)]
        forecast = self.head(torch.cat(latest, 1))
        return forecast + self.shortcut(series) if self.shortcut else forecast
