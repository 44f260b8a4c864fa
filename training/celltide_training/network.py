"""What every model is: a module from standardised lags to a standardised forecast."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from celltide.arrays import Ints
from celltide.runtime.manifest import GraphNeeds, IdleRule, Manifest, Stepwise, Task

TARGET_LIMIT = 50.0  # deviations; a step after a flat window would lie at any distance


@dataclass(frozen=True)
class Batch:
    """One row for each window. All but `mean`, `deviation` and `floor` are in the window's deviations from its mean."""

    series: Tensor  # (rows, lags)
    clock: Tensor
    zero: Tensor  # (rows, 1): where the KPI's zero lies
    mean: Tensor
    deviation: Tensor
    others: dict[str, Tensor] = field(default_factory=dict)  # a graph model's and a stepwise model's further inputs
    target: Tensor = field(default_factory=Tensor)  # (rows, horizon), 0 at a gap
    weight: Tensor = field(default_factory=Tensor)  # turns an error into nMAE; 0 at a gap
    window: Tensor = field(default_factory=Tensor)  # (rows, 3): the true idle window's start, end and number
    origins: int = 1  # for a graph model, the rows are all its cells at each of these
    floor: Tensor = field(default_factory=Tensor)  # (rows, 1): the least forecast, in KPI units

    def to(self, device: torch.device) -> "Batch":
        moved: dict[str, Any] = {name: v.to(device) for name, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **moved, others={name: value.to(device) for name, value in self.others.items()})


def weighted_mean(errors: Tensor, weight: Tensor) -> Tensor:
    return (errors * weight).sum() / (weight > 0).sum().clamp(min=1)


@dataclass(frozen=True)
class Stage:
    """A part of training with its own schedule. It moves only the weights of `module`."""

    name: str
    module: nn.Module
    loss: Callable[[Batch], Tensor]
    steps: int
    learning_rate: float
    simulated: bool = False  # it learns from a made-up network, and is only validated on the real one
    # Its weights begin at zero, and are kept whole from this gain on validation data; below it, in proportion.
    earned_at: float = 0.0


@dataclass(frozen=True)
class NoSettings:
    pass


class Network(nn.Module):
    """`forward(series, clock, zero, **others)` gives (cells, forecast steps + details).

    `series` is (cells, lags): the standardised window at the places that `lags` lists.
    """

    Settings: ClassVar[type[Any]] = NoSettings
    first_version: ClassVar[dict[str, Any]] = {}  # what a setting means when a checkpoint lacks it
    steps: ClassVar[int] = 3000
    learning_rate: ClassVar[float] = 3e-3

    lags: Ints
    details: tuple[str, ...] = ()
    graph: GraphNeeds | None = None
    any_horizon: Stepwise | None = None  # then it gives (cells, steps, quantiles), and reads spans in place of lags
    pretrained = False
    validation_seasons = 0.0  # how long the data is that `choose` is given
    joint_kpis = False  # it may read further KPIs beside the one that it forecasts

    def __init__(self, task: Task, settings: Any, cells: int = 0) -> None:
        super().__init__()
        self.task, self.settings = task, settings
        self.lags = self.recent(task.window)

    def recent(self, steps: int) -> Ints:
        """The places of the last `steps` values."""
        return np.maximum(self.task.window + np.arange(-steps, 0), 0)

    @property
    def reach(self) -> int:
        """The forecast steps whose times of day differ. Later ones repeat them."""
        return self.task.horizon if self.task.first_version else min(self.task.horizon, self.task.season)

    def days_back(self, days: range | tuple[int, ...], before: int, after: int = 2) -> Ints:
        """(day, step): the places around the first `reach` steps' time of day on past days."""
        window, season = self.task.window, self.task.season
        places = window - season * np.array(days)[:, None] + np.arange(-before, self.reach + after)
        if not self.task.first_version:  # what has not been measured yet is taken from the day before
            places = np.where(places < window, places, window - season + (places - window) % season)
        return np.clip(places, 0, window - 1)

    def idle_rule(self, below: float | dict[str, float]) -> IdleRule | None:
        """None for a model that forecasts traffic."""
        return None

    def run(self, batch: Batch) -> Tensor:
        return self(batch.series, batch.clock, batch.zero, **batch.others)

    def loss(self, batch: Batch) -> Tensor:
        return weighted_mean((self.run(batch)[:, : self.task.horizon] - batch.target).abs(), batch.weight)

    def stages(self) -> list[Stage]:
        return [Stage("training", self, self.loss, self.steps, self.learning_rate)]

    def later_stages(self) -> list[Stage]:
        """What goes on training a trained model: in the last pass, and with --from."""
        return self.stages()[-1:]

    def within_budget(self, cost: "Cost | None") -> "Network":
        """This model, or the largest of its kind that its settings' limits allow."""
        return self

    def starting_weights(self) -> dict[str, Tensor]:
        """Those of a pre-trained model, which fine-tuning is drawn back towards."""
        return {}

    def prepare(self) -> None:
        """Runs once, before a new model is trained."""

    def summary(self) -> dict[str, object]:
        """What a user should know of the trained model, beside its scores."""
        return {}

    def choose(self, stages_begun: int, validation: list[Batch]) -> None:
        """Lets a model decide something on validation data, whenever its best weights are about to be saved.

        `stages_begun` is 0 when a trained model is being trained on.
        """

    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    def outputs(self, batch: Batch) -> Tensor:
        """As an engine gives them: the forecast steps in KPI units, then the details."""
        outputs = self.run(batch).flatten(1)
        steps = outputs.shape[1] - len(self.details)
        forecast = torch.maximum(batch.mean + batch.deviation * outputs[:, :steps], batch.floor)
        return torch.cat([forecast, outputs[:, steps:]], 1)

    def manifest(self, name: str) -> Manifest:
        return Manifest(name, self.task, self.size(), self.details, self.graph, stepwise=self.any_horizon)


class BundleCost(NamedTuple):
    kilobytes: float  # of the bundle
    microseconds: float  # of one cell's forecast on this machine


Cost = Callable[[Network], tuple[float, float]]  # gives the two fields of a `BundleCost`
