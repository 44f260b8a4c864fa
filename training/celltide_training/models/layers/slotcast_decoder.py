"""The default model's decoder. It runs for each step ahead, on the past values at that step's time of day.

Every tensor is (cells, steps, ...). The small factors bring inputs to about unit size, as in the encoder.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from celltide.runtime.window import LEAD_FEATURES
from celltide_training.models.layers.slotcast_encoder import CRITERIA, Cell
from celltide_training.models.layers.slotcast_inputs import (
    FORTNIGHT,
    LEAD_DISTANCES,
    LEAD_FLAGS,
    LEAD_IS_DAILY,
    LEAD_WAVE,
    LEAD_WEEKS,
    MONTH,
    NOW,
    STEP_SPANS,
    WEEK,
    Slots,
    descending,
    mean_matrix,
    waves,
)

_EXACT_MEANS = [slice(0, days) for days in (3, WEEK, FORTNIGHT, MONTH)]
_WEEKDAY_MEANS = [slice(weekday, MONTH, WEEK) for weekday in range(WEEK)]
_NEAR_MEANS = [slice(0, days) for days in (3, WEEK, FORTNIGHT)]
_WIDE_MEANS = [slice(FORTNIGHT, FORTNIGHT + days) for days in (WEEK, FORTNIGHT)]
_WEEK_RANKS = slice(1, 6)  # of a week's slots from the largest down: all but the extremes
_WEEK_MEDIAN = slice(3, 4)
_MONTH_RANKS = (2, 9, 11, 13, 15, 17, 25)  # a high one, five about the median, and a low one

_ESTIMATES = 30  # plain forecasts that are worked out from the slots
_CELL_ANCHORS = 5  # and those that are the same for every step
_ANCHORS = _ESTIMATES + WEEK + _CELL_ANCHORS
_CORRECTIONS = 2 * NOW + 7
_FEATURES = {
    "slots": FORTNIGHT + WEEK + 3 + 2,
    "estimates": _ESTIMATES,
    "anomalies": 2 * NOW,
    "lead": LEAD_FEATURES + 4,
    "sizes": 7,
    "gaps and focus": 5,
}
_MOST_LOG_STRICTNESS = 3
_MOST_LOG_RUNG = 8  # so that half precision holds it


class Distribution(NamedTuple):
    median: Tensor
    rungs: Tensor  # the distances between neighbouring quantiles, in `unit`
    unit: Tensor


class _Summary(NamedTuple):
    """Of the rescaled slots."""

    means: Tensor  # over the last 3, 7, 14 and 28 days
    weekday_means: Tensor  # (WEEK): of days 0, 7, 14 and 21, then of days 1, 8, 15 and 22, and so on
    week: Tensor  # the last seven, from the largest down
    same_weekday: Tensor  # (WEEK): 1 for the one of the last seven days that has the step's weekday
    same_weekday_mean: Tensor


class _Analogy(NamedTuple):
    """What the past days say, each counted by its weight."""

    weights: Tensor  # (MONTH)
    fortnight_weights: Tensor  # each day's, with that of the day two weeks before it
    usual: Tensor  # the slots' weighted mean
    deviation: Tensor  # and their weighted distance from it
    anomalies: Tensor  # (NOW): by how much the last hours lay above those before such days
    anomaly_shares: Tensor


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(2, keepdim=True)


class Decoder(nn.Module):
    def __init__(self, hidden: int, rungs: int) -> None:
        super().__init__()
        narrow = hidden * 2 // 3
        self.strictness_by_lead = nn.Linear(LEAD_FEATURES, CRITERIA, bias=False)
        self.first = nn.Linear(sum(_FEATURES.values()), hidden, bias=False)
        self.second = nn.Linear(hidden, narrow)
        self.head = nn.Linear(narrow, _ANCHORS + _CORRECTIONS + rungs)
        self.rungs = rungs
        self.exact_means = nn.Buffer(mean_matrix(MONTH, _EXACT_MEANS + _WEEKDAY_MEANS), persistent=False)
        self.smooth_means = nn.Buffer(mean_matrix(2 * FORTNIGHT, _NEAR_MEANS + _WIDE_MEANS), persistent=False)
        self.days_short_of_a_week = nn.Buffer(torch.arange(WEEK - 1, -1, -1).float(), persistent=False)
        for parameter in (self.strictness_by_lead.weight, self.head.weight, self.head.bias):
            nn.init.zeros_(parameter)
        with torch.no_grad():
            self.head.bias[0] = 2.5  # it begins with a blend that favours the weighted mean

    def _summary(self, exact: Tensor, lead: Tensor) -> _Summary:
        means, weekday_means = (exact @ self.exact_means).split([len(_EXACT_MEANS), WEEK], 2)
        whole_days_ahead = WEEK * lead[..., LEAD_WEEKS]
        same_weekday = (1 - (whole_days_ahead - self.days_short_of_a_week).abs()).relu()
        is_daily = lead[..., LEAD_IS_DAILY]  # then every slot has the step's weekday
        same_weekday = same_weekday * (1 - is_daily) + is_daily / WEEK
        week = descending(exact[..., :WEEK])
        return _Summary(means, weekday_means, week, same_weekday, _dot(same_weekday, weekday_means))

    def _day_weights(self, cell: Cell, exact: Tensor, gaps: Tensor, summary: _Summary, lead: Tensor) -> Tensor:
        """(MONTH): attention over the past days, by five criteria whose strictness the network chooses."""
        strictness = (cell.strictness + self.strictness_by_lead(lead)).clamp(max=_MOST_LOG_STRICTNESS).exp()
        for_weekday, for_like_weekday, for_like_hours, against_gaps, against_outliers = strictness.split(1, 2)
        weekday_distance = (summary.weekday_means - summary.same_weekday_mean).abs()
        by_weekday = (3 * for_weekday) * summary.same_weekday - (for_like_weekday / cell.noise) * weekday_distance
        by_day = torch.cat([by_weekday, by_weekday], 2) - for_like_hours * cell.unlikeness
        # The older fortnight takes the newer one's marks, but for the gaps.
        marks = torch.cat([by_day - (3 * against_gaps) * gaps, by_day], 2)
        outlying = (exact - summary.week[..., _WEEK_MEDIAN]).abs()
        return (cell.preference + marks - (0.3 * against_outliers / cell.noise) * outlying).softmax(2)

    def _analogy(self, cell: Cell, exact: Tensor, weights: Tensor) -> _Analogy:
        fortnight_weights = weights[..., :FORTNIGHT] + weights[..., FORTNIGHT:]
        usual = _dot(weights, exact)
        usual_now = fortnight_weights @ cell.analogues
        anomalies = cell.now - usual_now
        shares = (anomalies / ((usual_now - cell.zero).relu() + 0.15)).clamp(-1, 2)
        return _Analogy(weights, fortnight_weights, usual, _dot(weights, (exact - usual).abs()), anomalies, shares)

    def _estimates(self, slots: Slots, raw: Slots, summary: _Summary, analogy: _Analogy) -> Tensor:
        """(_ESTIMATES): plain forecasts. `raw` are the slots before rescaling."""
        month = descending(slots.exact)
        estimates = [
            analogy.usual,
            _dot(analogy.fortnight_weights, slots.near),
            _dot(analogy.fortnight_weights, slots.wide),
            _dot(analogy.weights, raw.exact),
            summary.same_weekday_mean,
            _dot(summary.same_weekday, slots.exact[..., :WEEK]),
            _dot(summary.same_weekday, slots.near[..., :WEEK]),
            _dot(summary.same_weekday, raw.exact[..., :WEEK]),
            raw.exact[..., :1],
            summary.means,
            torch.cat([slots.near, slots.wide], 2) @ self.smooth_means,
            summary.week[..., _WEEK_RANKS],
            *(month[..., rank : rank + 1] for rank in _MONTH_RANKS),
        ]
        return torch.cat(estimates, 2)

    def forward(self, cell: Cell, inputs: Tensor, lead: Tensor, clock: Tensor) -> Distribution:
        values, gaps = inputs.split([len(STEP_SPANS), FORTNIGHT], 2)
        fortnight_factors = cell.factors[..., :FORTNIGHT]
        newest_factor = cell.factors[..., :1]
        factors = torch.cat([cell.factors, fortnight_factors, fortnight_factors, newest_factor, newest_factor], 2)
        slots = Slots.of(values * factors + cell.zero * (1 - factors))
        summary = self._summary(slots.exact, lead)
        analogy = self._analogy(cell, slots.exact, self._day_weights(cell, slots.exact, gaps, summary, lead))
        estimates = self._estimates(slots, Slots.of(values), summary, analogy)

        # The unit of the step's errors. It grows where fewer than two or three of the slots were measured.
        gap_share = gaps.mean(2, keepdim=True)
        unseen = (5.6 * gap_share - 4.6).relu()
        spread = (slots.exact[..., :FORTNIGHT] - summary.means[..., 2:3]).abs().mean(2, keepdim=True)
        unit = 0.8 * analogy.deviation + 0.15 * spread + 0.2 * (cell.noise + unseen)
        level = (analogy.usual - cell.zero).clamp(0, 8)
        days_ahead = WEEK * lead[..., LEAD_WEEKS] + 1

        gain = 0.35 / unit
        compared = [slots.exact[..., :FORTNIGHT], slots.near[..., :WEEK], slots.wide[..., :3], slots.beside, estimates]
        sizes = [cell.now[..., :1] - analogy.usual, 2 * analogy.deviation, spread, cell.noise]
        features = [
            ((torch.cat(compared, 2) - analogy.usual) * gain).tanh(),
            (analogy.anomalies * (0.4 / cell.noise)).tanh(),
            analogy.anomaly_shares,
            lead[..., LEAD_DISTANCES],
            lead[..., LEAD_WAVE],
            (days_ahead / WEEK).tanh(),
            lead[..., LEAD_FLAGS],
            waves(lead, clock),
            torch.cat([0.4 * analogy.usual, 0.5 * level, unit, *(size * gain for size in sizes)], 2).tanh(),
            gaps[..., :1],
            gap_share,
            unseen,
            _dot(analogy.fortnight_weights, gaps),
            3 * _dot(analogy.weights, analogy.weights),
        ]
        hidden = self.second((self.first(torch.cat(features, 2)) + cell.code).relu()).relu()
        blend, gates, log_rungs = self.head(hidden).split([_ANCHORS, _CORRECTIONS, self.rungs], 2)

        step_blend, cell_blend = blend.softmax(2).split([_ESTIMATES + WEEK, _CELL_ANCHORS], 2)
        step_anchors = torch.cat([estimates, slots.exact[..., :WEEK]], 2)
        cell_anchors = torch.cat([cell.now[..., :3], cell.now[..., -1:], cell.zero.clamp(min=-3)], 2)
        growth = cell.trends * (days_ahead + 2)  # the slots that count are a few days old already
        corrections = [
            analogy.anomalies,
            analogy.anomaly_shares * level,
            unit,
            slots.exact[..., :1] - slots.exact[..., 1:2],
            2 * growth,
            growth[..., :1] * level / (cell.week_level - cell.zero + 0.3),
            cell.last_change + 0 * unit,  # the sum gives it an axis for the steps
            0.3 * level,
        ]
        parts = [
            _dot(step_blend, step_anchors),
            _dot(cell_blend, cell_anchors),
            0.3 * _dot(gates, torch.cat(corrections, 2)),
        ]
        median = torch.cat(parts, 2).sum(2, keepdim=True)  # TensorRT cannot build these sums added one by one
        is_irregular = (300 * unit - 0.6).clamp(0, 1)  # 0 at the least unit: what repeats exactly goes on so
        median = analogy.usual + (median - analogy.usual) * is_irregular
        return Distribution(median, (log_rungs.clamp(max=_MOST_LOG_RUNG) - 0.7).exp(), unit)
