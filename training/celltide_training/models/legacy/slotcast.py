"""The `auto` of format version 2, which is not told of gaps. Its checkpoints still export and train on.

    spans ──► summarise ──► code ─────────────┐
                                              ▼
    slots of one step ──► means and ranks ──► read ──► decoder ──► head ──► median and quantiles

The median is a blend of plain forecasts, corrected by how today differs from the usual. The small factors in the
arithmetic bring each input to about unit size; the stored weights depend on them.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from celltide.runtime.manifest import Span, Stepwise, Task
from celltide.runtime.window import CLOCK_FEATURES, LEAD_FEATURES, PACE_FEATURES
from celltide_training.models.layers.graph import neighbour_mean
from celltide_training.models.layers.quantiles import QuantileNetwork
from celltide_training.models.layers.slotcast_inputs import (
    BY_SEASON,
    BY_WEEK,
    NEAR,
    ORIGIN,
    WIDE,
    descending,
    mean_matrix,
    waves,
)

RECENT = 16  # latest steps
DAYS = 14  # on which the origin's time of day is read
SLOTS = 28  # days on which the step's time of day is read
WEEKS = 4

# About the origin's time on each day: the last two steps, then the last half hour, hour, four hours and day.
_NOW = (
    {"steps": 1},
    {"shift": -1},
    {"steps": 2, "minutes": 30},
    {"steps": 4, "minutes": 60},
    {"steps": 8, "minutes": 240},
    {"minutes": 1440},
)
NOW = len(_NOW)
SPANS = (
    *(Span(ORIGIN, 0, shift=-back) for back in range(RECENT)),
    *(Span(ORIGIN, day, **extent) for day in range(DAYS) for extent in _NOW),
)
STEP_SPANS = (
    *(Span(BY_SEASON, day) for day in range(SLOTS)),
    *(Span(BY_WEEK, week) for week in range(WEEKS)),
    *(Span(BY_SEASON, day, **NEAR) for day in range(DAYS)),
    *(Span(BY_SEASON, day, **WIDE) for day in range(7)),
    *(Span(BY_WEEK, week, **NEAR) for week in range(WEEKS)),
    *(Span(BY_WEEK, week, **WIDE) for week in range(WEEKS)),
    Span(BY_SEASON, 0, shift=-1),
    Span(BY_SEASON, 0, shift=1),
    Span(BY_SEASON, 1, shift=-1),
)

# Where the groups of STEP_SPANS begin.
_WEEKLY = SLOTS
_DAILY_NEAR = _WEEKLY + WEEKS
_DAILY_WIDE = _DAILY_NEAR + DAYS
_WEEKLY_NEAR = _DAILY_WIDE + 7
_WEEKLY_WIDE = _WEEKLY_NEAR + WEEKS
_MEANS = (
    *(slice(0, days) for days in (7, 3, DAYS, SLOTS)),
    slice(_WEEKLY, _WEEKLY + WEEKS),
    *(slice(_DAILY_NEAR, _DAILY_NEAR + days) for days in (3, 7, DAYS)),
    slice(_DAILY_WIDE, _DAILY_WIDE + 7),
    slice(_WEEKLY_NEAR, _WEEKLY_NEAR + WEEKS),
    slice(_WEEKLY_WIDE, _WEEKLY_WIDE + WEEKS),
)
_MONTH_RANKS = (slice(1, 4), slice(9, 19), slice(25, 26))  # the high, middle and low ones of a month's slots

_DERIVED = 32  # those means, a week's sorted slots, and those ranks
_STEP_ANCHORS = _DERIVED + 16  # the plain forecasts that are blended
_CELL_ANCHORS = NOW + 2
_CELL_CORRECTIONS = 3 * NOW - 2
_STEP_CORRECTIONS = NOW + 2
_LOSS_SHARES = {0.025: 0.5, 0.1: 1, 0.2: 0.5, 0.35: 0.5, 0.5: 6, 0.65: 0.5, 0.8: 0.5, 0.9: 1, 0.975: 0.5}
_RUNGS = len(_LOSS_SHARES) - 1


class _Cell(NamedTuple):
    """What the encoder knows of each cell. Each has an axis of one for the steps."""

    code: Tensor
    noise: Tensor  # how far the same time differs from day to day
    anchors: Tensor  # plain forecasts, such as the last value
    amounts: Tensor  # by which today differs from the usual, from yesterday and from last week
    shares: Tensor  # the first of those, as shares of the usual


class BlindSlotCast(QuantileNetwork):
    @dataclass(frozen=True)
    class Settings(QuantileNetwork.Settings):
        blind_to_gaps: bool = True  # it only tells this network's checkpoints from those of today's `auto`

    any_horizon = Stepwise(tuple(_LOSS_SHARES), SPANS, STEP_SPANS)
    loss_shares = _LOSS_SHARES
    starter_weights = Path(__file__).with_name("slotcast.safetensors")
    renamed_modules: ClassVar[dict[str, str]] = {"think": "decoder"}

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        hidden = settings.hidden
        wide = hidden * 4 // 3
        narrow = hidden * 2 // 3
        self.summarise = nn.Linear(len(SPANS) + 3 * NOW + 4 + CLOCK_FEATURES + PACE_FEATURES, wide)
        self.listen = nn.Linear(3 * NOW, wide, bias=False) if self.graph else None
        self.borrow = nn.Linear(6 * NOW, 3 * NOW, bias=False) if self.graph else None
        self.code = nn.Linear(wide, hidden)
        self.read = nn.Linear(len(STEP_SPANS) + _DERIVED + LEAD_FEATURES + 8, hidden, bias=False)
        self.decoder = nn.Linear(hidden, narrow)
        self.head = nn.Linear(narrow, _STEP_ANCHORS + _CELL_ANCHORS + _CELL_CORRECTIONS + _STEP_CORRECTIONS + _RUNGS)
        self.means = nn.Buffer(mean_matrix(len(STEP_SPANS), _MEANS), persistent=False)
        for layer in (self.head, *self.neighbour_layers()):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def neighbour_layers(self) -> list[nn.Module]:
        return [layer for layer in (self.listen, self.borrow) if layer]

    def _encode(
        self,
        series: Tensor,
        clock: Tensor,
        zero: Tensor,
        pace: Tensor,
        neighbours: Tensor | None,
        weights: Tensor | None,
    ) -> _Cell:
        days = series[:, RECENT:].reshape(-1, DAYS, NOW)
        now = days[:, 0]
        usual = days[:, 1:8].mean(1)
        daily_change = (days[:, :-1] - days[:, 1:]).abs().mean(1)
        jitter = (series[:, : RECENT - 1] - series[:, 1:RECENT]).abs().mean(1, keepdim=True)
        noise = daily_change[:, :4].mean(1, keepdim=True) + 0.01
        gain = 0.4 / noise

        anomaly = torch.cat([now - usual, now - days[:, 1], now - days[:, 7]], 1)
        squashed_anomaly = (anomaly * gain).tanh()
        recent_differences = series[:, 1:RECENT] - series[:, :1]
        daily_differences = (days - usual.unsqueeze(1)).flatten(1)[:, NOW:]
        differences = (torch.cat([recent_differences, daily_differences], 1) * gain).tanh()
        sizes = torch.cat([noise, jitter, daily_change[:, -1:]], 1).sqrt()
        levels = (0.4 * torch.cat([now, usual[:, :1]], 1)).tanh()
        hidden = self.summarise(torch.cat([differences, squashed_anomaly, levels, sizes, zero / 4, clock, pace], 1))
        if self.listen and self.borrow and neighbours is not None and weights is not None:
            their_anomaly = neighbour_mean(squashed_anomaly, neighbours[:, 0], weights[:, 0])
            hidden = hidden + self.listen(their_anomaly)
            anomaly = anomaly + self.borrow(torch.cat([their_anomaly, squashed_anomaly], 1)) * (4 * noise)

        cell = _Cell(
            code=self.code(hidden.relu()),
            noise=noise,
            anchors=torch.cat([now, series[:, 2:3], zero.clamp(min=-3)], 1),
            amounts=torch.cat([anomaly[:, : 2 * NOW], anomaly[:, 2 * NOW + 2 :]], 1),
            shares=(anomaly[:, :NOW] / ((usual - zero).relu() + 0.1)).clamp(-1, 2),
        )
        return _Cell(*(part.unsqueeze(1) for part in cell))

    def forward(
        self,
        series: Tensor,
        clock: Tensor,
        zero: Tensor,
        pace: Tensor,
        slots: Tensor,  # (cells, steps, STEP_SPANS)
        lead: Tensor,  # (cells, steps, LEAD_FEATURES)
        neighbours: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:  # (cells, steps, levels)
        cell = self._encode(series, clock, zero, pace, neighbours, weights)

        means = slots @ self.means
        month = descending(slots[..., :SLOTS])
        derived = torch.cat([means, descending(slots[..., :7]), *(month[..., ranks] for ranks in _MONTH_RANKS)], 2)
        usual = means[..., :1]
        differences = torch.cat([slots, derived], 2) - usual
        unit = differences[..., :DAYS].abs().mean(2, keepdim=True) + 0.3 * cell.noise
        level = (usual - zero.unsqueeze(1)).clamp(0, 6)
        sizes = torch.cat([0.4 * usual, 0.5 * level, unit, (cell.anchors[..., :1] - usual) * 0.3 / unit], 2).tanh()
        features = torch.cat([(differences * (0.4 / unit)).tanh(), lead, waves(lead, clock), sizes], 2)
        hidden = self.decoder((self.read(features) + cell.code).relu()).relu()
        blend, cell_gates, step_gates, rungs = self.head(hidden).split(
            [_STEP_ANCHORS + _CELL_ANCHORS, _CELL_CORRECTIONS, _STEP_CORRECTIONS, _RUNGS], 2
        )

        blend = blend.softmax(2)
        step_anchors = torch.cat([derived, slots[..., :8], slots[..., _WEEKLY : _WEEKLY + 8]], 2)
        step_corrections = torch.cat([cell.shares * level, unit, slots[..., :1] - slots[..., 1:2]], 2)
        products = [
            blend[..., :_STEP_ANCHORS] * step_anchors,
            blend[..., _STEP_ANCHORS:] * cell.anchors,
            cell_gates * (0.3 * cell.amounts),
            step_gates * (0.3 * step_corrections),
        ]
        # TensorRT cannot build these sums when they are added one by one.
        median = torch.cat([product.sum(2, keepdim=True) for product in products], 2).sum(2, keepdim=True)
        median = usual + (median - usual) * (300 * unit - 0.9).clamp(0, 1)  # what repeats exactly goes on so
        return self.quantiles(median, (rungs.clamp(max=8) - 1).exp(), unit)
