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
    """One row for each window. `series`, `zero` and `target` are in the window's deviations from its mean."""

    series: Tensor  # (rows, lags)
    clock: Tensor  # (rows, features): the origin's time of day and of the week
    zero: Tensor  # (rows, 1): where the KPI's zero lies
    mean: Tensor  # (rows, 1), in KPI units
    deviation: Tensor  # (rows, 1), in KPI units
    others: dict[str, Tensor] = field(default_factory=dict)  # a graph model's and a stepwise model's further inputs
    target: Tensor = field(default_factory=Tensor)  # (rows, horizon), 0 at a gap
    weight: Tensor = field(default_factory=Tensor)  # turns an error into nMAE; 0 at a gap
    window: Tensor = field(default_factory=Tensor)  # (rows, 3): the true idle window's start, end and index
    origins: int = 1  # for a graph model, the rows are all its cells at each of these
    floor: Tensor = field(default_factory=Tensor)  # (rows, 1): the least forecast, in KPI units

    def to(self, device: torch.device) -> "Batch":
        """A copy on that device."""
        fields = vars(self).items()
        tensors: dict[str, Any] = {name: value.to(device) for name, value in fields if isinstance(value, Tensor)}
        others = {name: value.to(device) for name, value in self.others.items()}
        return replace(self, **tensors, others=others)


def weighted_mean(errors: Tensor, weight: Tensor) -> Tensor:
    """The mean of the weighted errors, over those whose weight is not zero."""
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
    # For a module whose weights begin at zero: the share by which the validation loss must fall for them to be
    # kept whole. After a smaller gain they are shrunk in proportion.
    earned_at: float = 0.0


@dataclass(frozen=True)
class NoSettings:
    """The settings of a model that has none."""


class Network(nn.Module):
    """The base of every model. A model sets `lags` in its constructor, and defines `forward`.

    `forward(series, clock, zero, **others)` takes the fields of a `Batch`. `series` is (cells, lags): the
    standardised window at the places that `lags` lists. It returns (cells, forecast steps + details), with the
    forecast standardised alike. Everything else has a default.
    """

    Settings: ClassVar[type[Any]] = NoSettings  # a frozen dataclass, whose fields --set may change
    first_version: ClassVar[dict[str, Any]] = {}  # what a setting means when a checkpoint lacks it
    renamed_modules: ClassVar[dict[str, str]] = {}  # a layer's name in stored weights, and its name today
    steps: ClassVar[int] = 3000  # of training, where there is enough data
    learning_rate: ClassVar[float] = 3e-3

    lags: Ints  # places in the window; 0 is the oldest
    details: tuple[str, ...] = ()  # the names of the outputs that follow the forecast
    graph: GraphNeeds | None = None  # the neighbour tables that a graph model takes
    any_horizon: Stepwise | None = None  # then it gives (cells, steps, quantiles), and reads spans in place of lags
    takes_raw = False  # `series` and the forecast are in KPI units, as for many a network trained elsewhere
    probe_scales: tuple[float, ...] | None = None  # of the made-up windows that prove such a network
    pretrained = False  # it begins with `starting_weights`
    validation_seasons = 0.0  # how long the data is that `choose` is given
    joint_kpis = False  # it may read further KPIs beside the one that it forecasts

    def __init__(self, task: Task, settings: Any, cells: int = 0) -> None:
        """`cells` matters only to a model that has weights for each cell."""
        super().__init__()
        self.task = task
        self.settings = settings
        self.lags = self.recent(task.window)

    def recent(self, steps: int) -> Ints:
        """The places of the last `steps` values. Where the window is too short, its oldest value repeats."""
        return np.maximum(self.task.window + np.arange(-steps, 0), 0)

    @property
    def reach(self) -> int:
        """The number of forecast steps whose times of day differ. Later ones repeat them."""
        return self.task.horizon if self.task.first_version else min(self.task.horizon, self.task.season)

    def days_back(self, days: range | tuple[int, ...], before: int, after: int = 2) -> Ints:
        """(days, steps): on each of some past days, the places of the forecast's times of day.

        Each day has `before` earlier steps, then `reach` steps for the forecast, then `after` later steps.
        """
        window = self.task.window
        season = self.task.season
        places = window - season * np.array(days)[:, None] + np.arange(-before, self.reach + after)
        if not self.task.first_version:  # what has not been measured yet is taken from the day before
            on_the_last_day = window - season + (places - window) % season
            places = np.where(places < window, places, on_the_last_day)
        return np.clip(places, 0, window - 1)

    def idle_rule(self, below: float | dict[str, float]) -> IdleRule | None:
        """How the outputs name a window in which traffic is `below` a limit. None for a model of traffic."""
        return None

    def run(self, batch: Batch) -> Tensor:
        """Calls `forward` on a batch."""
        return self(batch.series, batch.clock, batch.zero, **batch.others)

    def loss(self, batch: Batch) -> Tensor:
        """What training lowers: by default the normalised mean absolute error (nMAE)."""
        forecast = self.run(batch)[:, : self.task.horizon]
        return weighted_mean((forecast - batch.target).abs(), batch.weight)

    def stages(self) -> list[Stage]:
        """The stages of a first training, in their order."""
        return [Stage("training", self, self.loss, self.steps, self.learning_rate)]

    def later_stages(self) -> list[Stage]:
        """The stages that train a trained model on: in the last pass, and with --from."""
        return self.stages()[-1:]

    def within_budget(self, cost: "Cost | None") -> "Network":
        """This model, or the largest of its kind that its settings' limits allow."""
        return self

    def with_current_keys(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Stored weights, under the names that their layers have today."""
        current = {}
        for key, weights in stored.items():
            module, dot, rest = key.partition(".")
            current[self.renamed_modules.get(module, module) + dot + rest] = weights
        return current

    def starting_weights(self) -> dict[str, Tensor]:
        """The weights that a pre-trained model begins with. Fine-tuned weights are drawn back towards them."""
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
        """The number of parameters."""
        return sum(parameter.numel() for parameter in self.parameters())

    def outputs(self, batch: Batch) -> Tensor:
        """The outputs as an engine gives them: the forecast steps in KPI units, then the details."""
        outputs = self.run(batch).flatten(1)
        steps = outputs.shape[1] - len(self.details)
        forecast = torch.maximum(batch.mean + batch.deviation * outputs[:, :steps], batch.floor)
        return torch.cat([forecast, outputs[:, steps:]], 1)

    def manifest(self, name: str) -> Manifest:
        """The description of this network under a model's name, still without scores or bands."""
        return Manifest(
            name, self.task, self.size(), self.details, self.graph, stepwise=self.any_horizon, takes_raw=self.takes_raw
        )


class BundleCost(NamedTuple):
    kilobytes: float  # of the bundle
    microseconds: float  # of one cell's forecast on this machine


Cost = Callable[[Network], tuple[float, float]]  # gives the two fields of a `BundleCost`
