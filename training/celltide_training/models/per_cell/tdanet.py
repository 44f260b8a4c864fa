"""TDANet, the Temporal Dynamics Aware Network.

From Shuyang Li, "Data-Driven Mobile Traffic Modelling in Cellular Networks".

One GRU reads the last steps. Another reads the local context: the steps around the forecast's times on past days.
Their results give an initial forecast, which a small layer then offsets by the very last steps.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import Shortcut
from celltide_training.network import Network
from celltide_training.settings import number


class LocalContext(nn.Module):
    """Runs a GRU over the context steps, then weighs its states with a window that slides along the hidden axis."""

    def __init__(self, steps: int, hidden: int, filters: int) -> None:
        super().__init__()
        self.gru = nn.GRU(1, hidden, batch_first=True)
        self.attention = nn.Sequential(nn.Conv1d(steps, filters, 1), nn.ReLU(), nn.Conv1d(filters, 1, 1))

    def forward(self, context: Tensor) -> Tensor:  # (cells, steps) -> (cells, hidden)
        states, _ = self.gru(context.unsqueeze(2))
        return self.attention(states).flatten(1)


class TDANet(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(32, 1, 512)  # the width of each GRU's state
        recent: int = number(24, 1, 2016)  # the last steps, which the first GRU reads
        days: int = number(7, 1, 28)  # past days in the local context
        context: int = number(2, 0, 48)  # steps on each side of the forecast's time of day
        filters: int = number(8, 1, 64)  # of the attention over the local context's states
        offsets: int = number(8, 1, 96)  # steps that the linear offsets see
        shortcut: bool = True  # adds a linear forecast, which the thesis has not

    steps = 2000
    learning_rate = 5e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        oldest_first = range(settings.days, 0, -1)
        context = self.days_back(oldest_first, before=settings.context, after=settings.context).ravel()
        self.recent_steps = settings.recent
        self.context_steps = len(context)
        self.offset_steps = min(settings.offsets, settings.recent)
        self.lags = np.r_[self.recent(settings.recent), context]
        self.shortcut = Shortcut(self) if settings.shortcut else None
        if self.shortcut:
            self.lags = np.r_[self.lags, self.shortcut.lags]
        self.gru = nn.GRU(1, settings.hidden, batch_first=True)
        self.local = LocalContext(len(context), settings.hidden, settings.filters)
        self.initial = nn.Linear(2 * settings.hidden, task.horizon)
        self.offset = nn.Linear(self.offset_steps + task.horizon, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        recent = series[:, : self.recent_steps]
        context = series[:, self.recent_steps : self.recent_steps + self.context_steps]
        _, last_states = self.gru(recent.unsqueeze(2))  # (1, cells, hidden)
        initial = self.initial(torch.cat([last_states[0], self.local(context)], 1))
        offsets = torch.tanh(self.offset(torch.cat([recent[:, -self.offset_steps :], initial], 1)))
        forecast = initial + offsets
        return forecast + self.shortcut(series) if self.shortcut else forecast
