"""SlotCast, the default model: one code for a cell, then a small decoder for each step ahead.

The decoder blends plain forecasts, corrects the blend by how today differs from the usual, and puts a ladder of
quantiles about it. Both halves see differences in units of the cell's own noise, so one set of weights serves a cell
that runs like clockwork and one that is all bursts, at any step.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from celltide.errors import CelltideError, log
from celltide.runtime.manifest import GraphNeeds, Span, Stepwise, Task
from celltide.runtime.window import CLOCK_FEATURES, LEAD_FEATURES, PACE_FEATURES
from celltide_training.models.layers.graph import neighbour_mean
from celltide_training.network import Batch, Cost, Network, Stage, weighted_mean
from celltide_training.settings import number

STARTER_WEIGHTS = Path(__file__).with_name("slotcast.safetensors")
WIDTHS = (96, 64, 32, 16, 8)  # the starter's, then what smaller budgets get

LEVELS = (0.025, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.975)
MARGIN = 1.03  # on its bands: new days surprise a model a little more often than those that it learned from
MEDIAN = LEVELS.index(0.5)
_SHARES = (0.5, 1, 0.5, 0.5, 6, 0.5, 0.5, 1, 0.5)  # of each level in the loss

RECENT, DAYS, SLOTS = 16, 14, 28
# The time of the origin, on each day: its last two steps, then its last half hour, hour, four hours and day.
_NOW = ((0, 1, 0), (-1, 1, 0), (0, 2, 30), (0, 4, 60), (0, 8, 240), (0, 1, 1440))
NOW = len(_NOW)
_NEAR, _WIDE = (1, 30, 3, 75), (3, 120, 7, 255)  # means about a step
SPANS = (
    *(Span(0, 0, -back) for back in range(RECENT)),
    *(Span(0, day, shift, 0, steps, minutes) for day in range(DAYS) for shift, steps, minutes in _NOW),
)
_GROUPS = (
    [Span(1, day) for day in range(SLOTS)],
    [Span(2, week) for week in range(4)],
    [Span(1, day, *_NEAR) for day in range(DAYS)],
    [Span(1, day, *_WIDE) for day in range(7)],
    [*(Span(2, week, *_NEAR) for week in range(4)), *(Span(2, week, *_WIDE) for week in range(4))],
    [Span(1, 0, -1), Span(1, 0, 1), Span(1, 1, -1)],
)
STEP_SPANS = tuple(span for group in _GROUPS for span in group)
_WEEKLY, _NEAR_AT, _WIDE_AT, _WEEKLY_NEAR, _ = np.cumsum([len(group) for group in _GROUPS[:-1]]).tolist()
_DERIVED, _STEP_ANCHORS, _CELL_ANCHORS, _CELL_GATES, _STEP_GATES = 32, 48, 8, 16, 8


def _means() -> Tensor:
    """(slots, 11): over the last 7, 3, 14 and 28 days, the weeks, and the smoothed versions of those."""
    runs = [(0, 7), (0, 3), (0, 14), (0, SLOTS), (_WEEKLY, 4), (_NEAR_AT, 3), (_NEAR_AT, 7), (_NEAR_AT, DAYS)]
    runs += [(_WIDE_AT, 7), (_WEEKLY_NEAR, 4), (_WEEKLY_NEAR + 4, 4)]
    matrix = torch.zeros(len(STEP_SPANS), len(runs))
    for column, (first, count) in enumerate(runs):
        matrix[first : first + count, column] = 1 / count
    return matrix


def _ladder() -> Tensor:
    """(rungs, levels): how each distance between two levels adds up to a level's distance from the median."""
    rung, level = torch.arange(len(LEVELS) - 1)[:, None], torch.arange(len(LEVELS))
    return ((rung >= MEDIAN) & (rung < level)).float() - ((rung < MEDIAN) & (rung >= level)).float()


def _sorted(values: Tensor, count: int) -> Tensor:
    return values[..., :count].topk(count, -1).values


class SlotCast(Network):
    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(WIDTHS[0], 4, 512)
        neighbours: int = number(0, 0, 64)  # that it listens to; --graph makes it 8
        starter: bool = True  # at the starter's width, begin with its weights
        max_kb: float = number(1000.0, 1, 1e6)  # of the bundle
        max_us: float = number(1e6, 0.01, 1e6)  # for one cell on this machine's native engine

    steps, learning_rate = 2000, 6e-4
    any_horizon = Stepwise(LEVELS, SPANS, STEP_SPANS)

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        wide, hidden, narrow = settings.hidden * 4 // 3, settings.hidden, settings.hidden * 2 // 3
        self.lags = np.zeros(0, np.int64)
        self.pretrained = settings.starter and hidden == WIDTHS[0]
        self.graph = GraphNeeds(0, settings.neighbours, fixed_cells=False) if settings.neighbours else None
        self.summarise = nn.Linear(len(SPANS) + 3 * NOW + 4 + CLOCK_FEATURES + PACE_FEATURES, wide)
        self.listen = nn.Linear(3 * NOW, wide, bias=False) if self.graph else None
        self.borrow = nn.Linear(6 * NOW, 3 * NOW, bias=False) if self.graph else None
        self.code = nn.Linear(wide, hidden)
        self.read = nn.Linear(len(STEP_SPANS) + _DERIVED + LEAD_FEATURES + 8, hidden, bias=False)
        self.think = nn.Linear(hidden, narrow)
        self.head = nn.Linear(narrow, _STEP_ANCHORS + _CELL_ANCHORS + _CELL_GATES + _STEP_GATES + len(LEVELS) - 1)
        self.means, self.ladder = nn.Buffer(_means(), persistent=False), nn.Buffer(_ladder())
        self.widening = nn.Buffer(torch.ones(len(LEVELS)))
        self.shares, self.levels = (nn.Buffer(torch.tensor(own), persistent=False) for own in (_SHARES, LEVELS))
        for layer in filter(None, (self.head, self.listen, self.borrow)):
            nn.init.zeros_(layer.weight)
        nn.init.zeros_(self.head.bias)

    def encode(
        self, series: Tensor, clock: Tensor, zero: Tensor, pace: Tensor, tables: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, ...]:
        """For each cell: its code, its noise, its plain forecasts, and how today differs, as amounts and as shares."""
        days = series[:, RECENT:].reshape(-1, DAYS, NOW)
        now, usual = days[:, 0], days[:, 1:8].mean(1)
        change = (days[:, :-1] - days[:, 1:]).abs().mean(1)
        jitter = (series[:, : RECENT - 1] - series[:, 1:RECENT]).abs().mean(1, keepdim=True)
        noise = change[:, :4].mean(1, keepdim=True) + 0.01
        gain, apart = 0.4 / noise, torch.cat([now - usual, now - days[:, 1], now - days[:, 7]], 1)
        told = (apart * gain).tanh()
        differences = torch.cat(
            [series[:, 1:RECENT] - series[:, :1], (days - usual.unsqueeze(1)).flatten(1)[:, NOW:]], 1
        )
        sizes = torch.cat([noise, jitter, change[:, -1:]], 1).sqrt()
        levels = (0.4 * torch.cat([now, usual[:, :1]], 1)).tanh()
        hidden = self.summarise(torch.cat([(differences * gain).tanh(), told, levels, sizes, zero / 4, clock, pace], 1))
        if self.listen and self.borrow and tables:  # what the neighbours see today is less noisy than one cell's view
            heard = neighbour_mean(told, *tables)
            hidden, apart = hidden + self.listen(heard), apart + self.borrow(torch.cat([heard, told], 1)) * (4 * noise)
        anchors = torch.cat([now, series[:, 2:3], zero.clamp(min=-3)], 1)
        shares = (apart[:, :NOW] / ((usual - zero).relu() + 0.1)).clamp(-1, 2)
        amounts = torch.cat([apart[:, : 2 * NOW], apart[:, 2 * NOW + 2 :]], 1)
        return self.code(hidden.relu()), noise, anchors, amounts, shares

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
    ) -> Tensor:  # (cells, steps, LEVELS)
        tables = None if neighbours is None or weights is None else (neighbours[:, 0], weights[:, 0])
        cell = (*self.encode(series, clock, zero, pace, tables), zero, clock)
        code, noise, cell_anchors, amounts, shares, zero, clock = (part.unsqueeze(1) for part in cell)

        means, week, month = slots @ self.means, _sorted(slots, 7), _sorted(slots, SLOTS)
        derived = torch.cat([means, week, month[..., 1:4], month[..., 9:19], month[..., 25:26]], 2)
        usual = means[..., :1]
        apart = torch.cat([slots, derived], 2) - usual
        unit = apart[..., :DAYS].abs().mean(2, keepdim=True) + 0.3 * noise
        level = (usual - zero).clamp(0, 6)
        waves = [lead[..., 3:5] * clock[..., wave : wave + 1] for wave in range(2)]  # give the step's time of day
        sizes = torch.cat([0.4 * usual, 0.5 * level, unit, (cell_anchors[..., :1] - usual) * 0.3 / unit], 2).tanh()
        hidden = (self.read(torch.cat([(apart * (0.4 / unit)).tanh(), lead, *waves, sizes], 2)) + code).relu()
        blend, gates, steps, rungs = self.head(self.think(hidden).relu()).split(
            [_STEP_ANCHORS + _CELL_ANCHORS, _CELL_GATES, _STEP_GATES, len(LEVELS) - 1], 2
        )

        blend, anchors = blend.softmax(2), torch.cat([derived, slots[..., :8], slots[..., _WEEKLY : _WEEKLY + 8]], 2)
        terms = [
            (blend[..., :_STEP_ANCHORS], anchors),
            (blend[..., _STEP_ANCHORS:], cell_anchors),
            (gates, 0.3 * amounts),
            (steps, 0.3 * torch.cat([shares * level, unit, slots[..., :1] - slots[..., 1:2]], 2)),
        ]
        # TensorRT cannot build these sums when they are added one by one.
        median = torch.cat([(share * value).sum(2, keepdim=True) for share, value in terms], 2).sum(2, keepdim=True)
        median = usual + (median - usual) * (300 * unit - 0.9).clamp(0, 1)  # what repeats exactly goes on so
        ladder = self.ladder if self.training else self.ladder * self.widening
        return median + ((rungs.clamp(max=8) - 1).exp() @ ladder) * unit

    def loss(self, batch: Batch) -> Tensor:
        """Pinball loss. A quantile below a target that lies on the floor is no miss, as it will be raised."""
        miss = batch.target.unsqueeze(2) - self.run(batch)
        on_floor = (batch.floor == 0) & (batch.target <= batch.zero + 1e-5)
        miss = torch.where(on_floor.unsqueeze(2), miss.clamp(max=0), miss)
        return (
            weighted_mean(torch.maximum(self.levels * miss, (self.levels - 1) * miss) @ self.shares, batch.weight) / 4
        )

    def stages(self) -> list[Stage]:
        (own,) = super().stages()
        tuning = replace(own, name="fine-tuning")
        if self.pretrained and self.listen and self.borrow:  # the rest would learn by heart before these had learned
            layers = nn.ModuleList([self.listen, self.borrow])
            return [Stage("neighbours", layers, self.loss, 800, 3e-3, earned_at=0.04), tuning]
        if self.pretrained or self.graph:  # the simulator's cells come with no graph
            return [tuning if self.pretrained else replace(own, learning_rate=4e-3)]
        return [Stage("pre-training", self, self.loss, 5000, 4e-3, True), tuning]

    def choose(self, stages_begun: int, validation: list[Batch]) -> None:
        """Widens or narrows the bands towards what they hold on validation data, as far as that data can tell."""
        self.widening.fill_(1)
        quantiles, target, weight, zero = (
            torch.cat(part)
            for part in zip(*((self.run(b), b.target, b.weight, b.zero) for b in validation), strict=True)
        )
        counted = (weight > 1e-6) & (target > zero + 1e-5)
        if not counted.any():
            return
        miss, reach = (target - quantiles[..., MEDIAN])[counted], (quantiles - quantiles[..., MEDIAN, None])[counted]
        # Cells share their calm and their rough days, so many cells do not make up for few days.
        trust, factors = len(miss) / (len(miss) + 2000) * self.validation_seasons / (self.validation_seasons + 5), []
        for outer in (0, 1):  # the 95% band, then the 80% band
            needed = torch.maximum(miss / reach[:, outer], miss / reach[:, -1 - outer]).nan_to_num(0, 1e3)
            factor = float(needed.quantile(1 - 2 * LEVELS[outer]).clamp(0.7, 1.5))
            factors.append(MARGIN * factor ** (trust if factor > 1 else 0.3 * trust))  # a few calm days prove little
        self.widening.fill_(factors[1])
        self.widening[[0, -1]] = max(factors[0], 0.85 * factors[1])

    def within_budget(self, cost: Cost | None) -> Network:
        limits, usual = self.settings, self.Settings()
        if cost is None or (limits.max_kb, limits.max_us) == (usual.max_kb, usual.max_us):
            return self
        for hidden in (limits.hidden, *(width for width in WIDTHS if width < limits.hidden)):
            size, time = cost(network := SlotCast(self.task, replace(limits, hidden=hidden)))
            if size <= limits.max_kb and time <= limits.max_us:
                log.info("auto: a width of %d fits the budget, at about %.0f kB and %.1f µs.", hidden, size, time)
                return network
        least = f"{math.ceil(size)} kB and {time:.1f} µs"
        raise CelltideError(f"no model fits the budget: the least needs {least}. Raise --max-kb or --max-us.")

    def starting_weights(self) -> dict[str, Tensor]:
        stored = safetensors.torch.load_file(STARTER_WEIGHTS) if self.pretrained else {}
        return {name: stored[name] for name, _ in self.named_parameters() if name in stored}

    def prepare(self) -> None:
        self.load_state_dict(self.state_dict() | self.starting_weights())
