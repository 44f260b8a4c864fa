"""One stage's gradient optimizer: the schedule, the running average of the weights, and its saved state."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from celltide.arrays import Array
from celltide_training.checkpoint import Arrays, nested, under
from celltide_training.network import Batch, Network, Stage
from celltide_training.workers import Workers

WARM_UP = 0.08  # the share of a stage over which the learning rate rises
WEIGHT_DECAY = 0.05
_FIRST_RATE = 0.04  # as a share of the full rate, so that the first step moves the weights too
_MAX_GRADIENT_NORM = 1.0
_AVERAGE_PARTS = 10  # the running average spans about the last tenth of the steps so far


def _rate_at(progress: float) -> float:
    """The share of the full learning rate: a linear rise, times a cosine that falls to zero."""
    warm_up = min(progress / WARM_UP + _FIRST_RATE, 1)
    return warm_up * (1 + math.cos(math.pi * progress)) / 2


def _as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


class _Objective(nn.Module):
    """A stage's loss as a module, which is what DistributedDataParallel wraps."""

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.module = stage.module
        self.loss = stage.loss

    def forward(self, batch: Batch) -> Tensor:
        return self.loss(batch)


class Optimizer:
    """Moves the weights of the stage's module with AdamW, and freezes the rest of the network."""

    def __init__(self, network: Network, stage: Stage, workers: Workers) -> None:
        network.requires_grad_(False)
        stage.module.requires_grad_(True)
        self._network = network
        self._stage = stage
        self._weights: list[Tensor] = list(stage.module.parameters())
        self._objective = workers.synchronised(_Objective(stage))
        self._average = [weight.detach().clone() for weight in self._weights]
        self._optimizer = torch.optim.AdamW(self._weights, weight_decay=WEIGHT_DECAY, fused=True)

    def step(self, batch: Batch, share: float, done: int, progress: float) -> None:
        """Takes one step on a batch.

        `share` weighs this worker's batch against the others'. `done` counts the steps before this one, and
        `progress` runs from 0 to 1 over the stage.
        """
        self._optimizer.param_groups[0]["lr"] = self._stage.learning_rate * _rate_at(progress)
        if not self._network.training:
            self._network.train()
        self._optimizer.zero_grad()
        loss = share * self._objective(batch)
        loss.backward()
        gradient_norm = nn.utils.clip_grad_norm_(self._weights, _MAX_GRADIENT_NORM, foreach=True)
        if gradient_norm.isfinite():
            self._optimizer.step()
        with torch.no_grad():
            torch._foreach_lerp_(self._average, self._weights, _AVERAGE_PARTS / (done + _AVERAGE_PARTS))

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        """Within it, the network holds the running average in place of the moving weights."""
        self.swap()
        try:
            yield
        finally:
            self.swap()

    def swap(self) -> None:
        """Exchanges the moving weights and their average."""
        with torch.no_grad():
            for weight, average in zip(self._weights, self._average, strict=True):
                moving = weight.clone()
                weight.copy_(average)
                average.copy_(moving)

    def state(self) -> Arrays:
        """All that `restore` needs. On a CPU the arrays share their memory with the weights."""
        moments = {}
        for index, weight_moments in self._optimizer.state_dict()["state"].items():
            for name, moment in weight_moments.items():
                moments[f"{index}/{name}"] = _as_array(moment)
        return nested(
            optimizer=moments,
            moving={str(index): _as_array(weight) for index, weight in enumerate(self._weights)},
            average={str(index): _as_array(weight) for index, weight in enumerate(self._average)},
        )

    def restore(self, state: Arrays) -> None:
        """Sets the moving weights, their average and AdamW's moments to what `state` gave."""
        saved_moments = under("optimizer", state)
        moments = {}
        with torch.no_grad():
            for index, (weight, average) in enumerate(zip(self._weights, self._average, strict=True)):
                weight.copy_(torch.tensor(state[f"moving/{index}"]))
                average.copy_(torch.tensor(state[f"average/{index}"]))
                weight_moments = under(str(index), saved_moments)
                if weight_moments:  # a weight that never had a gradient has none
                    moments[index] = {name: torch.tensor(moment) for name, moment in weight_moments.items()}
        self._optimizer.load_state_dict({**self._optimizer.state_dict(), "state": moments})
