"""GTCN: node embeddings from the last few graphs, then causal convolutions along each cell and along their mean."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from celltide.runtime.manifest import GraphNeeds, Task
from celltide_training.models.layers.graph import (
    CausalConv,
    SeasonalChannels,
    cell_mean,
    linked,
    neighbour_mean,
    symmetric_mean,
)
from celltide_training.models.layers.per_cell import Dropout, perceptron
from celltide_training.network import Batch, Network
from celltide_training.settings import choice, number

MAX_GRAPHS = 8  # that the core takes; earlier steps share the oldest


class Aggregation(nn.Module):
    """Joins a cell's vector with its neighbours' mean and their pooled maximum, at unit length."""

    def __init__(self, inputs: int, outputs: int, symmetric: bool) -> None:
        super().__init__()
        self.symmetric = symmetric
        self.pool, self.join = nn.Linear(inputs, outputs), nn.Linear(2 * inputs + outputs, outputs)

    def forward(self, own: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        edges = linked(weights)
        pooled, degree = (
            (self.pool(own).relu()[neighbours] * edges.unsqueeze(2)).amax(1),
            1 + edges.sum(1, keepdim=True),
        )
        mean = (
            own / degree + symmetric_mean(own, neighbours, edges, degree)
            if self.symmetric
            else neighbour_mean(own, neighbours, weights)
        )
        joined = torch.tanh(self.join(torch.cat([own, mean, pooled], 1)))
        return joined / ((joined * joined).sum(1, keepdim=True) + 1e-2).sqrt()


class Residual(nn.Module):
    def __init__(self, channels: int, dilation: int, dropout: float, norm: bool) -> None:
        super().__init__()
        first, second = (CausalConv(channels, channels, dilation, norm) for _ in range(2))
        self.body = nn.Sequential(first, nn.ReLU(), Dropout(dropout), second)

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.body(features)).relu()


class GTCN(Network):
    @dataclass(frozen=True)
    class Settings:
        recent: int = number(8, 5, 96)
        graphs: int = number(2, 1, 8)  # K: one layer of aggregation for each
        embedding: int = number(16, 1, 256)
        channels: int = number(32, 1, 256)
        hidden: int = number(64, 1, 1024)
        neighbours: int = number(8, 1, 64)
        dropout: float = number(0.1, 0, 0.9)
        mean: str = choice("degree", "plain")  # of the neighbours
        norm: bool = True  # of the weights in the residual blocks
        embeddings: str = choice("each", "one")  # for each step from its own graphs, or for all
        logarithm: bool = True

    first_version: ClassVar = {"mean": "plain", "norm": False, "embeddings": "one", "logarithm": False}

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.inputs = SeasonalChannels(self, settings.recent, settings.dropout)
        self.lags, steps = self.inputs.lags, self.inputs.steps
        each = settings.embeddings == "each"
        self.graph = GraphNeeds(
            min(settings.graphs + (steps - 1) * each, MAX_GRAPHS), settings.neighbours, fixed_cells=False
        )
        widths = [(1 if each else steps) * SeasonalChannels.COUNT, *[settings.embedding] * (settings.graphs - 1)]
        self.layers = nn.ModuleList(
            Aggregation(width, settings.embedding, settings.mean == "degree") for width in widths
        )
        self.lift = nn.Linear(SeasonalChannels.COUNT + settings.embedding, settings.channels)
        self.own, self.common = (
            nn.Sequential(
                *(Residual(settings.channels, dilation, settings.dropout, settings.norm) for dilation in (1, 2, 4))
            )
            for _ in range(2)
        )
        self.head = perceptron(settings.channels + steps, settings.hidden, task.horizon)

    def run(self, batch: Batch) -> Tensor:
        return self.at_origins(batch.origins, batch.series, batch.zero, **batch.others)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        return self.at_origins(1, series, zero, neighbours, weights)

    def embedded(self, vectors: Tensor, neighbours: Tensor, weights: Tensor, back: int) -> Tensor:
        """Through the graphs that end `back` steps before the newest."""
        assert self.graph
        for k, layer in enumerate(self.layers):
            at = max(self.graph.snapshots - len(self.layers) + k - back, 0)
            vectors = layer(vectors, neighbours[:, at], weights[:, at])
        return vectors

    def at_origins(self, origins: int, series: Tensor, zero: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        channels, linear = self.inputs(series, zero if self.settings.logarithm and self.task.non_negative else None)
        steps, width = self.inputs.steps, self.settings.channels
        if self.settings.embeddings == "each":
            embeddings = torch.stack(
                [self.embedded(channels[:, t], neighbours, weights, steps - 1 - t) for t in range(steps)], 1
            )
        else:
            embeddings = self.embedded(channels.flatten(1), neighbours, weights, 0).unsqueeze(1).expand(-1, steps, -1)
        features = self.lift(torch.cat([channels, embeddings], 2))
        own = self.own(features)[:, -1]  # Z1: (cells, channels)

        # A flat or an unmeasured cell says nothing of the common trend.
        live = series.abs().amax(1, keepdim=True).clamp(max=1)
        mean = cell_mean(features.flatten(1) * live, origins) / (cell_mean(live, origins) + 1e-3)
        common = self.common(mean.reshape(origins, steps, width))  # Z2: (origins, time, channels)
        shared = own.reshape(origins, -1, width) @ common.transpose(1, 2) / width
        return linear + self.head(torch.cat([own, shared.reshape(-1, steps)], 1))
