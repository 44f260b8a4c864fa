"""AMF-STGCN: joint space-time convolutions, attention over their receptive fields, two fused decoders."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from celltide.runtime.manifest import GraphNeeds, Task
from celltide.runtime.window import CONTEXT_STEPS
from celltide_training.models.layers.graph import ChannelNorm, SeasonalChannels, linked, neighbour_mean, symmetric_mean
from celltide_training.models.layers.per_cell import perceptron
from celltide_training.network import Batch, Network, Stage, weighted_mean
from celltide_training.settings import choice, number

HOPS = 3
KERNELS = ((3, 1), (1, 3), (5, 2), (3, 2), (2, 3))  # steps × hops


def chebyshev(features: Tensor, adjacency: Callable[[Tensor], Tensor]) -> Tensor:
    """(cells, time, channels) -> (cells, time, HOPS, channels). With λmax = 2 the scaled Laplacian is -A."""
    terms = [features.flatten(1)]
    terms.append(-adjacency(terms[0]))
    while len(terms) < HOPS:
        terms.append(-2 * adjacency(terms[-1]) - terms[-2])
    return torch.stack([term.view_as(features) for term in terms], 2)


class Block(nn.Module):
    def __init__(self, steps: int, channels: int, branch: int, embedding: int) -> None:
        super().__init__()
        joined = branch * len(KERNELS)
        self.steps, self.branch = steps, branch
        self.branches = nn.ModuleList(nn.Conv2d(channels, branch, (t, k), padding=(t // 2, k // 2)) for t, k in KERNELS)
        self.query = nn.Linear(embedding, branch, bias=False) if embedding else None
        self.merge_hops = nn.Linear(HOPS * joined, joined)
        self.excite = nn.Sequential(*perceptron(joined, joined // 4, joined), nn.Sigmoid())
        self.out, self.norm = nn.Linear(joined, channels), ChannelNorm(channels)

    def forward(self, features: Tensor, adjacency: Callable[[Tensor], Tensor], nodes: Tensor) -> Tensor:
        hops = chebyshev(features, adjacency).permute(0, 3, 1, 2)
        fields = torch.cat([conv(hops).relu()[:, :, : self.steps, :HOPS] for conv in self.branches], 1)
        fields = fields.permute(0, 2, 3, 1).reshape(-1, self.steps * HOPS, len(KERNELS), self.branch)
        if self.query:
            scores = (fields.mean(1) * self.query(nodes).unsqueeze(1)).sum(2) / self.branch**0.5
            fields = fields * (len(KERNELS) * scores.softmax(1))[:, None, :, None]
        merged = self.merge_hops(fields.reshape(-1, self.steps, HOPS * len(KERNELS) * self.branch)).relu()
        return self.norm(features + self.out(merged * self.excite(merged.mean(1)).unsqueeze(1)))


class StepDecoder(nn.Module):
    """Forecasts one step at a time, each from the code and the steps before it, forecast ones included."""

    def __init__(self, code: int, steps: int, hidden: int, horizon: int) -> None:
        super().__init__()
        self.code, self.past, self.next = nn.Linear(code, hidden), nn.Linear(steps, hidden), nn.Linear(hidden, 1)
        self.ahead = nn.Parameter(torch.zeros(horizon, hidden))

    def forward(self, code: Tensor, past: Tensor, linear: Tensor) -> Tensor:
        code, steps = self.code(code), []
        for index in range(len(self.ahead)):
            steps.append(linear[:, index : index + 1] + self.next((code + self.past(past) + self.ahead[index]).relu()))
            past = torch.cat([past[:, 1:], steps[-1]], 1)
        return torch.cat(steps, 1)


class AMFSTGCN(Network):
    @dataclass(frozen=True)
    class Settings:
        recent: int = number(8, 2, 96)
        channels: int = number(16, 2, 256)
        branch: int = number(8, 1, 128)  # channels of each kernel
        blocks: int = number(2, 1, 8)
        embedding: int = number(8, 1, 128)
        hidden: int = number(64, 1, 1024)
        neighbours: int = number(8, 1, 64)
        attention: bool = True
        mask: bool = True
        dropout: float = number(0.1, 0, 0.9)
        error: str = choice("absolute", "squared")
        adjacency: str = choice("symmetric", "rows")  # how it is normalised

    first_version: ClassVar = {"error": "absolute", "adjacency": "rows"}
    steps, joint_kpis = 1500, True

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.graph = GraphNeeds(0, settings.neighbours, fixed_cells=True)
        self.inputs = SeasonalChannels(self, settings.recent, settings.dropout)
        self.lags, steps = self.inputs.lags, self.inputs.steps
        self.nodes = nn.Parameter(0.1 * torch.randn(cells, settings.embedding))
        self.mask = nn.Parameter(torch.ones(cells, settings.neighbours))  # one weight for each edge
        self.others = max(len(task.kpis) - 1, 0)  # further KPIs, a channel each
        self.lift = nn.Linear(SeasonalChannels.COUNT + self.others, settings.channels)
        shape = steps, settings.channels, settings.branch, settings.embedding * settings.attention
        self.blocks = nn.ModuleList(Block(*shape) for _ in range(settings.blocks))
        self.direct = perceptron(steps * settings.channels, settings.hidden, task.horizon, dropout=settings.dropout)
        self.stepwise = StepDecoder(steps * settings.channels, steps, settings.hidden, task.horizon)
        self.fusion = nn.Parameter(torch.zeros(task.horizon))

    def encode(
        self, series: Tensor, neighbours: Tensor, weights: Tensor, context: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        # In training, a batch is the same cells at several origins.
        copies = 1 if torch.onnx.is_in_onnx_export() else len(series) // len(self.nodes)
        nodes, mask = self.nodes.repeat(copies, 1), self.mask.repeat(copies, 1)
        symmetric = self.settings.adjacency == "symmetric"
        edges = linked(weights[:, 0]) if symmetric else weights[:, 0]
        degree, edges = edges.sum(1, keepdim=True).clamp(min=1), edges * mask if self.settings.mask else edges

        def adjacency(values: Tensor) -> Tensor:
            return (
                symmetric_mean(values, neighbours[:, 0], edges, degree)
                if symmetric
                else neighbour_mean(values, neighbours[:, 0], edges)
            )

        channels, linear = self.inputs(series)
        if context is not None:
            recent = [max(CONTEXT_STEPS + step, 0) for step in range(-self.inputs.steps, 0)]
            channels = torch.cat(
                [channels, context.reshape(-1, self.others, CONTEXT_STEPS)[:, :, recent].transpose(1, 2)], 2
            )
        features = self.lift(channels)
        for block in self.blocks:
            features = block(features, adjacency, nodes)
        return features.flatten(1), linear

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
        share = self.fusion.sigmoid()
        stepwise = self.stepwise(code, series[:, : self.inputs.steps], linear)
        return share * (linear + self.direct(code)) + (1 - share) * stepwise

    def pretraining_loss(self, batch: Batch) -> Tensor:
        """The blocks first learn with the direct decoder alone."""
        code, linear = self.encode(batch.series, **batch.others)
        return self.error(linear + self.direct(code), batch)

    def loss(self, batch: Batch) -> Tensor:
        return self.error(self.run(batch), batch)

    def error(self, forecast: Tensor, batch: Batch) -> Tensor:
        power = 2 if self.settings.error == "squared" else 1
        return weighted_mean((forecast - batch.target).abs() ** power, batch.weight**power)

    def stages(self) -> list[Stage]:
        return [
            Stage("pre-training", self, self.pretraining_loss, self.steps // 4, self.learning_rate),
            *super().stages(),
        ]
