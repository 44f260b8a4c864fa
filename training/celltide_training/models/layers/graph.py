"""Layers that the graph models share. Features are (cells, time, channels) unless a function says otherwise.

A graph is two tables of (cells, neighbours): the row of each neighbour, and the weight of the edge to it. A place
that holds no neighbour has the weight 0. Some functions have a second form for export, in operations that
every engine has.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from celltide.arrays import Ints
from celltide_training.models.layers.per_cell import WEEK_DAYS, WEEK_MEDIAN, Dropout, past_days, sorted_week
from celltide_training.network import Network

_VARIANCE_FLOOR = 1e-2
# Bounds that keep the logarithms finite and of a like size. A level is the window's mean, in its deviations.
_LEAST_LEVEL = 0.1
_MOST_LEVEL = 3
_LOG_OFFSET = 0.1


def neighbour_mean(features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum of each cell's neighbours' (cells, width) features; a mean, where the weights sum to 1."""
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
    """The mean over the cells at each origin: (origins × cells, width) -> (origins, width)."""
    if torch.onnx.is_in_onnx_export():
        return features.mean(0, keepdim=True)  # an engine is given one origin
    return features.reshape(origins, -1, features.shape[1]).mean(1)


class ChannelNorm(nn.Module):
    """Layer normalisation in plain operations, which TensorRT 8.5 can parse."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, features: Tensor) -> Tensor:
        if not torch.onnx.is_in_onnx_export():
            return nn.functional.layer_norm(features, self.gain.shape, self.gain, self.bias, _VARIANCE_FLOOR)
        centred = features - features.mean(-1, keepdim=True)
        variance = (centred * centred).mean(-1, keepdim=True)
        return centred / (variance + _VARIANCE_FLOOR).sqrt() * self.gain + self.bias


class CausalConv(nn.Module):
    """A dilated causal convolution with two taps, as one dense layer on a step and the one `dilation` before."""

    def __init__(self, inputs: int, outputs: int, dilation: int, weight_norm: bool = False) -> None:
        super().__init__()
        self.dense = nn.Linear(2 * inputs, outputs)
        self.dilation = dilation
        if weight_norm:
            nn.utils.parametrizations.weight_norm(self.dense)

    def forward(self, features: Tensor) -> Tensor:
        padding = features[:, : self.dilation] * 0
        earlier = torch.cat([padding, features[:, : -self.dilation]], 1)
        return self.dense(torch.cat([earlier, features], 2))


class SeasonalInputs(NamedTuple):
    channels: Tensor  # (cells, steps, SeasonalChannels.COUNT)
    linear: Tensor  # (cells, horizon): a linear forecast from them, for a model to correct


def _logarithms(channels: Tensor, zero: Tensor) -> Tensor:
    """The logarithm of each standardised value in units of the window's mean, kept finite at the KPI's zero."""
    level = (-zero).clamp(min=_LEAST_LEVEL).unsqueeze(2)
    in_means = (channels / level + 1).relu()
    return (in_means + _LOG_OFFSET).log() * level.clamp(max=_MOST_LEVEL)


class SeasonalChannels(nn.Module):
    """Turns lags into the last steps with seven channels each. A model takes this layer's `lags` for its own.

    Three channels are for the step itself: its value, yesterday's, and the mean of past days. Four are for the
    time of day one horizon later, so that they reach the forecast steps: yesterday's value, last week's, the mean
    of past days, and the median of the last seven.
    """

    COUNT = 7

    def __init__(self, network: Network, steps: int, dropout: float) -> None:
        super().__init__()
        self.steps = max(steps, network.reach)
        self.horizon = network.reach
        days = network.days_back(past_days(network), before=self.steps, after=0)
        self.lags: Ints = np.r_[network.recent(self.steps), days.ravel()]
        self.days, self.width = days.shape
        self.dropout = Dropout(dropout)
        self.shortcut = nn.Linear(self.steps * self.COUNT, network.task.horizon)

    def forward(self, series: Tensor, zero: Tensor | None = None) -> SeasonalInputs:
        """With `zero`, the channels are logarithms. The linear forecast always reads the plain values."""
        days = series[:, self.steps :].reshape(-1, self.days, self.width)
        usual = days.mean(1)
        days_later = days[:, :, self.horizon :]
        same_time = [series[:, : self.steps], days[:, 0, : self.steps], usual[:, : self.steps]]
        a_horizon_later = [
            days_later[:, 0],
            days_later[:, WEEK_DAYS - 1],
            usual[:, self.horizon :],
            sorted_week(days_later)[WEEK_MEDIAN],
        ]
        channels = torch.stack(same_time + a_horizon_later, 2)
        linear = self.shortcut(channels.flatten(1))
        if zero is not None:
            channels = _logarithms(channels, zero)
        return SeasonalInputs(self.dropout(channels), linear)
