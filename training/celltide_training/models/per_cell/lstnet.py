"""LSTNet: a convolution, a GRU, a skip GRU over the same time on past days, and a linear highway.

From Lai, Chang, Yang and Liu, "Modeling Long- and Short-Term Temporal Patterns with Deep Neural Networks".
"""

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
        channels: int = number(16, 1, 256)  # of the convolution
        kernel: int = number(4, 1, 24)  # the steps that the convolution spans
        hidden: int = number(32, 1, 512)  # the width of the GRU's state
        skip_hidden: int = number(5, 1, 512)  # that of the skip GRU's, for each time of day
        highway: int = number(16, 1, 96)  # the last steps, which the linear highway reads
        recent: int = number(16, 1, 2016)  # steps of the GRU
        dropout: float = number(0.05, 0, 0.9)

    steps = 1500
    learning_rate = 8e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        # The skip GRU runs only for the times of day that the forecast needs, with one step on each side.
        self.phases = self.reach + 2
        days = self.days_back(range(WEEK_DAYS, 0, -1), before=settings.kernel, after=1)
        self.width = days.shape[1]  # the steps of each day, which the convolution turns into `phases`
        self.recent_steps = max(settings.recent + settings.kernel - 1, settings.highway)
        self.lags = np.r_[self.recent(self.recent_steps), days.ravel()]
        self.conv = nn.Sequential(nn.Conv1d(1, settings.channels, settings.kernel), nn.ReLU())
        self.gru = nn.GRU(settings.channels, settings.hidden, batch_first=True)
        self.skip = nn.GRU(settings.channels, settings.skip_hidden, batch_first=True)
        self.dropout = Dropout(settings.dropout)
        self.head = nn.Linear(settings.hidden + self.phases * settings.skip_hidden, task.horizon)
        self.highway = nn.Linear(settings.highway, task.horizon)

    def _recent_state(self, recent: Tensor) -> Tensor:  # (cells, steps) -> (cells, hidden)
        features = self.conv(recent.unsqueeze(1)).transpose(1, 2)
        _, last_states = self.gru(features)
        return last_states[0]

    def _skip_states(self, days: Tensor) -> Tensor:  # (cells, days × width) -> (cells, phases × skip_hidden)
        channels = self.settings.channels
        features = self.conv(days.reshape(-1, 1, self.width))
        by_phase = features.reshape(-1, WEEK_DAYS, channels, self.phases).permute(0, 3, 1, 2)
        _, last_states = self.skip(by_phase.reshape(-1, WEEK_DAYS, channels))  # a sequence of days for each phase
        return last_states[0].reshape(-1, self.phases * self.settings.skip_hidden)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        recent = series[:, : self.recent_steps]
        states = torch.cat([self._recent_state(recent), self._skip_states(series[:, self.recent_steps :])], 1)
        return self.head(self.dropout(states)) + self.highway(recent[:, -self.settings.highway :])
