"""The DLinear baseline: one linear map of the moving average, and one of what remains.

From Zeng, Chen, Zhang and Xu, "Are Transformers Effective for Time Series Forecasting?".
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from celltide.runtime.manifest import Task
from celltide_training.network import Network
from celltide_training.settings import number

_EXTRA_STEPS = 4  # before the oldest day, so that the steps that led up to its forecast times are read too


class DLinear(Network):
    @dataclass(frozen=True)
    class Settings:
        days: int = number(7, 1, 28)  # of history that it reads
        reach: int = number(12, 1, 500)  # steps of the moving average, to each side

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.lags = self.recent(min(settings.days * task.day + _EXTRA_STEPS, task.window))
        self.trend = nn.Linear(len(self.lags), task.horizon)
        self.remainder = nn.Linear(len(self.lags), task.horizon)
        averaged_steps = 2 * settings.reach + 1
        self.smoothing = nn.Buffer(torch.full((1, 1, averaged_steps), 1 / averaged_steps), persistent=False)
        for layer in (self.trend, self.remainder):
            nn.init.zeros_(layer.weight)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        reach = self.settings.reach
        # The first and the last value repeat, so that the average is as long as the series.
        padded = torch.cat([series[:, :1].expand(-1, reach), series, series[:, -1:].expand(-1, reach)], 1)
        trend = functional.conv1d(padded.unsqueeze(1), self.smoothing).flatten(1)
        return self.trend(trend) + self.remainder(series - trend)
