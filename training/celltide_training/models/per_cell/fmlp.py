"""FMLP: an information filter and conditional scaling in front of a perceptron."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import Dropout, Shortcut, context_lags, perceptron
from celltide_training.network import Network
from celltide_training.settings import choice, number

GAMMA = 0.05


class InformationFilter(nn.Module):
    """Weighs each sample by its importance, and drops those at or below γ."""

    def __init__(self, length: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(1, 1, 3, padding=1)
        self.dense = nn.Linear(length, length)

    def forward(self, series: Tensor, judged: Tensor) -> Tensor:
        importance = torch.sigmoid(self.dense(self.conv(judged.unsqueeze(1)).flatten(1)))
        return series * importance * (importance > GAMMA).to(series.dtype)


class FMLP(Network):
    @dataclass(frozen=True)
    class Settings:
        scaling: float = number(0.8, 0.05, 2)  # β: below 1, peaks are forecast higher
        hidden: int = number(128, 1, 2048)
        recent: int = number(24, 1, 2016)
        context: int = number(2, 0, 48)
        dropout: float = number(0.1, 0, 0.9)
        shortcut: bool = True
        filter_reads: str = choice("unscaled", "scaled")

    first_version: ClassVar = {"filter_reads": "scaled"}

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        own = context_lags(self, settings.recent, settings.context)
        self.length = len(own)
        self.shortcut = Shortcut(self) if settings.shortcut else None
        self.lags = np.r_[own, self.shortcut.lags] if self.shortcut else own
        self.filter = InformationFilter(len(own))
        self.mlp = nn.Sequential(
            Dropout(settings.dropout),
            *perceptron(len(own), settings.hidden, settings.hidden, task.horizon, dropout=settings.dropout),
        )

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        # The window's mean is 0.
        scaled = torch.where(series > 0, self.settings.scaling * series, series) if self.training else series
        judged = scaled if self.settings.filter_reads == "scaled" else series
        forecast = self.mlp(self.filter(scaled[:, : self.length], judged[:, : self.length]))
        return forecast + self.shortcut(scaled) if self.shortcut else forecast
