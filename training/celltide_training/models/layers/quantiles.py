"""What the default model's versions share: quantiles for any step ahead, their loss, and how they are fine-tuned."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from celltide.errors import CelltideError, log
from celltide.runtime.manifest import GraphNeeds, Task
from celltide_training.network import Batch, Cost, Network, Stage, weighted_mean
from celltide_training.settings import number

WIDTHS = (96, 64, 32, 16, 8)  # the starter's, then what smaller budgets get
MARGIN = 1.03  # on the bands: new days surprise a model a little more often than those that it learned from

_ON_THE_FLOOR = 1e-5  # deviations above zero, within which a true value counts as zero
_LOSS_DIVISOR = 4  # it brings the loss to about the size of nMAE

# How the bands are fitted to the validation days. Cells share their calm and their rough days, so many cells do not
# make up for few days: the fit counts half at this many values, and half again at this many seasons.
_HALF_TRUSTED_VALUES = 2000
_HALF_TRUSTED_SEASONS = 5
_NARROWING_TRUST = 0.3  # a few calm days prove less than a few rough ones
_WIDENING_RANGE = (0.7, 1.5)
_LEAST_OUTER_WIDENING = 0.85  # as a share of the 80% band's, so that the levels stay in order


def ladder(levels: Sequence[float]) -> Tensor:
    """(rungs, levels): adds up the distances between neighbouring levels to each level's distance from the median."""
    median = levels.index(0.5)
    rung = torch.arange(len(levels) - 1)[:, None]
    level = torch.arange(len(levels))
    on_the_way_up = (rung >= median) & (rung < level)
    on_the_way_down = (rung < median) & (rung >= level)
    return on_the_way_up.float() - on_the_way_down.float()


class QuantileNetwork(Network):
    """Gives (cells, steps, levels). It begins with the starter's weights where it has the starter's width."""

    @dataclass(frozen=True)
    class Settings:
        hidden: int = number(WIDTHS[0], 4, 512)
        neighbours: int = number(0, 0, 64)  # that it reads; --graph makes it 8
        starter: bool = True  # at the starter's width, begin with its weights
        max_kb: float = number(1000.0, 1, 1e6)  # of the bundle
        max_us: float = number(1e6, 0.01, 1e6)  # for one cell on this machine's native engine

    steps = 2000
    learning_rate = 6e-4
    starter_weights: ClassVar[Path]
    loss_shares: ClassVar[dict[float, float]]  # each quantile level, and how much it counts in the loss

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.lags = np.zeros(0, np.int64)  # it reads spans
        self.pretrained = settings.starter and settings.hidden == WIDTHS[0]
        self.graph = GraphNeeds(0, settings.neighbours, fixed_cells=False) if settings.neighbours else None
        levels = list(self.loss_shares)
        self.ladder = nn.Buffer(ladder(levels))
        self.widening = nn.Buffer(torch.ones(len(levels)))  # of each level's distance from the median
        self.levels = nn.Buffer(torch.tensor(levels), persistent=False)
        self.shares = nn.Buffer(torch.tensor(list(self.loss_shares.values())), persistent=False)

    def neighbour_layers(self) -> list[nn.Module]:
        """The layers that read other cells. They begin at zero, and the starter has none."""
        raise NotImplementedError

    def quantiles(self, median: Tensor, rungs: Tensor, unit: Tensor) -> Tensor:
        """(cells, steps, levels), from the distances between neighbouring levels, which are given in `unit`."""
        steps_from_median = self.ladder if self.training else self.ladder * self.widening
        return median + (rungs @ steps_from_median) * unit

    def loss(self, batch: Batch) -> Tensor:
        """Pinball loss. A quantile below a target that lies on the floor is no miss, as it will be raised."""
        miss = batch.target.unsqueeze(2) - self.run(batch)
        on_floor = (batch.floor == 0) & (batch.target <= batch.zero + _ON_THE_FLOOR)
        miss = torch.where(on_floor.unsqueeze(2), miss.clamp(max=0), miss)
        pinball = torch.maximum(self.levels * miss, (self.levels - 1) * miss)
        return weighted_mean(pinball @ self.shares, batch.weight) / _LOSS_DIVISOR

    def stages(self) -> list[Stage]:
        (training,) = super().stages()
        fine_tuning = replace(training, name="fine-tuning")
        if self.pretrained and self.graph:
            # These layers go first and alone, or the rest would learn the data by heart before they had learned.
            layers = nn.ModuleList(self.neighbour_layers())
            return [Stage("neighbours", layers, self.loss, 800, 3e-3, earned_at=0.04), fine_tuning]
        if self.pretrained:
            return [fine_tuning]
        if self.graph:  # the simulator's cells come with no graph
            return [replace(training, learning_rate=4e-3)]
        return [Stage("pre-training", self, self.loss, 5000, 4e-3, simulated=True), fine_tuning]

    def choose(self, stages_begun: int, validation: list[Batch]) -> None:
        """Widens or narrows the bands towards what they hold on validation data, as far as that data can tell."""
        self.widening.fill_(1)
        quantiles = torch.cat([self.run(batch) for batch in validation])
        target = torch.cat([batch.target for batch in validation])
        weight = torch.cat([batch.weight for batch in validation])
        zero = torch.cat([batch.zero for batch in validation])
        counted = (weight > 1e-6) & (target > zero + _ON_THE_FLOOR)
        if not counted.any():
            return
        median = quantiles[..., list(self.loss_shares).index(0.5)]
        miss = (target - median)[counted]
        reach = (quantiles - median.unsqueeze(2))[counted]
        inner = self._widening_for(0.1, miss, reach)
        outer = self._widening_for(0.025, miss, reach)
        self.widening.fill_(inner)
        self.widening[(self.levels - 0.5).abs() > 0.45] = max(outer, _LEAST_OUTER_WIDENING * inner)

    def _widening_for(self, low_level: float, miss: Tensor, reach: Tensor) -> float:
        """The factor for the band from `low_level` to its mirror image. `reach` is each quantile less the median."""
        low = list(self.loss_shares).index(low_level)
        needed = torch.maximum(miss / reach[:, low], miss / reach[:, -1 - low]).nan_to_num(0, 1e3)
        factor = float(needed.quantile(1 - 2 * low_level).clamp(*_WIDENING_RANGE))
        trust = len(miss) / (len(miss) + _HALF_TRUSTED_VALUES)
        trust *= self.validation_seasons / (self.validation_seasons + _HALF_TRUSTED_SEASONS)
        if factor <= 1:
            trust *= _NARROWING_TRUST
        return MARGIN * factor**trust

    def within_budget(self, cost: Cost | None) -> Network:
        limits = self.settings
        defaults = self.Settings()
        if cost is None or (limits.max_kb, limits.max_us) == (defaults.max_kb, defaults.max_us):
            return self
        narrower = [width for width in WIDTHS if width < limits.hidden]
        for hidden in (limits.hidden, *narrower):
            network = type(self)(self.task, replace(limits, hidden=hidden))
            size, time = cost(network)
            if size <= limits.max_kb and time <= limits.max_us:
                log.info("auto: a width of %d fits the budget, at about %.0f kB and %.1f µs.", hidden, size, time)
                return network
        least = f"{math.ceil(size)} kB and {time:.1f} µs"
        raise CelltideError(f"no model fits the budget: the least needs {least}. Raise --max-kb or --max-us.")

    def starting_weights(self) -> dict[str, Tensor]:
        if not self.pretrained:
            return {}
        stored = self.with_current_keys(safetensors.torch.load_file(self.starter_weights))
        return {name: stored[name].float() for name, _ in self.named_parameters() if name in stored}

    def prepare(self) -> None:
        self.load_state_dict(self.state_dict() | self.starting_weights())
