"""TDANet: a GRU over the last steps, a skip GRU over past days' local context, attention, linear offsets."""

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
        hidden: int = number(32, 1, 512)
        recent: int = number(24, 1, 2016)  # steps for the global GRU
        days: int = number(7, 1, 28)
        context: int = number(2, 0, 48)  # steps on each side of the forecast's time of day
        filters: int = number(8, 1, 64)
        offsets: int = number(8, 1, 96)  # steps that the linear offsets see
        shortcut: bool = True

    steps, learning_rate = 2000, 5e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        context = self.days_back(range(settings.days, 0, -1), settings.context, settings.context).ravel()
        self.recent_steps, self.context_steps = settings.recent, len(context)
        self.offset_steps = min(settings.offsets, settings.recent)
        self.shortcut = Shortcut(self) if settings.shortcut else None
        self.lags = np.concatenate(
            [self.recent(settings.recent), context, *([self.shortcut.lags] if self.shortcut else [])]
        )
        self.gru = nn.GRU(1, settings.hidden, batch_first=True)
        self.local = LocalContext(len(context), settings.hidden, settings.filters)
        self.initial = nn.Linear(2 * settings.hidden, task.horizon)
        self.offset = nn.Linear(self.offset_steps + task.horizon, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        recent = series[:, : self.recent_steps]
        context = series[:, self.recent_steps : self.recent_steps + self.context_steps]
        _, last = self.gru(recent.unsqueeze(2))
        initial = self.initial(torch.cat([last[0], self.local(context)], 1))
        forecast = initial + torch.tanh(self.offset(torch.cat([recent[:, -self.offset_steps :], initial], 1)))
        return forecast + self.shortcut(series) if self.shortcut else forecast
