"""The GRU baseline: a gated recurrent unit over the last steps, and a linear forecast from its last state."""

from dataclasses import dataclass

from torch import Tensor, nn

from celltide.runtime.manifest import Task
from celltide_training.network import Network
from celltide_training.settings import number


class GRU(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(64, 1, 512)  # the width of the state
        recent: int = number(48, 1, 2016)  # the last steps, which it reads

    steps = 1500
    learning_rate = 5e-3

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.lags = self.recent(settings.recent)
        self.gru = nn.GRU(1, settings.hidden, batch_first=True)
        self.head = nn.Linear(settings.hidden, task.horizon)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        _, last_states = self.gru(series.unsqueeze(2))  # (1, cells, hidden)
        return self.head(last_states[0])
