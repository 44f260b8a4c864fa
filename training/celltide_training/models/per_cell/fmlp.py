"""FMLP: an information filter and conditional scaling in front of a perceptron.

From Shuyang Li, "Data-Driven Mobile Traffic Modelling in Cellular Networks".

In training, the inputs above the window's mean are scaled down and the targets are not. The network learns to make
up for that. In use it gets the inputs unscaled, and so it forecasts peaks higher.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import Dropout, Shortcut, context_lags, perceptron
from celltide_training.network import Network
from celltide_training.settings import choice, number

GAMMA = 0.05  # γ: a value of no more importance than this is dropped


class InformationFilter(nn.Module):
    """Weighs each value by a learned importance from 0 to 1, and drops those at or below γ."""

    def __init__(self, length: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(1, 1, 3, padding=1)
        self.dense = nn.Linear(length, length)

    def forward(self, series: Tensor, judged: Tensor) -> Tensor:
        """The importances come from `judged`, and weigh `series`. Both are (cells, length)."""
        importance = torch.sigmoid(self.dense(self.conv(judged.unsqueeze(1)).flatten(1)))
        return series * importance * (importance > GAMMA).to(series.dtype)


class FMLP(Network):
    @dataclass(frozen=True)
    class Settings:
        scaling: float = number(0.8, 0.05, 2)  # β: below 1, peaks are forecast higher
        hidden: int = number(128, 1, 2048)  # the width of each of the two hidden layers
        recent: int = number(24, 1, 2016)  # the last steps, which it reads
        context: int = number(2, 0, 48)  # steps on each side of the forecast's times, on past days
        dropout: float = number(0.1, 0, 0.9)
        shortcut: bool = True  # adds a linear forecast, which the thesis has not
        filter_reads: str = choice("unscaled", "scaled")  # the inputs from which the filter judges

    first_version: ClassVar = {"filter_reads": "scaled"}

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        filtered_lags = context_lags(self, settings.recent, settings.context)
        self.length = len(filtered_lags)
        self.shortcut = Shortcut(self) if settings.shortcut else None
        self.lags = np.r_[filtered_lags, self.shortcut.lags] if self.shortcut else filtered_lags
        self.filter = InformationFilter(self.length)
        self.mlp = nn.Sequential(
            Dropout(settings.dropout),
            *perceptron(self.length, settings.hidden, settings.hidden, task.horizon, dropout=settings.dropout),
        )

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        scaled = series
        if self.training:  # the window's mean is 0
            scaled = torch.where(series > 0, self.settings.scaling * series, series)
        judged = scaled if self.settings.filter_reads == "scaled" else series
        filtered = self.filter(scaled[:, : self.length], judged[:, : self.length])
        forecast = self.mlp(filtered)
        return forecast + self.shortcut(scaled) if self.shortcut else forecast
