"""Pieces of the graph models. Features are (cells, time, channels), and neighbours are read with Gather."""

import numpy as np
import torch
from torch import Tensor, nn

from celltide.arrays import Ints
from celltide_training.models.layers.per_cell import WEEK_DAYS, Dropout, past_days, sorted_week
from celltide_training.network import Network


def neighbour_mean(features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """(cells, width) features, with (cells, neighbours) indices and weights -> (cells, width)."""
    if torch.onnx.is_in_onnx_export():
        return (weights.unsqueeze(1) @ features[neighbours]).squeeze(1)
    return nn.functional.embedding_bag(neighbours, features, per_sample_weights=weights, mode="sum")


def linked(weights: Tensor) -> Tensor:
    """1 for each edge, as the papers' graphs have no weights."""
    return (weights > 0).to(weights.dtype)


def symmetric_mean(features: Tensor, neighbours: Tensor, edges: Tensor, degree: Tensor) -> Tensor:
    """The sum over the edges, each divided by the root of its two cells' (cells, 1) degrees."""
    return neighbour_mean(features / degree.sqrt(), neighbours, edges) / degree.sqrt()


def cell_mean(features: Tensor, origins: int) -> Tensor:
    """(origins × cells, width) -> (origins, width)."""
    if torch.onnx.is_in_onnx_export():
        return features.mean(0, keepdim=True)
    return features.reshape(origins, -1, features.shape[1]).mean(1)


class ChannelNorm(nn.Module):
    """Layer normalisation in plain operations, which TensorRT 8.5 can parse."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gain, self.bias = nn.Parameter(torch.ones(channels)), nn.Parameter(torch.zeros(channels))

    def forward(self, features: Tensor) -> Tensor:
        if not torch.onnx.is_in_onnx_export():
            return nn.functional.layer_norm(features, self.gain.shape, self.gain, self.bias, 1e-2)
        centred = features - features.mean(-1, keepdim=True)
        return centred / ((centred * centred).mean(-1, keepdim=True) + 1e-2).sqrt() * self.gain + self.bias


class CausalConv(nn.Module):
    """A dilated causal convolution with two taps, as one dense layer on a step and its predecessor."""

    def __init__(self, inputs: int, outputs: int, dilation: int, weight_norm: bool = False) -> None:
        super().__init__()
        self.dense, self.dilation = nn.Linear(2 * inputs, outputs), dilation
        if weight_norm:
            nn.utils.parametrizations.weight_norm(self.dense)

    def forward(self, features: Tensor) -> Tensor:
        earlier = torch.cat([features[:, : self.dilation] * 0, features[:, : -self.dilation]], 1)
        return self.dense(torch.cat([earlier, features], 2))


class SeasonalChannels(nn.Module):
    """The last steps, with the day-ago, week-ago and usual values as further channels.

    Those come twice: for the same steps, and moved on by the horizon so that they reach the forecast steps.
    """

    COUNT = 7

    def __init__(self, network: Network, steps: int, dropout: float) -> None:
        super().__init__()
        self.steps, self.horizon = max(steps, network.reach), network.reach
        days = network.days_back(past_days(network), self.steps, 0)
        self.lags: Ints = np.r_[network.recent(self.steps), days.ravel()]
        self.days, self.width = days.shape
        self.dropout = Dropout(dropout)
        self.shortcut = nn.Linear(self.steps * self.COUNT, network.task.horizon)

    def forward(self, series: Tensor, zero: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(cells, time, COUNT), and a linear forecast for a model to correct. `zero` asks for logarithms."""
        days = series[:, self.steps :].reshape(-1, self.days, self.width)
        usual, ahead = days.mean(1), days[:, :, self.horizon :]
        same = [series[:, : self.steps], days[:, 0, : self.steps], usual[:, : self.steps]]
        moved = [ahead[:, 0], ahead[:, WEEK_DAYS - 1], usual[:, self.horizon :], sorted_week(ahead)[3]]
        channels = torch.stack(same + moved, 2)
        linear = self.shortcut(channels.flatten(1))
        if zero is not None:  # of the value in units of the window's mean, and kept finite at zero
            level = (-zero).clamp(min=0.1).unsqueeze(2)
            channels = ((channels / level + 1).relu() + 0.1).log() * level.clamp(max=3)
        return self.dropout(channels), linear
