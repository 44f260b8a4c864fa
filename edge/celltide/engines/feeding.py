"""What the engines that run ONNX graphs share: their graphs take no gaps."""

from abc import ABC, abstractmethod

import numpy as np

from celltide.arrays import Floats
from celltide.engines import Feeds
from celltide.errors import CelltideError
from celltide.manifest import Manifest
from celltide.window import checked_history, filled


class OnnxEngine(ABC):
    def __init__(self, manifest: Manifest, max_cells: int) -> None:
        self._manifest, self._max_cells = manifest, max_cells

    @abstractmethod
    def execute(self, feeds: Feeds) -> Floats:
        """The graph's outputs side by side, for at most `max_cells` cells."""

    def run(self, history: Floats, clock: Floats, others: Feeds | None = None, /) -> Floats:
        history, manifest = checked_history(history, self._manifest.task.window), self._manifest
        if manifest.graph and len(history) > self._max_cells:
            problem = f"a graph model sees all its cells at once, and this engine takes {self._max_cells:,}"
            raise CelltideError(f"{problem}, not {len(history):,}. Raise --max-cells.")
        out = np.empty((len(history), manifest.forecast_steps + len(manifest.details)), np.float32)
        for start in range(0, len(history), self._max_cells):
            windows = filled(history[start : start + self._max_cells], manifest.task.step)
            empty = np.isnan(windows[:, -1])
            windows[empty] = 0
            if not max(-windows.min(), windows.max()) < 1e18:
                raise CelltideError("history holds a value that is infinite or too large; mark a gap with NaN")
            part = out[start : start + self._max_cells]
            part[:] = self.execute({"history": windows, "clock": np.tile(clock, (len(windows), 1)), **(others or {})})
            part[empty] = np.nan
        return out
