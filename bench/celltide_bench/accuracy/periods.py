"""The real sets on which sleep, congestion and lasting changes are scored, and the days of each."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide import load, read
from celltide.arrays import Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, HOUR, parse_time
from celltide.errors import CelltideError
from celltide.runtime.model import Model
from celltide_bench.suites import Settings


class Period(NamedTuple):
    """An hourly Panel of the cells that vary before the step `start`, from which on decisions are scored."""

    label: str
    model: Model
    panel: Panel
    start: int

    def limits(self, quantile: float) -> dict[str, float]:
        """Each cell's own quantile before the start."""
        values = np.nanquantile(self.panel.series()[:, : self.start], quantile, axis=1)
        return dict(zip(self.panel.cells, values.tolist(), strict=True))

    def daily_origins(self, hour: int, horizon: int) -> Ints:
        """The first forecast step of each day's origin at this hour, as long as the horizon lies in the data."""
        return np.arange(self.start + hour, self.panel.steps - horizon + 1, DAY // HOUR)


def data_file(settings: Settings, name: str) -> Path:
    """A file in --data, or in a folder within it or beside it."""
    if settings.data:
        folder = settings.data.resolve()
        for path in (folder / name, *folder.glob(f"*/{name}"), *folder.parent.glob(f"*/{name}")):
            if path.is_file():
                return path
    raise CelltideError(f"--data must name a folder that holds {name}, or one beside that.")


class RealSet(NamedTuple):
    label: str
    file: str
    kpi: str | None
    tuning_start: str  # constants are chosen on the days from here up to `start`
    start: str

    def period(self, settings: Settings, for_tuning: bool = False) -> Period:
        panel = read(data_file(settings, self.file), kpi=self.kpi)
        if for_tuning:
            panel = panel.before(parse_time(self.start))
        start = panel.steps_before(parse_time(self.tuning_start if for_tuning else self.start))
        varies = spread(panel.series()[:, :start]).deviation > 0
        panel = panel.with_cells(list(itertools.compress(panel.cells, varies)))
        return Period(self.label, load(step=panel.period, kind=panel.kind), panel, start)


SETS = (
    RealSet("china PRB", "china.csv.gz", "dl_prb_pct", "2021-09-04", "2021-09-11"),
    RealSet("china users", "china.csv.gz", "users", "2021-09-04", "2021-09-11"),
    RealSet("nanjing", "nanjing.csv.gz", None, "2021-01-12", "2021-01-19"),
    RealSet("winter", "winter.csv.gz", None, "2013-11-11", "2013-11-25"),
    RealSet("lte PRB", "lte-volume-and-prb.csv", "PRB_Utilization_Percent", "2019-01-15", "2019-03-01"),
)
