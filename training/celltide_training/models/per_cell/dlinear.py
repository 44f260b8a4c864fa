"""The DLinear baseline: one linear map of the moving average, and one of what remains."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from celltide.runtime.manifest import Task
from celltide_training.network import Network
from celltide_training.settings import number


class DLinear(Network):
    @dataclass(frozen=True)
    class Settings:
        days: int = number(7, 1, 28)
        reach: int = number(12, 1, 500)  # of the moving average, to each side

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.lags = self.recent(min(settings.days * task.day + 4, task.window))
        self.trend, self.remainder = (nn.Linear(len(self.lags), task.horizon) for _ in range(2))
        self.smoothing = nn.Buffer(
            torch.full((1, 1, 2 * settings.reach + 1), 1 / (2 * settings.reach + 1)), persistent=False
        )
        for layer in (self.trend, self.remainder):
            nn.init.zeros_(layer.weight)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        reach = self.settings.reach
        padded = torch.cat([series[:, :1].expand(-1, reach), series, series[:, -1:].expand(-1, reach)], 1)
        trend = functional.conv1d(padded.unsqueeze(1), self.smoothing).flatten(1)
        return self.trend(trend) + self.remainder(series - trend)
