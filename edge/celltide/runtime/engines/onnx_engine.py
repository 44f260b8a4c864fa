"""What the engines that run ONNX graphs share. The core prepares their inputs, and reads their outputs."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Array, Floats
from celltide.errors import CelltideError
from celltide.runtime.engines import Extras, Feeds
from celltide.runtime.manifest import Manifest
from celltide.runtime.plan import open_core

STEPS_AT_ONCE = 24  # that a stepwise graph is run for, which bounds an engine's buffers
BY_STEP = ("slot_edges", "step_leads")  # the inputs whose first axis is the step
_ANY_WIDTH = 1 << 20  # of outputs for no cells: more than any model has, and it takes no memory


def step_tables(core: _native.Core, leads: int) -> Feeds:
    """The inputs that tell a stepwise graph where its means lie, and how far ahead each of `leads` steps is."""
    return dict(zip(("span_edges", "slot_edges", "step_leads", "step_pace"), core.tables(leads), strict=True))


def _tables_from(tables: Feeds, first_step: int) -> Feeds:
    """The tables for one run, which begins at `first_step`."""
    return tables | {name: tables[name][first_step : first_step + STEPS_AT_ONCE] for name in BY_STEP}


class Prepared(NamedTuple):
    feeds: Feeds  # each has a row for each cell; a graph takes those that it declares
    network_steps: int  # across a clock change, the network may have to give more steps than the horizon has


def prepared(core: _native.Core, history: Any, origin: object, horizon: int, extras: Extras | None) -> Prepared:
    """What an ONNX graph is fed for raw histories."""
    windows, clock, weights, context, (network_steps,), gaps = core.prepare(history, origin, horizon, extras)
    clocks = np.tile(clock, (len(windows), 1))
    feeds = {"history": windows, "clock": clocks, "weights": weights, "context": context, "gaps": gaps}
    if extras and extras.neighbours is not None:
        feeds["neighbours"] = np.ascontiguousarray(extras.neighbours, np.int32)
    return Prepared(feeds, int(network_steps))


class OnnxEngine(ABC):
    """Splits a call into runs of at most `max_cells` cells and STEPS_AT_ONCE steps, which a subclass executes."""

    def __init__(self, manifest: Manifest, max_cells: int) -> None:
        self._manifest = manifest
        self._max_cells = max_cells
        self.core = open_core(manifest)
        self.wanted = ["quantiles"] if manifest.stepwise else None  # of the graph's outputs; None is all

    @abstractmethod
    def execute(self, feeds: Feeds) -> Floats:
        """The graph's outputs side by side, for at most `max_cells` cells. A stepwise graph's are its quantiles."""

    def _execute_all_steps(self, feeds: Feeds, steps: int) -> Floats:
        if not self._manifest.stepwise:
            return self.execute(feeds)
        tables = step_tables(self.core, steps)
        parts = [self.execute(feeds | _tables_from(tables, first)) for first in range(0, steps, STEPS_AT_ONCE)]
        quantiles = np.concatenate(parts, axis=1)
        return quantiles.reshape(len(quantiles), -1)

    def run(
        self, history: Any, origin: object, horizon: int, extras: Extras | None, coverage: float, wanted: int, /
    ) -> tuple[Array, ...]:
        feeds, network_steps = prepared(self.core, history, origin, horizon, extras)
        cells = len(feeds["history"])
        if self._manifest.graph and cells > self._max_cells:
            problem = f"a graph model sees all its cells at once, and this engine takes {self._max_cells:,}"
            raise CelltideError(f"{problem}, not {cells:,}. Raise --max-cells.")
        parts = []
        for start in range(0, cells, self._max_cells):
            chunk = {name: feed[start : start + self._max_cells] for name, feed in feeds.items()}
            parts.append(self._execute_all_steps(chunk, network_steps))
        outputs = np.concatenate(parts) if parts else np.zeros((0, _ANY_WIDTH), np.float32)
        return self.core.run(history, origin, horizon, extras, coverage, wanted, outputs)
