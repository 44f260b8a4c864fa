"""`auto` with the setting `members`, as checkpoints of format version 1 have it: an average of several models."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from celltide.errors import CelltideError
from celltide.runtime.manifest import Task
from celltide_training.models import build
from celltide_training.network import Batch, Cost, Network, Stage, weighted_mean
from celltide_training.settings import number

# Checkpoints name their members by these keys, so an entry never changes: add a new one.
CANDIDATES: dict[str, tuple[str, dict[str, object]]] = {
    "slotmix": ("slotmix", {}),
    "slotmix-clock": ("slotmix", {"clock": True, "dropout": 0.3}),
    "slotmix-pretrained": ("slotmix", {"pretraining": 8000}),
    "slotmix-plain": ("slotmix", {"attention": 0, "clock": True}),
    "tdanet": ("tdanet", {}),
    "mlp-small": ("mlp", {"hidden": 24, "dropout": 0.0}),
}
# A few days of validation cannot tell close models apart, and their average holds up better on new days.
# So every model within this of the best is averaged, as far as the budget goes.
TOLERANCE = 1.03


class Ensemble(Network):
    @dataclass(frozen=True)
    class Settings:
        members: str = "slotmix,slotmix-clock,slotmix-pretrained,mlp-small"
        max_kb: float = number(1000.0, 1, 1e6)  # of the bundle
        max_us: float = number(1e6, 0.01, 1e6)  # for one cell on this machine's native engine

    def __init__(self, task: Task, settings: Settings, cells: int = 0) -> None:
        super().__init__(task, settings)
        self.names = settings.members.split(",")
        if not set(self.names) <= CANDIDATES.keys():
            raise CelltideError(f"members must be among {','.join(CANDIDATES)}.")
        self.candidates = [build(CANDIDATES[name][0], task, CANDIDATES[name][1]) for name in self.names]
        self.members = nn.ModuleList(self.candidates)
        self.lags = np.unique(np.concatenate([member.lags for member in self.candidates]))
        self.places = [np.searchsorted(self.lags, member.lags).tolist() for member in self.candidates]
        self.costs = nn.Buffer(torch.zeros(len(self.names), 2))  # kB and µs of each member
        self.chosen = [0]

    def get_extra_state(self) -> Tensor:
        return torch.tensor([index in self.chosen for index in range(len(self.names))], dtype=torch.float32)

    def set_extra_state(self, state: Tensor) -> None:
        self.chosen = state.nonzero().flatten().tolist()

    def within_budget(self, cost: Cost | None) -> Network:
        if cost is None:
            return self
        timed = self.settings.max_us < self.Settings.max_us  # untimed, a seed gives the same checkpoint each time
        self.costs[:] = torch.tensor([cost(member) for member in self.candidates]) * torch.tensor([1.0, timed])
        if not self.affordable():
            size, time = self.costs.min(0).values.tolist()
            least = f"{math.ceil(size)} kB" + f" and {time:.1f} µs" * timed
            raise CelltideError(f"no model fits the budget: the least needs {least}. Raise --max-kb or --max-us.")
        self.chosen = self.affordable()[:1]
        return self

    def fits(self, members: tuple[int, ...]) -> bool:
        size, time = self.costs[list(members)].sum(0).tolist()
        return bool(size <= self.settings.max_kb and time <= self.settings.max_us)

    def affordable(self) -> list[int]:
        return [index for index in range(len(self.names)) if self.fits((index,))]

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        forecasts = [self.members[index](series[:, self.places[index]], clock, zero) for index in self.chosen]
        return sum(forecasts[1:], forecasts[0]) / len(forecasts)

    def own(self, index: int, batch: Batch) -> Batch:
        return replace(batch, series=batch.series[:, self.places[index]])

    def stages_of(self, index: int) -> list[Stage]:
        member, name = self.candidates[index], self.names[index]
        return [
            replace(stage, name=f"{name}, {stage.name}", loss=lambda batch: member.loss(self.own(index, batch)))
            for stage in member.stages()
        ]

    def stages(self) -> list[Stage]:
        return [stage for index in self.affordable() for stage in self.stages_of(index)]

    def later_stages(self) -> list[Stage]:
        return [self.stages_of(index)[-1] for index in self.chosen]

    def choose(self, stages_begun: int, validation: list[Batch]) -> None:
        if not stages_begun:
            return
        owners = [index for index in self.affordable() for _ in self.stages_of(index)]
        trained = sorted(set(owners[:stages_begun]))
        target, weight = (torch.cat([getattr(batch, part) for batch in validation]) for part in ("target", "weight"))
        forecasts = {
            i: torch.cat([self.candidates[i].run(self.own(i, batch)) for batch in validation]) for i in trained
        }

        def error(group: tuple[int, ...]) -> float:
            return float(weighted_mean((torch.stack([forecasts[i] for i in group]).mean(0) - target).abs(), weight))

        best = min(error((index,)) for index in trained)
        close = [index for index in trained if error((index,)) <= TOLERANCE * best]
        groups = (group for count in range(len(close)) for group in itertools.combinations(close, count + 1))
        fitting = [group for group in groups if self.fits(group)]
        self.chosen = list(min(fitting, key=lambda group: (-len(group), error(group))))

    def size(self) -> int:
        return sum(self.candidates[index].size() for index in self.chosen)

    def summary(self) -> dict[str, object]:
        return {"members": [self.names[index] for index in self.chosen]}
