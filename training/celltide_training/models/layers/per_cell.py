"""Pieces that several models are built from."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn

from celltide.arrays import Ints
from celltide_training.network import Network

WEEK_DAYS = 7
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
        return values * ((torch.rand_like(values) >= self.rate) / (1 - self.rate))


def perceptron(*widths: int, dropout: float = 0.0) -> nn.Sequential:
    """Dense layers with ReLU between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(), Dropout(dropout)]
    return nn.Sequential(*layers[:-2])


def sorted_week(days: Tensor) -> list[Tensor]:
    """(cells, 7, ...) -> its seven slices from least to greatest, by min and max, which every engine has."""
    values = [days[:, day] for day in range(WEEK_DAYS)]
    for low, high in _SORT_SEVEN:
        values[low], values[high] = torch.minimum(values[low], values[high]), torch.maximum(values[low], values[high])
    return values


def past_days(network: Network) -> range:
    """As many days back as the window holds, up to two weeks."""
    return range(1, min(network.task.window // network.task.season, 14) + 1)


def context_lags(network: Network, recent: int, context: int) -> Ints:
    """The last steps, then the steps around the forecast's time of day on each of the last seven days."""
    return np.r_[network.recent(recent), network.days_back(range(1, WEEK_DAYS + 1), context, context).ravel()]


class Shortcut(nn.Module):
    """A linear path past a model: from the last steps, and from the mean of past days at the same time.

    It reads the last `len(lags)` of a model's lags.
    """

    def __init__(self, network: Network, recent: int = 6) -> None:
        super().__init__()
        days = network.days_back(past_days(network), 2, 1)
        self.lags: Ints = np.r_[network.recent(recent), days.ravel()]
        self.recent, self.days, self.width = recent, *days.shape
        self.linear = nn.Linear(recent + self.width, network.task.horizon)

    def forward(self, series: Tensor) -> Tensor:
        own = series[:, -len(self.lags) :]
        profile = own[:, self.recent :].reshape(-1, self.days, self.width).mean(1)
        return self.linear(torch.cat([own[:, : self.recent], profile], 1))
