"""Layers and choices of lags that several models share."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn

from celltide.arrays import Ints
from celltide_training.network import Network

WEEK_DAYS = 7
WEEK_MEDIAN = 3  # its place in `sorted_week`
_MOST_PAST_DAYS = 14
# A sorting network for seven values, as pairs to compare and swap.
_SORT_SEVEN = [
    *[(0, 6), (2, 3), (4, 5), (0, 2), (1, 4), (3, 6), (0, 1), (2, 5)],
    *[(3, 4), (1, 2), (4, 6), (2, 3), (4, 5), (1, 2), (3, 4), (5, 6)],
]


class Dropout(nn.Module):
    """As nn.Dropout, whose mask takes longer to draw on a CPU than these small layers take to run."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def forward(self, values: Tensor) -> Tensor:
        if not self.training or not self.rate:
            return values
        is_kept = torch.rand_like(values) >= self.rate
        return values * (is_kept / (1 - self.rate))


def perceptron(*widths: int, dropout: float = 0.0) -> nn.Sequential:
    """Dense layers from the first width to the last, with ReLU and dropout between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(), Dropout(dropout)]
    return nn.Sequential(*layers[:-2])  # nothing follows the last dense layer


def sorted_week(days: Tensor) -> list[Tensor]:
    """Sorts the first seven days of (cells, days, ...), element by element, and lists them from the least up.

    It uses only minimum and maximum, which every engine has.
    """
    values = [days[:, day] for day in range(WEEK_DAYS)]
    for low, high in _SORT_SEVEN:
        lesser = torch.minimum(values[low], values[high])
        values[high] = torch.maximum(values[low], values[high])
        values[low] = lesser
    return values


def past_days(network: Network) -> range:
    """As many days back as the window holds, up to two weeks."""
    return range(1, min(network.task.window // network.task.season, _MOST_PAST_DAYS) + 1)


def context_lags(network: Network, recent: int, context: int) -> Ints:
    """The last `recent` steps, then the forecast's times of day on each of the last seven days.

    Each day has `context` further steps on either side.
    """
    week = network.days_back(range(1, WEEK_DAYS + 1), before=context, after=context)
    return np.r_[network.recent(recent), week.ravel()]


class Shortcut(nn.Module):
    """A linear forecast from the last steps and from the mean of past days at the same time, for a model to add.

    The model must put this layer's `lags` at the end of its own.
    """

    def __init__(self, network: Network, recent: int = 6) -> None:
        super().__init__()
        days = network.days_back(past_days(network), before=2, after=1)
        self.lags: Ints = np.r_[network.recent(recent), days.ravel()]
        self.recent = recent
        self.days, self.width = days.shape
        self.linear = nn.Linear(recent + self.width, network.task.horizon)

    def forward(self, series: Tensor) -> Tensor:  # (cells, the model's lags) -> (cells, horizon)
        lagged = series[:, -len(self.lags) :]
        usual_day = lagged[:, self.recent :].reshape(-1, self.days, self.width).mean(1)
        return self.linear(torch.cat([lagged[:, : self.recent], usual_day], 1))
