"""MoQ: LSTNet experts trained for rising quantiles, then frozen and blended by a manager."""

import contextlib
import itertools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from celltide.errors import CelltideError, quoted
from celltide.runtime.manifest import Task
from celltide_training.models.per_cell.lstnet import LSTNet
from celltide_training.network import Batch, Network, Stage, weighted_mean
from celltide_training.settings import choice, number

QUANTILES = (0.5, 0.7, 0.8, 0.9)  # the experts' levels, unless the setting gives others


def _levels(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        levels = list(map(float, text.split(",")))
        if 2 <= len(levels) <= 8 and all(a + 0.0099 < b for a, b in itertools.pairwise([0, *levels, 1])):
            return levels
    raise CelltideError(f"quantiles must be 2 to 8 rising levels below 1, as in 0.5,0.7,0.9; not {quoted(text)}.")


class MoQ(Network):
    @dataclass(frozen=True)
    class Settings(LSTNet.Settings):
        quantiles: str = ",".join(map(str, QUANTILES))  # one for each expert
        penalty: str = choice("mask", "noise", "none")
        alpha: float = number(2.0, 0, 100)  # of the noise: an expert's variance is α(1/τ - 1)
        top: float = number(0.1, 0, 1)  # the share of a batch, by its targets, that is penalised
        watched: int = number(16, 1, 96)  # the last steps, which the manager sees

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        levels = _levels(settings.quantiles)
        experts = [LSTNet(task, settings) for _ in levels]
        self.experts, self.lags, self.recent_steps = nn.ModuleList(experts), experts[0].lags, experts[0].recent_steps
        self.watched = min(settings.watched, self.recent_steps)
        self.manager = nn.Linear(self.watched + len(levels) * task.horizon, task.horizon * len(levels))
        self.quantiles = nn.Buffer(torch.tensor(levels), persistent=False)
        self.details = tuple(f"weight_q{q * 100:.0f}@{step + 1}" for step in range(task.horizon) for q in levels)

    def opinions(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:  # (cells, horizon, experts)
        return torch.stack([expert(series, clock, zero) for expert in self.experts], 2)

    def weights(self, series: Tensor, opinions: Tensor) -> Tensor:
        seen = torch.cat([series[:, self.recent_steps - self.watched : self.recent_steps], opinions.flatten(1)], 1)
        return self.manager(seen).reshape(-1, self.task.horizon, len(self.experts)).softmax(2)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        opinions = self.opinions(series, clock, zero)
        weights = self.weights(series, opinions)
        return torch.cat([(weights * opinions).sum(2), weights.flatten(1)], 1)

    def experts_loss(self, batch: Batch) -> Tensor:
        miss = batch.target.unsqueeze(2) - self.opinions(batch.series, batch.clock, batch.zero)
        return weighted_mean(torch.maximum(self.quantiles * miss, (self.quantiles - 1) * miss).mean(2), batch.weight)

    def penalised(self, opinions: Tensor) -> Tensor:
        if self.settings.penalty == "mask":
            return opinions * torch.arange(1, len(self.experts) + 1, device=opinions.device) / len(self.experts)
        variance = (self.settings.penalty == "noise") * self.settings.alpha * (1 / self.quantiles - 1)
        return opinions + torch.randn_like(opinions) * variance.sqrt()

    def loss(self, batch: Batch) -> Tensor:
        self.experts.eval()
        opinions = self.opinions(batch.series, batch.clock, batch.zero)
        total = batch.target.sum(1)
        peaks = (total > total.quantile(1 - self.settings.top))[:, None, None]
        blend = self.weights(batch.series, opinions) * torch.where(peaks, self.penalised(opinions), opinions)
        return weighted_mean((blend.sum(2) - batch.target).abs(), batch.weight)

    def stages(self) -> list[Stage]:
        return [
            Stage("experts", self.experts, self.experts_loss, LSTNet.steps, LSTNet.learning_rate),
            Stage("manager", self.manager, self.loss, 500, 2e-2),
        ]

    def later_stages(self) -> list[Stage]:
        return self.stages()
