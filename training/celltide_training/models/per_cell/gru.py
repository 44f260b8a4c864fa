"""The GRU baseline."""

from dataclasses import dataclass

from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.network import Network
from celltide_training.settings import number


class GRU(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(64, 1, 512)
        recent: int = number(48, 1, 2016)

    steps, learning_rate = 1500, 5e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.lags = self.recent(settings.recent)
        self.gru = nn.GRU(1, settings.hidden, batch_first=True)
        self.head = nn.Linear(settings.hidden, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        return self.head(self.gru(series.unsqueeze(2))[1][0])
