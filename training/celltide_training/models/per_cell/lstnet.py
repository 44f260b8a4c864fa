"""LSTNet: a convolution, a GRU, a skip GRU over the same time on past days, and a linear highway."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import WEEK_DAYS, Dropout
from celltide_training.network import Network
from celltide_training.settings import number


class LSTNet(Network):
    @dataclass(frozen=True)
    class Settings:
        channels: int = number(16, 1, 256)
        kernel: int = number(4, 1, 24)
        hidden: int = number(32, 1, 512)
        skip_hidden: int = number(5, 1, 512)
        highway: int = number(16, 1, 96)
        recent: int = number(16, 1, 2016)  # steps of the GRU
        dropout: float = number(0.05, 0, 0.9)

    steps, learning_rate = 1500, 8e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        # The skip GRU runs only for the times of day that the forecast needs, with one step on each side.
        days = self.days_back(range(WEEK_DAYS, 0, -1), settings.kernel, 1)
        self.recent_steps = max(settings.recent + settings.kernel - 1, settings.highway)
        self.width, self.phases = days.shape[1], self.reach + 2
        self.lags = np.r_[self.recent(self.recent_steps), days.ravel()]
        self.conv = nn.Sequential(nn.Conv1d(1, settings.channels, settings.kernel), nn.ReLU())
        self.gru = nn.GRU(settings.channels, settings.hidden, batch_first=True)
        self.skip = nn.GRU(settings.channels, settings.skip_hidden, batch_first=True)
        self.dropout = Dropout(settings.dropout)
        self.head = nn.Linear(settings.hidden + self.phases * settings.skip_hidden, task.horizon)
        self.highway = nn.Linear(settings.highway, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        recent, channels = series[:, : self.recent_steps], self.settings.channels
        state = self.gru(self.conv(recent.unsqueeze(1)).transpose(1, 2))[1][0]
        days = self.conv(series[:, self.recent_steps :].reshape(-1, 1, self.width))
        by_phase = days.reshape(-1, WEEK_DAYS, channels, self.phases).permute(0, 3, 1, 2)
        skipped = self.skip(by_phase.reshape(-1, WEEK_DAYS, channels))[1][0]
        joined = torch.cat([state, skipped.reshape(-1, self.phases * self.settings.skip_hidden)], 1)
        return self.head(self.dropout(joined)) + self.highway(recent[:, -self.settings.highway :])
