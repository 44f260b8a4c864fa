"""A sample of a real set's windows, and the scores of quantile forecasts on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from celltide import read
from celltide.arrays import Floats, Ints
from celltide.data.times import parse_time
from celltide.runtime.loading import open_model
from celltide.runtime.model import Model
from celltide.runtime.starter import starter_bundle
from celltide_bench.accuracy.trials import Split
from celltide_bench.suites import Settings

LEVELS = (0.1, 0.5, 0.9)
_MOST_CELLS = 48
_WINDOWS = 384  # about so many in a sample
_GOLDEN_SHARE = 0.6180339887  # its multiples spread the origins over the test period, and over the hours of the day


class Scores(NamedTuple):
    nmae: float
    band_loss: float
    coverage: float


def scores_of(quantiles: Floats, truth: Floats, unit: Floats) -> Scores:
    """Of (origins, cells, steps, LEVELS) against (origins, cells, steps). `unit` is (cells, 1)."""
    misses = ((truth[..., None] - quantiles) / unit[..., None]).reshape(-1, len(LEVELS))
    below, median, above = misses[~np.isnan(misses).any(axis=1)].T
    low, _, high = LEVELS
    pinball = np.maximum(low * below, (low - 1) * below) + np.maximum(high * above, (high - 1) * above)
    held = (below >= 0) & (above <= 0)
    return Scores(float(np.abs(median).mean()), float(pinball.mean() / 2), float(held.mean()))


@dataclass(frozen=True)
class Sample:
    """The first cells that vary before the split, at origins that are spread over the test period."""

    values: Floats  # (cells, time)
    seconds: Ints  # of each step
    step: int
    unit: Floats  # (cells, 1): each cell's deviation before the split
    starts: Ints  # each origin's first forecast step
    horizon: int
    kind: str | None

    @classmethod
    def of(cls, split: Split, kpi: str | None, settings: Settings, windows: int = _WINDOWS) -> "Sample":
        panel = read(split.file(settings), kpi=kpi, step=split.step)
        values = panel.series()
        test_start = int(np.searchsorted(panel.seconds, parse_time(split.time)))
        measured = ~np.isnan(values)
        usable = (measured[:, :test_start].mean(axis=1) > 0.5) & measured[:, test_start:].any(axis=1)
        rows = [row for row in np.flatnonzero(usable) if np.nanstd(values[row, :test_start], dtype=float) > 0]
        values = values[sorted(rows, key=panel.cells.__getitem__)[:_MOST_CELLS]]
        choices = panel.steps - split.horizon - test_start + 1
        shares = np.arange(windows // len(values)) * _GOLDEN_SHARE % 1
        return cls(
            values=values,
            seconds=panel.seconds,
            step=panel.period,
            unit=np.nanstd(values[:, :test_start], axis=1, keepdims=True),
            starts=np.unique(test_start + (shares * choices).astype(int)),
            horizon=split.horizon,
            kind=panel.kind,
        )

    @property
    def truth(self) -> Floats:
        """(origins, cells, horizon)."""
        return np.stack([self.values[:, start : start + self.horizon] for start in self.starts])

    def starter(self) -> Model:
        return open_model(starter_bundle(self.step).adapt(self.step, kind=self.kind))

    def quantiles(self, model: Model, start: int, history: Floats, levels: tuple[float, ...] = LEVELS) -> Floats:
        """(cells, horizon, levels), from a history that ends before the step `start`."""
        origin = np.datetime64(int(self.seconds[start - 1]), "s")
        return model.quantiles(history, origin, levels, horizon=self.horizon)

    def forecasts(self, model: Model, levels: tuple[float, ...] = LEVELS) -> Floats:
        """(origins, cells, horizon, levels)."""
        return np.stack([self.quantiles(model, start, self.values[:, :start], levels) for start in self.starts])

    def scores(self, quantiles: Floats) -> Scores:
        return scores_of(quantiles, self.truth, self.unit)
