"""The perceptron baseline: two hidden layers over the last steps, and over the forecast's times in the past week."""

from dataclasses import dataclass

from torch import Tensor

from celltide.runtime.manifest import Task
from celltide_training.models.layers.per_cell import context_lags, perceptron
from celltide_training.network import Network
from celltide_training.settings import number


class MLP(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(96, 1, 2048)  # the width of each hidden layer
        recent: int = number(24, 1, 2016)  # the last steps, which it reads
        context: int = number(2, 0, 48)  # steps on each side of the forecast's times, on past days
        dropout: float = number(0.1, 0, 0.9)

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.lags = context_lags(self, settings.recent, settings.context)
        self.mlp = perceptron(len(self.lags), settings.hidden, settings.hidden, task.horizon, dropout=settings.dropout)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        return self.mlp(series)
