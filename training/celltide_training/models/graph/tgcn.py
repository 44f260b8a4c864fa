"""TGCN: temporal convolutions with a graph average in the first block, which predict each cell's idle window."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from celltide.errors import CelltideError
from celltide.runtime.idle_windows import PAST_DAYS, every_window
from celltide.runtime.manifest import GraphNeeds, IdleRule, Task
from celltide.runtime.window import CLOCK_FEATURES
from celltide_training.models.layers.graph import CausalConv, linked, neighbour_mean
from celltide_training.models.layers.per_cell import Dropout, perceptron
from celltide_training.network import Batch, Network, weighted_mean
from celltide_training.settings import choice, number

MAX_HORIZON = 48


def graph_average(features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """The mean of a cell and its neighbours, in which the cell has the weight 1."""
    own = features.flatten(1)
    return ((own + neighbour_mean(own, neighbours, weights)) / (1 + weights.sum(1, keepdim=True))).view_as(features)


class Block(nn.Module):
    def __init__(self, inputs: int, channels: int, dilation: int, graph: bool, norm: bool) -> None:
        super().__init__()
        self.first, self.second = (CausalConv(width, channels, dilation, norm) for width in (inputs, channels))
        self.bypass, self.graph = nn.Linear(inputs, channels) if inputs != channels else nn.Identity(), graph

    def forward(self, features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        hidden = self.first(features).relu()
        hidden = graph_average(hidden, neighbours, weights) if self.graph else hidden
        return (self.second(hidden) + self.bypass(features)).relu()


class Recurrent(nn.Module):
    """An LSTM. With `graph`, its gates read the graph average of the input and of the state: GCLSTM."""

    def __init__(self, inputs: int, channels: int, steps: int, graph: bool) -> None:
        super().__init__()
        self.gates, self.channels, self.steps, self.graph = (
            nn.Linear(inputs + channels, 4 * channels),
            channels,
            steps,
            graph,
        )

    def forward(self, features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        state = memory = (features[:, 0, :1] * 0).expand(-1, self.channels)
        states = []
        for step in range(self.steps):
            seen = torch.cat([features[:, step], state], 1)
            gates = self.gates(graph_average(seen, neighbours, weights) if self.graph else seen)
            enter, keep, show, candidate = gates.split(self.channels, 1)
            memory = keep.sigmoid() * memory + enter.sigmoid() * candidate.tanh()
            states.append(state := show.sigmoid() * memory.tanh())
        return torch.stack(states, 1)


class TGCN(Network):
    @dataclass(frozen=True)
    class Settings:
        backbone: str = choice("tgcn", "tcn", "lstm", "gclstm")
        head: str = choice("windows", "regression")  # a probability for each window, or the paper's three outputs
        recent: int = number(12, 9, 96)
        channels: int = number(16, 1, 256)
        hidden: int = number(128, 1, 1024)
        neighbours: int = number(8, 1, 64)
        dropout: float = number(0.1, 0, 0.9)
        own_edge: str = choice("one", "all")  # a cell counts as one of its neighbours, or as much as all of them
        place_weight: float = number(5.0, 0, 100)  # λ, of the regression head
        norm: bool = True  # of the convolutions' weights
        wide: bool = False  # the paper's blocks of 128, 128 and 8 channels, in place of four of `channels`

    first_version: ClassVar = {"own_edge": "all", "place_weight": 2.0, "norm": False, "wide": False}
    steps, joint_kpis = 2000, True

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        if task.horizon > MAX_HORIZON:
            raise CelltideError(f"tgcn looks at most {MAX_HORIZON} steps ahead. Use a coarser --step.")
        self.graph = GraphNeeds(0, settings.neighbours, fixed_cells=False)
        self.lags, self.inputs = self.recent(settings.recent), 2 + max(len(task.kpis), 1)
        graph, channels = settings.backbone in ("tgcn", "gclstm"), settings.channels
        if settings.backbone in ("tgcn", "tcn"):
            widths = [self.inputs + 1, *((128, 128, 8) if settings.wide else [channels] * 4)]
            pairs, channels = enumerate(itertools.pairwise(widths)), widths[-1]
            self.blocks = nn.ModuleList(Block(*pair, 2**at, graph and not at, settings.norm) for at, pair in pairs)
        else:
            self.blocks = nn.ModuleList([Recurrent(self.inputs + 1, channels, settings.recent, graph)])
        start, end, _ = every_window(task.horizon)
        windows = ("none", *(f"{a}-{b}" for a, b in zip(start, end, strict=True)))
        self.details = windows if settings.head == "windows" else ("confidence", "start", "duration")
        exogenous = 4 + PAST_DAYS * task.horizon + CLOCK_FEATURES // 2
        self.dropout = Dropout(settings.dropout)
        self.head = perceptron(settings.recent * channels + exogenous, settings.hidden, len(self.details))

    def idle_rule(self, below: float | dict[str, float]) -> IdleRule:
        return IdleRule(below, self.settings.recent, classes=self.settings.head == "windows")

    def logits(self, series: Tensor, clock: Tensor, neighbours: Tensor, weights: Tensor, context: Tensor) -> Tensor:
        split = self.inputs * self.settings.recent
        channels = context[:, :split].reshape(-1, self.inputs, self.settings.recent).transpose(1, 2)
        features = torch.cat([channels, series.unsqueeze(2)], 2)
        edges = linked(weights[:, 0]) if self.settings.own_edge == "one" else weights[:, 0]
        for block in self.blocks:
            features = block(features, neighbours[:, 0], edges)
        return self.head(torch.cat([self.dropout(features.flatten(1)), context[:, split:], clock[:, :4]], 1))

    def forward(
        self, series: Tensor, clock: Tensor, zero: Tensor, neighbours: Tensor, weights: Tensor, context: Tensor
    ) -> Tensor:
        logits = self.logits(series, clock, neighbours, weights, context)
        return logits.softmax(1) if self.settings.head == "windows" else logits.sigmoid()

    def loss(self, batch: Batch) -> Tensor:
        logits, horizon = self.logits(batch.series, batch.clock, **batch.others), self.task.horizon
        (start, end, index), counted = batch.window.T, batch.weight.amax(1).sign()
        if self.settings.head == "windows":
            return weighted_mean(functional.cross_entropy(logits, index, reduction="none"), counted)
        there = (end > 0).float()
        place = (logits[:, 1:].sigmoid() - torch.stack([start, end - start], 1) / horizon).abs().sum(1)
        presence = functional.binary_cross_entropy_with_logits(logits[:, 0], there, reduction="none")
        return weighted_mean(presence + self.settings.place_weight * there * place, counted)
