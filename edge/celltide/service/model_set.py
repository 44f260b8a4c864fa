"""All the bundle files in service, and whether their models can work together."""

import functools
import sqlite3
from collections.abc import Sequence
from typing import Any

from celltide.decisions.imbalance import check_pair
from celltide.errors import CelltideError
from celltide.runtime.forecasting import options_for
from celltide.runtime.manifest import Task
from celltide.runtime.model import Model
from celltide.service.feeds import joined
from celltide.service.models import Slot
from celltide.service.policy import Policy


class ModelSet:
    """`served` are the slots of --bundle. `neighbour` is that of --neighbour-bundle, and may be one of them."""

    def __init__(self, served: Sequence[Slot], neighbour: Slot | None, reading: dict[str, Any], policy: Policy) -> None:
        self.served = served
        self.neighbour = neighbour
        self.slots = list(served)
        if neighbour and neighbour not in served:
            self.slots.append(neighbour)
        self._reading = reading
        self._policy = policy
        self._finds_imbalance = policy.imbalance is not None
        try:
            self._check()
            for slot in self.slots:
                slot.keep()
        except (CelltideError, sqlite3.Error) as error:
            for slot in self.slots:
                if slot.is_new and not slot.revert(error):
                    raise CelltideError(str(error)) from None
            self._check()

    def models(self) -> dict[str, Model]:
        return {slot.name: slot.model for slot in self.served}

    def tasks(self) -> dict[str, Task]:
        return {slot.name: slot.model.manifest.task for slot in self.served}

    def poll(self) -> bool:
        """Takes in the bundle files that have changed. Returns whether a model did."""
        swaps = [slot.poll(functools.partial(self._check, slot)) for slot in self.slots]
        return any(swaps)

    def _check(self, changed_slot: Slot | None = None, new_model: Model | None = None) -> None:
        """Raises an error unless the models can work together, with `new_model` in the place of one."""
        models = {slot: slot.model for slot in self.slots}
        if changed_slot and new_model:
            models[changed_slot] = new_model
        served_models = [models[slot] for slot in self.served]
        for model in served_models:
            self._policy.check(model)
        forecasters = [model for model in served_models if not model.manifest.idle]
        if served_models:
            joined([options_for(model.manifest.task, self._reading) for model in served_models])
        if self._finds_imbalance and served_models and not forecasters:
            raise CelltideError("--load needs a bundle that forecasts traffic.")
        if self.neighbour:
            if not self._finds_imbalance or not forecasters:
                raise CelltideError("--neighbour-bundle goes with --bundle, --graph and --load.")
            check_pair(forecasters[0], models[self.neighbour])
