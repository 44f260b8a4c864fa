"""TGCN: temporal convolutions with a graph average in the first block, which predict each cell's idle window.

From Fang, Cheng, Wang and Yang, "Idle Time Window Prediction in Cellular Networks With Deep Spatiotemporal Modeling".
It forecasts no traffic: its outputs are details that name the window.

The core prepares its input `context`. That begins with channels of `recent` steps each: the demand, the same a day
and a week before, and any further KPIs. The exogenous inputs follow: yesterday's and last week's idle windows, and
the demand of the coming steps on each past day.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from celltide import _native
from celltide.errors import CelltideError
from celltide.runtime.idle_windows import PAST_DAYS, every_window
from celltide.runtime.manifest import GraphNeeds, IdleRule, Task
from celltide.runtime.window import CLOCK_FEATURES
from celltide_training.models.layers.graph import CausalConv, linked, neighbour_mean
from celltide_training.models.layers.per_cell import Dropout, perceptron
from celltide_training.network import Batch, Network, weighted_mean
from celltide_training.settings import choice, number

MAX_HORIZON = _native.CT_MAX_IDLE_HORIZON  # the number of possible windows grows with its square
_PAPER_CHANNELS = (128, 128, 8)
_BLOCKS = 4  # with the dilations 1, 2, 4 and 8
_PAST_DEMAND_CHANNELS = 2  # a day and a week before
_PAST_WINDOW_VALUES = 4  # two for each of yesterday's and last week's windows
_TIME_OF_DAY = CLOCK_FEATURES // 2  # the clock's first features


def graph_average(features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """The mean of a cell and its neighbours, in which the cell has the weight 1."""
    flat = features.flatten(1)
    total = flat + neighbour_mean(flat, neighbours, weights)
    return (total / (1 + weights.sum(1, keepdim=True))).view_as(features)


class Block(nn.Module):
    """Two causal convolutions and a bypass, on (cells, steps, inputs). With `graph`, a graph average lies between."""

    def __init__(self, inputs: int, channels: int, dilation: int, graph: bool, norm: bool) -> None:
        super().__init__()
        self.first = CausalConv(inputs, channels, dilation, norm)
        self.second = CausalConv(channels, channels, dilation, norm)
        self.bypass = nn.Linear(inputs, channels) if inputs != channels else nn.Identity()
        self.graph = graph

    def forward(self, features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        hidden = self.first(features).relu()
        if self.graph:
            hidden = graph_average(hidden, neighbours, weights)
        return (self.second(hidden) + self.bypass(features)).relu()


class Recurrent(nn.Module):
    """An LSTM. With `graph`, its gates read the graph average of the input and of the state: GCLSTM."""

    def __init__(self, inputs: int, channels: int, steps: int, graph: bool) -> None:
        super().__init__()
        self.gates = nn.Linear(inputs + channels, 4 * channels)  # three gates and the candidate
        self.channels = channels
        self.steps = steps
        self.graph = graph

    def forward(self, features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        """(cells, steps, inputs) -> every step's state, as (cells, steps, channels)."""
        zeros = (features[:, 0, :1] * 0).expand(-1, self.channels)  # made so, they have any number of cells in a trace
        state = zeros
        memory = zeros
        states = []
        for step in range(self.steps):
            gate_inputs = torch.cat([features[:, step], state], 1)
            if self.graph:
                gate_inputs = graph_average(gate_inputs, neighbours, weights)
            input_gate, forget_gate, output_gate, candidate = self.gates(gate_inputs).split(self.channels, 1)
            memory = forget_gate.sigmoid() * memory + input_gate.sigmoid() * candidate.tanh()
            state = output_gate.sigmoid() * memory.tanh()
            states.append(state)
        return torch.stack(states, 1)


def _window_names(horizon: int) -> tuple[str, ...]:
    starts, ends, _ = every_window(horizon)
    return ("none", *(f"{start}-{end}" for start, end in zip(starts, ends, strict=True)))


class TGCN(Network):
    @dataclass(frozen=True)
    class Settings:
        backbone: str = choice("tgcn", "tcn", "lstm", "gclstm")  # tcn and lstm read no neighbours
        head: str = choice("windows", "regression")  # a probability for each window, or the paper's three outputs
        recent: int = number(12, 9, 96)  # the last steps, which it reads
        channels: int = number(16, 1, 256)  # of each block, or of the LSTM's state
        hidden: int = number(128, 1, 1024)  # the width of the head
        neighbours: int = number(8, 1, 64)  # of each cell, at most
        dropout: float = number(0.1, 0, 0.9)
        own_edge: str = choice("one", "all")  # a cell counts as one of its neighbours, or as much as all of them
        place_weight: float = number(5.0, 0, 100)  # λ: in the regression head's loss, of the start and the length
        norm: bool = True  # of the convolutions' weights
        wide: bool = False  # the paper's blocks of 128, 128 and 8 channels, in place of four of `channels`

    first_version: ClassVar = {"own_edge": "all", "place_weight": 2.0, "norm": False, "wide": False}
    steps = 2000
    joint_kpis = True

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        if task.horizon > MAX_HORIZON:
            raise CelltideError(f"tgcn looks at most {MAX_HORIZON} steps ahead. Use a coarser --step.")
        self.graph = GraphNeeds(snapshots=0, neighbours=settings.neighbours, fixed_cells=False)
        self.lags = self.recent(settings.recent)
        self.inputs = _PAST_DEMAND_CHANNELS + max(len(task.kpis), 1)  # the channels in `context`
        input_width = self.inputs + 1  # with the standardised series
        uses_graph = settings.backbone in ("tgcn", "gclstm")
        if settings.backbone in ("tgcn", "tcn"):
            widths = _PAPER_CHANNELS if settings.wide else [settings.channels] * _BLOCKS
            self.blocks = nn.ModuleList()
            for index, (inputs, channels) in enumerate(itertools.pairwise([input_width, *widths])):
                self.blocks.append(Block(inputs, channels, 2**index, uses_graph and index == 0, settings.norm))
            output_width = widths[-1]
        else:
            self.blocks = nn.ModuleList([Recurrent(input_width, settings.channels, settings.recent, uses_graph)])
            output_width = settings.channels
        if settings.head == "windows":
            self.details = _window_names(task.horizon)
        else:
            self.details = ("confidence", "start", "duration")
        exogenous = _PAST_WINDOW_VALUES + PAST_DAYS * task.horizon + _TIME_OF_DAY
        self.dropout = Dropout(settings.dropout)
        self.head = perceptron(settings.recent * output_width + exogenous, settings.hidden, len(self.details))

    def idle_rule(self, below: float | dict[str, float]) -> IdleRule:
        return IdleRule(below, self.settings.recent, classes=self.settings.head == "windows")

    def logits(self, series: Tensor, clock: Tensor, neighbours: Tensor, weights: Tensor, context: Tensor) -> Tensor:
        """(cells, details): the outputs before they are turned into probabilities and shares."""
        channels_end = self.inputs * self.settings.recent
        channels = context[:, :channels_end].reshape(-1, self.inputs, self.settings.recent).transpose(1, 2)
        features = torch.cat([channels, series.unsqueeze(2)], 2)
        edges = linked(weights[:, 0]) if self.settings.own_edge == "one" else weights[:, 0]
        for block in self.blocks:
            features = block(features, neighbours[:, 0], edges)
        code = self.dropout(features.flatten(1))
        exogenous = context[:, channels_end:]
        return self.head(torch.cat([code, exogenous, clock[:, :_TIME_OF_DAY]], 1))

    def forward(
        self, series: Tensor, clock: Tensor, zero: Tensor, neighbours: Tensor, weights: Tensor, context: Tensor
    ) -> Tensor:
        logits = self.logits(series, clock, neighbours, weights, context)
        return logits.softmax(1) if self.settings.head == "windows" else logits.sigmoid()

    def loss(self, batch: Batch) -> Tensor:
        """Cross-entropy over the windows. For the regression head: over whether there is one, plus its misplacement."""
        logits = self.logits(batch.series, batch.clock, **batch.others)
        start, end, window_index = batch.window.T
        counted = batch.weight.amax(1).sign()  # 1 for a row with any true value
        if self.settings.head == "windows":
            return weighted_mean(functional.cross_entropy(logits, window_index, reduction="none"), counted)
        has_window = (end > 0).float()
        true_place = torch.stack([start, end - start], 1) / self.task.horizon
        place_error = (logits[:, 1:].sigmoid() - true_place).abs().sum(1)
        presence_error = functional.binary_cross_entropy_with_logits(logits[:, 0], has_window, reduction="none")
        return weighted_mean(presence_error + self.settings.place_weight * has_window * place_error, counted)
