"""GTCN: node embeddings from the last few graphs, then causal convolutions along each cell and along their mean.

From a reader's notes on "Mobile Data Traffic Prediction by Exploiting Time-Evolving User Mobility Patterns".
`neighbours` and `weights` are (cells, graphs, neighbours), with a graph for each of the last steps, the oldest first.
No weight belongs to a cell, so cells may come and go.
"""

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
_DILATIONS = (1, 2, 4)  # a residual block for each
_SQUARED_LENGTH_FLOOR = 1e-2  # so that a vector near zero is not blown up to unit length
_LIVE_SHARE_FLOOR = 1e-3  # so that a network with no live cell divides by no zero


class Aggregation(nn.Module):
    """Joins a cell's vector with its neighbours' mean and their pooled maximum, at about unit length.

    A `symmetric` mean includes the cell, and weighs each edge by the degrees of its two ends.
    """

    def __init__(self, inputs: int, outputs: int, symmetric: bool) -> None:
        super().__init__()
        self.symmetric = symmetric
        self.pool = nn.Linear(inputs, outputs)
        self.join = nn.Linear(2 * inputs + outputs, outputs)

    def forward(self, own: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        """(cells, inputs) -> (cells, outputs), through one graph. `own` is each cell's own vector."""
        edges = linked(weights)
        pooled = (self.pool(own).relu()[neighbours] * edges.unsqueeze(2)).amax(1)
        degree = 1 + edges.sum(1, keepdim=True)
        if self.symmetric:
            mean = own / degree + symmetric_mean(own, neighbours, edges, degree)
        else:
            mean = neighbour_mean(own, neighbours, weights)
        joined = torch.tanh(self.join(torch.cat([own, mean, pooled], 1)))
        squared_length = (joined * joined).sum(1, keepdim=True)
        return joined / (squared_length + _SQUARED_LENGTH_FLOOR).sqrt()


class Residual(nn.Module):
    """Two causal convolutions, whose result is added to the input. `norm` normalises their weights."""

    def __init__(self, channels: int, dilation: int, dropout: float, norm: bool) -> None:
        super().__init__()
        self.body = nn.Sequential(
            CausalConv(channels, channels, dilation, norm),
            nn.ReLU(),
            Dropout(dropout),
            CausalConv(channels, channels, dilation, norm),
        )

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.body(features)).relu()


def _temporal_network(channels: int, dropout: float, norm: bool) -> nn.Sequential:
    return nn.Sequential(*(Residual(channels, dilation, dropout, norm) for dilation in _DILATIONS))


class GTCN(Network):
    @dataclass(frozen=True)
    class Settings:
        recent: int = number(8, 5, 96)  # the last steps, which it reads
        graphs: int = number(2, 1, 8)  # the paper's K: one layer of aggregation for each
        embedding: int = number(16, 1, 256)  # the width of what those layers give
        channels: int = number(32, 1, 256)  # of the convolutions
        hidden: int = number(64, 1, 1024)  # the width of the head
        neighbours: int = number(8, 1, 64)  # of each cell, at most
        dropout: float = number(0.1, 0, 0.9)
        mean: str = choice("degree", "plain")  # of the neighbours
        norm: bool = True  # of the weights in the residual blocks
        embeddings: str = choice("each", "one")  # for each step from its own graphs, or for all
        logarithm: bool = True  # of the inputs, where the KPI is never negative

    first_version: ClassVar = {"mean": "plain", "norm": False, "embeddings": "one", "logarithm": False}

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.inputs = SeasonalChannels(self, settings.recent, settings.dropout)
        self.lags = self.inputs.lags
        steps = self.inputs.steps
        if settings.embeddings == "each":
            snapshots = settings.graphs + steps - 1
            first_width = SeasonalChannels.COUNT
        else:
            snapshots = settings.graphs
            first_width = steps * SeasonalChannels.COUNT
        self.graph = GraphNeeds(min(snapshots, MAX_GRAPHS), settings.neighbours, fixed_cells=False)
        widths = [first_width] + [settings.embedding] * (settings.graphs - 1)
        self.layers = nn.ModuleList(
            Aggregation(width, settings.embedding, symmetric=settings.mean == "degree") for width in widths
        )
        self.lift = nn.Linear(SeasonalChannels.COUNT + settings.embedding, settings.channels)
        self.own = _temporal_network(settings.channels, settings.dropout, settings.norm)  # along each cell
        self.common = _temporal_network(settings.channels, settings.dropout, settings.norm)  # along the cells' mean
        self.head = perceptron(settings.channels + steps, settings.hidden, task.horizon)

    def run(self, batch: Batch) -> Tensor:
        return self.at_origins(batch.origins, batch.series, batch.zero, **batch.others)

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        return self.at_origins(1, series, zero, neighbours, weights)

    def embedded(self, vectors: Tensor, neighbours: Tensor, weights: Tensor, back: int) -> Tensor:
        """Passes (cells, width) through the layers, on the graphs that end `back` steps before the newest."""
        assert self.graph
        first_snapshot = self.graph.snapshots - len(self.layers) - back
        for index, layer in enumerate(self.layers):
            snapshot = max(first_snapshot + index, 0)
            vectors = layer(vectors, neighbours[:, snapshot], weights[:, snapshot])
        return vectors

    def _embeddings(self, channels: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        """(cells, steps, embedding)."""
        steps = self.inputs.steps
        if self.settings.embeddings == "one":
            return self.embedded(channels.flatten(1), neighbours, weights, back=0).unsqueeze(1).expand(-1, steps, -1)
        by_step = [self.embedded(channels[:, step], neighbours, weights, steps - 1 - step) for step in range(steps)]
        return torch.stack(by_step, 1)

    def _common_trend(self, features: Tensor, series: Tensor, origins: int) -> Tensor:
        """(origins, steps, channels), from the mean of the cells' features."""
        # A flat or an unmeasured cell says nothing of the common trend.
        live = series.abs().amax(1, keepdim=True).clamp(max=1)
        mean = cell_mean(features.flatten(1) * live, origins) / (cell_mean(live, origins) + _LIVE_SHARE_FLOOR)
        return self.common(mean.reshape(origins, self.inputs.steps, self.settings.channels))

    def at_origins(self, origins: int, series: Tensor, zero: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        """The forecast for rows that are all the cells at each of several origins."""
        takes_logarithms = self.settings.logarithm and self.task.non_negative
        channels, linear = self.inputs(series, zero if takes_logarithms else None)
        features = self.lift(torch.cat([channels, self._embeddings(channels, neighbours, weights)], 2))
        cell_state = self.own(features)[:, -1]  # the paper's Z1: (rows, channels)
        trend = self._common_trend(features, series, origins)  # its Z2
        width = self.settings.channels
        likeness = cell_state.reshape(origins, -1, width) @ trend.transpose(1, 2) / width  # to each step of the trend
        return linear + self.head(torch.cat([cell_state, likeness.reshape(-1, self.inputs.steps)], 1))
