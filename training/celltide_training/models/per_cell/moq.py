"""MoQ, a mixture of quantiles: LSTNet experts trained for rising quantiles, then frozen and blended by a manager.

From Shuyang Li, "Data-Driven Mobile Traffic Modelling in Cellular Networks".

While the manager trains, the lower experts' forecasts are spoiled for the highest targets of each batch. So it
learns to turn to the higher experts at a peak. The model's details are the manager's weights.
"""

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
_MOST_EXPERTS = 8
_LEAST_GAP = 0.0099  # levels lie a percent apart, as the details name them in percent
_MANAGER_STEPS = 500
_MANAGER_RATE = 2e-2


def _levels(text: str) -> list[float]:
    """The experts' quantile levels, from the setting's text."""
    with contextlib.suppress(ValueError):
        levels = [float(level) for level in text.split(",")]
        are_rising = all(lower + _LEAST_GAP < higher for lower, higher in itertools.pairwise([0, *levels, 1]))
        if are_rising and 2 <= len(levels) <= _MOST_EXPERTS:
            return levels
    raise CelltideError(f"quantiles must be 2 to 8 rising levels below 1, as in 0.5,0.7,0.9; not {quoted(text)}.")


class MoQ(Network):
    @dataclass(frozen=True)
    class Settings(LSTNet.Settings):
        quantiles: str = ",".join(map(str, QUANTILES))  # one for each expert
        penalty: str = choice("mask", "noise", "none")  # how the lower experts are spoiled
        alpha: float = number(2.0, 0, 100)  # of the noise: an expert's variance is α(1/τ - 1), where τ is its level
        top: float = number(0.1, 0, 1)  # the share of a batch, by its targets, that is penalised
        watched: int = number(16, 1, 96)  # the last steps, which the manager sees

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        levels = _levels(settings.quantiles)
        experts = [LSTNet(task, settings) for _ in levels]
        self.experts = nn.ModuleList(experts)
        self.lags = experts[0].lags
        self.recent_steps = experts[0].recent_steps  # the lags begin with these
        self.watched = min(settings.watched, self.recent_steps)
        self.manager = nn.Linear(self.watched + len(levels) * task.horizon, task.horizon * len(levels))
        self.quantiles = nn.Buffer(torch.tensor(levels), persistent=False)
        steps_ahead = range(1, task.horizon + 1)
        self.details = tuple(f"weight_q{level * 100:.0f}@{step}" for step in steps_ahead for level in levels)

    def opinions(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        """(cells, horizon, experts): each expert's forecast."""
        return torch.stack([expert(series, clock, zero) for expert in self.experts], 2)

    def weights(self, series: Tensor, opinions: Tensor) -> Tensor:
        """(cells, horizon, experts): the share that the manager gives each expert."""
        last_steps = series[:, self.recent_steps - self.watched : self.recent_steps]
        scores = self.manager(torch.cat([last_steps, opinions.flatten(1)], 1))
        return scores.reshape(-1, self.task.horizon, len(self.experts)).softmax(2)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        opinions = self.opinions(series, clock, zero)
        weights = self.weights(series, opinions)
        forecast = (weights * opinions).sum(2)
        return torch.cat([forecast, weights.flatten(1)], 1)

    def experts_loss(self, batch: Batch) -> Tensor:
        """The pinball loss, which is least where each expert forecasts its own quantile."""
        shortfall = batch.target.unsqueeze(2) - self.opinions(batch.series, batch.clock, batch.zero)
        pinball = torch.maximum(self.quantiles * shortfall, (self.quantiles - 1) * shortfall)
        return weighted_mean(pinball.mean(2), batch.weight)

    def penalised(self, opinions: Tensor) -> Tensor:
        """The experts' forecasts, spoiled the more the lower an expert's level is."""
        if self.settings.penalty == "mask":
            ranks = torch.arange(1, len(self.experts) + 1, device=opinions.device)
            return opinions * ranks / len(self.experts)
        alpha = self.settings.alpha if self.settings.penalty == "noise" else 0.0
        variance = alpha * (1 / self.quantiles - 1)
        return opinions + torch.randn_like(opinions) * variance.sqrt()

    def loss(self, batch: Batch) -> Tensor:
        """The manager's loss: the error of the blend, in which the batch's peaks get penalised forecasts."""
        self.experts.eval()  # they are frozen, so they drop nothing out
        opinions = self.opinions(batch.series, batch.clock, batch.zero)
        total = batch.target.sum(1)
        is_peak = (total > total.quantile(1 - self.settings.top))[:, None, None]
        weights = self.weights(batch.series, opinions)
        forecast = (weights * torch.where(is_peak, self.penalised(opinions), opinions)).sum(2)
        return weighted_mean((forecast - batch.target).abs(), batch.weight)

    def stages(self) -> list[Stage]:
        return [
            Stage("experts", self.experts, self.experts_loss, LSTNet.steps, LSTNet.learning_rate),
            Stage("manager", self.manager, self.loss, _MANAGER_STEPS, _MANAGER_RATE),
        ]

    def later_stages(self) -> list[Stage]:
        return self.stages()
