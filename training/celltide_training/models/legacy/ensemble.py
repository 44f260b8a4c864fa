"""`auto` with the setting `members`, as checkpoints of format version 1 have it: an average of several models.

Each candidate that fits the budget is trained by itself. The validation days then choose which are averaged.
"""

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
# Each is the name of a model, and its settings.
CANDIDATES: dict[str, tuple[str, dict[str, object]]] = {
    "slotmix": ("slotmix", {}),
    "slotmix-clock": ("slotmix", {"clock": True, "dropout": 0.3}),
    "slotmix-pretrained": ("slotmix", {"pretraining": 8000}),
    "slotmix-plain": ("slotmix", {"attention": 0, "clock": True}),
    "tdanet": ("tdanet", {}),
    "mlp-small": ("mlp", {"hidden": 24, "dropout": 0.0}),
}
# A few days of validation cannot tell close models apart, and their average holds up better on new days.
# So every model whose error is within this factor of the best is averaged, as far as the budget goes.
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
        recipes = [CANDIDATES[name] for name in self.names]
        self.candidates = [build(model, task, model_settings) for model, model_settings in recipes]
        self.members = nn.ModuleList(self.candidates)
        self.lags = np.unique(np.concatenate([member.lags for member in self.candidates]))
        # Where each candidate's lags lie among those of all.
        self.places = [np.searchsorted(self.lags, member.lags).tolist() for member in self.candidates]
        self.costs = nn.Buffer(torch.zeros(len(self.names), 2))  # kB and µs of each member
        self.chosen = [0]  # the indices of the candidates that are averaged

    def get_extra_state(self) -> Tensor:
        """PyTorch stores this beside the weights: 1 for each chosen candidate."""
        return torch.tensor([index in self.chosen for index in range(len(self.names))], dtype=torch.float32)

    def set_extra_state(self, state: Tensor) -> None:
        self.chosen = state.nonzero().flatten().tolist()

    def within_budget(self, cost: Cost | None) -> Network:
        """Measures each candidate's cost, and fails if none fits."""
        if cost is None:
            return self
        self.costs[:] = torch.tensor([cost(member) for member in self.candidates])
        is_timed = self.settings.max_us < self.Settings.max_us
        if not is_timed:  # with no times in it, a seed gives the same checkpoint each time
            self.costs[:, 1] = 0
        if not self.affordable():
            kilobytes, microseconds = self.costs.min(0).values.tolist()
            least = f"{math.ceil(kilobytes)} kB"
            if is_timed:
                least += f" and {microseconds:.1f} µs"
            raise CelltideError(f"no model fits the budget: the least needs {least}. Raise --max-kb or --max-us.")
        self.chosen = self.affordable()[:1]
        return self

    def fits(self, members: tuple[int, ...]) -> bool:
        """Whether these candidates fit the budget together."""
        kilobytes, microseconds = self.costs[list(members)].sum(0).tolist()
        return bool(kilobytes <= self.settings.max_kb and microseconds <= self.settings.max_us)

    def affordable(self) -> list[int]:
        """The candidates that each fit the budget alone."""
        return [index for index in range(len(self.names)) if self.fits((index,))]

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        forecasts = [self.members[index](series[:, self.places[index]], clock, zero) for index in self.chosen]
        return sum(forecasts[1:], forecasts[0]) / len(forecasts)

    def own(self, index: int, batch: Batch) -> Batch:
        """The batch with only the lags that this candidate reads."""
        return replace(batch, series=batch.series[:, self.places[index]])

    def stages_of(self, index: int) -> list[Stage]:
        member = self.candidates[index]

        def loss(batch: Batch) -> Tensor:
            return member.loss(self.own(index, batch))

        return [replace(stage, name=f"{self.names[index]}, {stage.name}", loss=loss) for stage in member.stages()]

    def stages(self) -> list[Stage]:
        return [stage for index in self.affordable() for stage in self.stages_of(index)]

    def later_stages(self) -> list[Stage]:
        return [self.stages_of(index)[-1] for index in self.chosen]

    def choose(self, stages_begun: int, validation: list[Batch]) -> None:
        """Chooses the largest group of nearly best candidates that fits the budget, and of several the best."""
        if not stages_begun:
            return
        candidate_of_stage = [index for index in self.affordable() for _ in self.stages_of(index)]
        trained = sorted(set(candidate_of_stage[:stages_begun]))
        target = torch.cat([batch.target for batch in validation])
        weight = torch.cat([batch.weight for batch in validation])
        forecasts = {}
        for index in trained:
            forecasts[index] = torch.cat([self.candidates[index].run(self.own(index, batch)) for batch in validation])

        def error(group: tuple[int, ...]) -> float:
            average = torch.stack([forecasts[index] for index in group]).mean(0)
            return float(weighted_mean((average - target).abs(), weight))

        least_error = min(error((index,)) for index in trained)
        nearly_best = [index for index in trained if error((index,)) <= TOLERANCE * least_error]
        groups: list[tuple[int, ...]] = []
        for count in range(1, len(nearly_best) + 1):
            groups += filter(self.fits, itertools.combinations(nearly_best, count))
        self.chosen = list(min(groups, key=lambda group: (-len(group), error(group))))

    def size(self) -> int:
        return sum(self.candidates[index].size() for index in self.chosen)

    def summary(self) -> dict[str, object]:
        return {"members": [self.names[index] for index in self.chosen]}
