"""The default model's encoder. It runs once for a cell, and judges the past days: their levels, and their worth.

Differences enter a layer through tanh, in units of the cell's own noise. The small factors beside them bring each
input to about unit size. They were set by eye and not tuned, but the stored weights depend on them.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from celltide.runtime.window import CLOCK_FEATURES, PACE_FEATURES
from celltide_training.models.layers.graph import neighbour_mean
from celltide_training.models.layers.slotcast_inputs import (
    FORTNIGHT,
    LATEST,
    MONTH,
    NOW,
    RECENT,
    WEEK,
    Past,
    mean_matrix,
)

CRITERIA = 5  # by which the decoder weighs the past days
LEAST_NOISE = 0.01  # in deviations: that of a cell which repeats itself exactly

_SHORT = slice(0, 3)  # of a day's NOW values: those of an hour or less
_WHOLE_DAY = slice(LATEST, NOW)
_LEAST_LEVEL = 0.1  # deviations, added before a logarithm
_MOST_LOG_FACTOR = 2  # by which a past day is rescaled
_DAYS_FOR_A_NOISE = 2.5  # with fewer measured, the days are mostly copies, and their differences no guide
_SCARCE_NOISE = 0.3  # deviations: what is assumed in their place
_TREND_MEMORY = 5  # days, of the shorter of the two trends
_COMPARED_DAYS = 8  # whose latest values the first layer sees
_COMPARED_LEVELS = 10  # whose levels it sees as ratios too
_ANOMALIES = 3 * NOW
_FEATURES = {
    "recent": RECENT - 1,
    "past days": _COMPARED_DAYS * LATEST,
    "anomalies": _ANOMALIES,
    "levels": MONTH + _COMPARED_LEVELS,
    "gaps": LATEST + FORTNIGHT + MONTH // WEEK,
    "heights": 4,
    "scarcity and trends": 3,
    "clock": CLOCK_FEATURES + PACE_FEATURES,
    "sizes": 4,
}


class Cell(NamedTuple):
    """What the decoder is told of a cell. After the cells' axis, each has an axis of one for the steps."""

    code: Tensor  # (hidden)
    factors: Tensor  # (MONTH): they bring each past day to the level that is expected
    preference: Tensor  # (MONTH): the logit of each day, before the step is known
    strictness: Tensor  # (CRITERIA): the logarithm of how much each criterion counts
    unlikeness: Tensor  # (FORTNIGHT): how far the hours before each day differ from the last hours
    now: Tensor  # (NOW): day 0
    analogues: Tensor  # (FORTNIGHT, NOW), with no axis for the steps: what `now` was before each day, rescaled
    noise: Tensor  # (1): of the rescaled days
    trends: Tensor  # (2): the rise of the level in a day, over the whole window and lately
    week_level: Tensor  # (1)
    last_change: Tensor  # (1): from the step before the last to the last
    zero: Tensor  # (1)


class _Survey(NamedTuple):
    """What is worked out before any layer. Each is (cells, ...)."""

    usual: Tensor  # (NOW): the mean of the seven days before day 0
    anomalies: Tensor  # day 0 less the usual, less yesterday and less last week, squashed
    scarcity: Tensor  # from 0, to 1 where nothing was measured
    noise: Tensor  # how far the same hour differs from day to day
    level_noise: Tensor  # how far whole days do
    log_levels: Tensor  # (MONTH)
    week_level: Tensor
    trends: Tensor


def _week_about(day: int) -> slice:
    first = min(max(day - WEEK // 2, 0), MONTH - WEEK)
    return slice(first, first + WEEK)


class Encoder(nn.Module):
    def __init__(self, hidden: int, with_neighbours: bool) -> None:
        super().__init__()
        wide = hidden * 4 // 3
        self.first = nn.Linear(sum(_FEATURES.values()), wide)
        self.second = nn.Linear(wide, hidden)
        self.judge = nn.Linear(hidden, MONTH + MONTH + 2 + CRITERIA + NOW)
        self.code = nn.Linear(hidden, hidden)
        self.read_neighbours = nn.Linear(_ANOMALIES, wide, bias=False) if with_neighbours else None
        self.correct_now = nn.Linear(2 * _ANOMALIES, NOW, bias=False) if with_neighbours else None

        age = torch.arange(MONTH).float()
        self.age = nn.Buffer(age, persistent=False)
        memories = torch.stack([torch.ones(MONTH), torch.exp(-age / _TREND_MEMORY)])
        self.trend_weights = nn.Buffer(memories, persistent=False)
        self.week_means = nn.Buffer(mean_matrix(MONTH, [_week_about(day) for day in range(MONTH)]), persistent=False)

        for layer in (self.judge, *self.neighbour_layers()):
            nn.init.zeros_(layer.weight)
        with torch.no_grad():  # it begins by trusting recent days more, and by rescaling them a little
            self.judge.bias.copy_(torch.cat([-age / 5, -age / 12, -torch.ones(2 + CRITERIA + NOW)]))

    def neighbour_layers(self) -> list[nn.Linear]:
        return [layer for layer in (self.read_neighbours, self.correct_now) if layer]

    def _trends(self, past: Past) -> Tensor:
        """(cells, 2): the slopes of two weighted lines through the levels of the days that were measured."""
        weights = (1.001 - past.day_gaps).unsqueeze(1) * self.trend_weights
        weights = weights / weights.sum(2, keepdim=True)
        centred_age = self.age - (weights * self.age).sum(2, keepdim=True)
        weighted_age = weights * centred_age
        covariance = (weighted_age * past.levels.unsqueeze(1)).sum(2)
        variance = (weighted_age * centred_age).sum(2)
        return -covariance / (variance + 1)  # the 1 flattens a line through few days

    def _survey(self, past: Past, zero: Tensor) -> _Survey:
        now = past.days[:, 0]
        usual = past.days[:, 1 : WEEK + 1].mean(1)
        measured_days = (1 - past.day_gaps).sum(1, keepdim=True)
        scarcity = (1 - measured_days / _DAYS_FOR_A_NOISE).relu()
        # The square of the mean root, which one odd day moves less than it moves a mean.
        daily_change = (past.days[:, :-1] - past.days[:, 1:]).abs().sqrt().mean(1).square()
        noise = daily_change[:, _SHORT].mean(1, keepdim=True) + LEAST_NOISE + _SCARCE_NOISE * scarcity
        anomalies = torch.cat([now - usual, now - past.days[:, 1], now - past.days[:, WEEK]], 1)
        return _Survey(
            usual=usual,
            anomalies=(anomalies * (0.3 / noise)).tanh(),
            scarcity=scarcity,
            noise=noise,
            level_noise=daily_change[:, _WHOLE_DAY] + 0.2 * noise,
            log_levels=((past.levels - zero).relu() + _LEAST_LEVEL).log(),
            week_level=past.levels[:, :WEEK].mean(1, keepdim=True),
            trends=self._trends(past),
        )

    def _features(self, past: Past, survey: _Survey, clock: Tensor, zero: Tensor, pace: Tensor) -> Tensor:
        """In the order of _FEATURES."""
        gain = 0.3 / survey.noise
        past_days = past.days[:, 1 : _COMPARED_DAYS + 1, :LATEST] - survey.usual[:, None, :LATEST]
        level_ratios = survey.log_levels[:, 1 : _COMPARED_LEVELS + 1] - survey.log_levels[:, :1]
        heights = torch.cat([past.days[:, 0, _SHORT], survey.usual[:, :1]], 1)
        jitter = (past.recent[:, :-1] - past.recent[:, 1:]).abs().mean(1, keepdim=True)
        features = [
            ((past.recent[:, 1:] - past.recent[:, :1]) * gain).tanh(),
            (past_days.flatten(1) * gain).tanh(),
            survey.anomalies,
            ((past.levels - survey.week_level) * (0.25 / survey.level_noise)).tanh(),
            (1.5 * level_ratios).tanh(),
            past.latest_gaps,
            past.day_gaps[:, :FORTNIGHT],
            past.day_gaps.reshape(-1, MONTH // WEEK, WEEK).mean(2),
            (0.4 * heights).tanh(),
            survey.scarcity,
            (3 * survey.trends[:, :1] / survey.level_noise).tanh(),
            (2 * survey.trends[:, 1:] / survey.level_noise).tanh(),
            clock,
            pace,
            0.4 * torch.cat([survey.noise, survey.level_noise], 1).log() + 0.5,
            zero / 4,
            (0.5 * jitter / survey.noise).tanh(),
        ]
        return torch.cat(features, 1)

    def _factors(self, log_levels: Tensor, level_logits: Tensor, rescaling: Tensor) -> Tensor:
        """(cells, MONTH): each day is moved towards the expected level, by its own level and by its week's.

        The week's leaves weekends as they are. `rescaling` says how far each is followed, from 0 to 1.
        """
        expected = (level_logits.softmax(1) * log_levels).sum(1, keepdim=True)
        shortfall = expected - log_levels
        by_day = rescaling[:, :1]
        by_week = (1 - by_day) * rescaling[:, 1:]
        log_factors = by_day * shortfall + by_week * (shortfall @ self.week_means)
        return log_factors.clamp(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR).exp()

    def forward(
        self, past: Past, clock: Tensor, zero: Tensor, pace: Tensor, neighbours: Tensor | None, weights: Tensor | None
    ) -> Cell:
        survey = self._survey(past, zero)
        now = past.days[:, 0]
        hidden = self.first(self._features(past, survey, clock, zero, pace))
        if self.read_neighbours and self.correct_now and neighbours is not None and weights is not None:
            # What the neighbours see of today is less noisy than one cell's view.
            their_anomalies = neighbour_mean(survey.anomalies, neighbours[:, 0], weights[:, 0])
            hidden = hidden + self.read_neighbours(their_anomalies)
            now = now + self.correct_now(torch.cat([their_anomalies, survey.anomalies], 1)) * (4 * survey.noise)
        hidden = self.second(hidden.relu()).relu()
        level_logits, preference, rescaling, strictness, log_emphasis = self.judge(hidden).split(
            [MONTH, MONTH, 2, CRITERIA, NOW], 1
        )
        factors = self._factors(survey.log_levels, level_logits, rescaling.sigmoid())

        # The hours before a day's slots are those of the next older day. The oldest borrows from its own weekday.
        before = torch.cat([past.days[:, 1:], past.days[:, WEEK : WEEK + 1]], 1)
        floor = zero.unsqueeze(2)
        analogues = floor + (before - floor) * factors[:, :FORTNIGHT, None]
        daily_change = (analogues[:, :-2, _SHORT] - analogues[:, 1:-1, _SHORT]).abs().flatten(1).mean(1, keepdim=True)
        noise = daily_change + LEAST_NOISE + _SCARCE_NOISE * survey.scarcity
        distance = ((analogues - now.unsqueeze(1)).abs() * log_emphasis.exp().unsqueeze(1)).sum(2)
        return Cell(
            code=self.code(hidden).unsqueeze(1),
            factors=factors.unsqueeze(1),
            preference=preference.unsqueeze(1),
            strictness=strictness.unsqueeze(1),
            unlikeness=(distance / noise + 1).log().unsqueeze(1),
            now=now.unsqueeze(1),
            analogues=analogues,
            noise=noise.unsqueeze(1),
            trends=survey.trends.unsqueeze(1),
            week_level=survey.week_level.unsqueeze(1),
            last_change=(past.recent[:, :1] - past.recent[:, 1:2]).unsqueeze(1),
            zero=zero.unsqueeze(1),
        )
