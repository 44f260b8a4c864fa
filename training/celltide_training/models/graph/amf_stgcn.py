"""AMF-STGCN: joint space-time convolutions, attention over their receptive fields, and two fused decoders.

From Wang and others, "Adaptive Multi-receptive Field Spatial-Temporal Graph Convolutional Network for Traffic
Forecasting". It learns an embedding for each cell and a weight for each edge, so it is tied to its cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from celltide.runtime.manifest import GraphNeeds, Task
from celltide.runtime.window import CONTEXT_STEPS
from celltide_training.models.layers.graph import ChannelNorm, SeasonalChannels, linked, neighbour_mean, symmetric_mean
from celltide_training.models.layers.per_cell import perceptron
from celltide_training.network import Batch, Network, Stage, weighted_mean
from celltide_training.settings import choice, number

HOPS = 3  # a cell itself, its neighbours, and theirs
KERNELS = ((3, 1), (1, 3), (5, 2), (3, 2), (2, 3))  # the receptive fields, as steps × hops
_SQUEEZE = 4  # the gate on the channels has a hidden layer that is so many times narrower
_EMBEDDING_SPREAD = 0.1  # the deviation of the cells' embeddings before training

Adjacency = Callable[[Tensor], Tensor]  # multiplies (cells, width) by the normalised adjacency matrix, A


def chebyshev(features: Tensor, adjacency: Adjacency) -> Tensor:
    """The first Chebyshev polynomials of the graph's Laplacian, each applied to the features.

    (cells, time, channels) -> (cells, time, HOPS, channels). With λmax = 2 the scaled Laplacian is -A.
    """
    terms = [features.flatten(1)]
    terms.append(-adjacency(terms[0]))
    while len(terms) < HOPS:
        terms.append(-2 * adjacency(terms[-1]) - terms[-2])
    return torch.stack([term.view_as(features) for term in terms], 2)


class Block(nn.Module):
    """Convolves over steps and hops with each kernel, weighs the kernels for each cell, and adds that to its input.

    Each kernel gives `branch` channels. With an `embedding` of 0 there is no attention, and all kernels count alike.
    """

    def __init__(self, steps: int, channels: int, branch: int, embedding: int) -> None:
        super().__init__()
        joined = branch * len(KERNELS)
        self.steps = steps
        self.branch = branch
        self.branches = nn.ModuleList(
            nn.Conv2d(channels, branch, (span, hops), padding=(span // 2, hops // 2)) for span, hops in KERNELS
        )
        self.query = nn.Linear(embedding, branch, bias=False) if embedding else None
        self.merge_hops = nn.Linear(HOPS * joined, joined)
        self.excite = nn.Sequential(*perceptron(joined, joined // _SQUEEZE, joined), nn.Sigmoid())
        self.out = nn.Linear(joined, channels)
        self.norm = ChannelNorm(channels)

    def forward(self, features: Tensor, adjacency: Adjacency, nodes: Tensor) -> Tensor:
        """`features` is (cells, steps, channels), as the result is. `nodes` are the cells' embeddings."""
        image = chebyshev(features, adjacency).permute(0, 3, 1, 2)  # (cells, channels, steps, hops)
        # A kernel of even size gives one row or column too many.
        fields = torch.cat([conv(image).relu()[:, :, : self.steps, :HOPS] for conv in self.branches], 1)
        fields = fields.permute(0, 2, 3, 1).reshape(-1, self.steps * HOPS, len(KERNELS), self.branch)
        if self.query:
            scores = (fields.mean(1) * self.query(nodes).unsqueeze(1)).sum(2) / self.branch**0.5
            kernel_weights = len(KERNELS) * scores.softmax(1)  # their mean is 1
            fields = fields * kernel_weights[:, None, :, None]
        merged = self.merge_hops(fields.reshape(-1, self.steps, HOPS * len(KERNELS) * self.branch)).relu()
        channel_gates = self.excite(merged.mean(1)).unsqueeze(1)
        return self.norm(features + self.out(merged * channel_gates))


class StepDecoder(nn.Module):
    """Forecasts one step at a time, each from the code and the steps before it, forecast ones included."""

    def __init__(self, code: int, steps: int, hidden: int, horizon: int) -> None:
        super().__init__()
        self.code = nn.Linear(code, hidden)
        self.past = nn.Linear(steps, hidden)
        self.next = nn.Linear(hidden, 1)
        self.ahead = nn.Parameter(torch.zeros(horizon, hidden))  # a bias for each step ahead

    def forward(self, code: Tensor, past: Tensor, linear: Tensor) -> Tensor:
        """Corrects the (cells, horizon) forecast `linear`. `past` is (cells, steps)."""
        from_code = self.code(code)
        forecasts = []
        for step in range(len(self.ahead)):
            uncorrected = linear[:, step : step + 1]
            hidden = (from_code + self.past(past) + self.ahead[step]).relu()
            forecast = uncorrected + self.next(hidden)
            forecasts.append(forecast)
            past = torch.cat([past[:, 1:], forecast], 1)
        return torch.cat(forecasts, 1)


class Encoding(NamedTuple):
    code: Tensor  # (cells, steps × channels): what the blocks make of the inputs
    linear: Tensor  # (cells, horizon): a linear forecast, which both decoders correct


class AMFSTGCN(Network):
    @dataclass(frozen=True)
    class Settings:
        recent: int = number(8, 2, 96)  # the last steps, which it reads
        channels: int = number(16, 2, 256)  # of each step, between the blocks
        branch: int = number(8, 1, 128)  # channels of each kernel
        blocks: int = number(2, 1, 8)
        embedding: int = number(8, 1, 128)  # the values that it learns for each cell
        hidden: int = number(64, 1, 1024)  # the width of the decoders
        neighbours: int = number(8, 1, 64)  # of each cell, at most
        attention: bool = True  # over the kernels
        mask: bool = True  # a learned weight on each edge
        dropout: float = number(0.1, 0, 0.9)
        error: str = choice("absolute", "squared")  # that training lowers
        adjacency: str = choice("symmetric", "rows")  # how it is normalised

    first_version: ClassVar = {"error": "absolute", "adjacency": "rows"}
    steps = 1500
    joint_kpis = True

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.graph = GraphNeeds(snapshots=0, neighbours=settings.neighbours, fixed_cells=True)
        self.inputs = SeasonalChannels(self, settings.recent, settings.dropout)
        self.lags = self.inputs.lags
        steps = self.inputs.steps
        self.nodes = nn.Parameter(_EMBEDDING_SPREAD * torch.randn(cells, settings.embedding))
        self.mask = nn.Parameter(torch.ones(cells, settings.neighbours))  # one weight for each edge
        self.others = max(len(task.kpis) - 1, 0)  # further KPIs, a channel each
        self.lift = nn.Linear(SeasonalChannels.COUNT + self.others, settings.channels)
        embedding = settings.embedding if settings.attention else 0
        self.blocks = nn.ModuleList(
            Block(steps, settings.channels, settings.branch, embedding) for _ in range(settings.blocks)
        )
        code_width = steps * settings.channels
        self.direct = perceptron(code_width, settings.hidden, task.horizon, dropout=settings.dropout)
        self.stepwise = StepDecoder(code_width, steps, settings.hidden, task.horizon)
        self.fusion = nn.Parameter(torch.zeros(task.horizon))  # the logit of the direct decoder's share

    def _adjacency(self, neighbours: Tensor, weights: Tensor, mask: Tensor) -> Adjacency:
        """From tables of (cells, 1, neighbours), as the model takes one static graph."""
        is_symmetric = self.settings.adjacency == "symmetric"
        edges = linked(weights[:, 0]) if is_symmetric else weights[:, 0]
        degree = edges.sum(1, keepdim=True).clamp(min=1)
        if self.settings.mask:
            edges = edges * mask

        def adjacency(values: Tensor) -> Tensor:
            if is_symmetric:
                return symmetric_mean(values, neighbours[:, 0], edges, degree)
            return neighbour_mean(values, neighbours[:, 0], edges)

        return adjacency

    def _further_kpis(self, context: Tensor) -> Tensor:
        """(cells, steps, further KPIs). `context` holds the last CONTEXT_STEPS of each, whose oldest may repeat."""
        last_steps = [max(CONTEXT_STEPS + step, 0) for step in range(-self.inputs.steps, 0)]
        return context.reshape(-1, self.others, CONTEXT_STEPS)[:, :, last_steps].transpose(1, 2)

    def encode(self, series: Tensor, neighbours: Tensor, weights: Tensor, context: Tensor | None = None) -> Encoding:
        # In training, a batch is the same cells at several origins.
        origins = 1 if torch.onnx.is_in_onnx_export() else len(series) // len(self.nodes)
        nodes = self.nodes.repeat(origins, 1)
        adjacency = self._adjacency(neighbours, weights, self.mask.repeat(origins, 1))
        channels, linear = self.inputs(series)
        if context is not None:
            channels = torch.cat([channels, self._further_kpis(context)], 2)
        features = self.lift(channels)
        for block in self.blocks:
            features = block(features, adjacency, nodes)
        return Encoding(features.flatten(1), linear)

    def forward(
        self,
        series: Tensor,
        clock: Tensor,
        zero: Tensor,
        neighbours: Tensor,
        weights: Tensor,
        context: Tensor | None = None,
    ) -> Tensor:
        code, linear = self.encode(series, neighbours, weights, context)
        direct_share = self.fusion.sigmoid()
        stepwise = self.stepwise(code, series[:, : self.inputs.steps], linear)
        direct = linear + self.direct(code)
        return direct_share * direct + (1 - direct_share) * stepwise

    def pretraining_loss(self, batch: Batch) -> Tensor:
        """The blocks first learn with the direct decoder alone."""
        code, linear = self.encode(batch.series, **batch.others)
        return self.error(linear + self.direct(code), batch)

    def loss(self, batch: Batch) -> Tensor:
        return self.error(self.run(batch), batch)

    def error(self, forecast: Tensor, batch: Batch) -> Tensor:
        """The mean absolute or squared error, as the settings say."""
        power = 2 if self.settings.error == "squared" else 1
        return weighted_mean((forecast - batch.target).abs() ** power, batch.weight**power)

    def stages(self) -> list[Stage]:
        pretraining = Stage("pre-training", self, self.pretraining_loss, self.steps // 4, self.learning_rate)
        return [pretraining, *super().stages()]
