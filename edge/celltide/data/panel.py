"""The one table that every reader gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.times import format_time
from celltide.errors import CelltideError, listed, nearest, quoted

_FLAT = 1e-9  # a deviation below this share of the mean is only rounding


@dataclass(frozen=True, eq=False)
class Panel:
    """Cells × time × KPI on a regular UTC grid, in float32, with NaN where nothing was measured."""

    cells: tuple[str, ...]
    kpis: tuple[str, ...]
    values: Floats
    first: int  # the start of the first interval, in seconds since 1970
    period: int  # the step in seconds
    timezone: str | None = None
    source_period: int | None = None  # the files' step, where it was resampled
    kinds: tuple[str, ...] = ()  # of the KPIs, where a reader has told them

    @property
    def kind(self) -> str | None:
        """The kind of the first KPI, such as amount or percent, if it is known."""
        return self.kinds[0] if self.kinds else None

    @property
    def end(self) -> int:
        """The end of the last interval, in seconds since 1970."""
        return self.first + self.steps * self.period

    @property
    def start(self) -> np.datetime64:
        """The start of the first interval, in UTC."""
        return np.datetime64(self.first, "s")

    @property
    def step(self) -> np.timedelta64:
        """The length of an interval."""
        return np.timedelta64(self.period, "s")

    @property
    def steps(self) -> int:
        """The number of intervals."""
        return int(self.values.shape[1])

    @property
    def seconds(self) -> Ints:
        """The start of each interval, in seconds since 1970."""
        return self.first + self.period * np.arange(self.steps, dtype=np.int64)

    @property
    def times(self) -> "np.ndarray[tuple[int, ...], np.dtype[np.datetime64]]":
        """The start of each interval, in UTC."""
        return self.seconds.astype("datetime64[s]")

    def series(self, kpi: str | None = None) -> Floats:
        """One KPI as (cells, time). The name may be left out where there is only one."""
        if kpi is None and len(self.kpis) > 1:
            raise several_kpis(self.kpis)
        if kpi is not None and kpi not in self.kpis:
            raise CelltideError(f"the data has no KPI {quoted(kpi)}. {nearest(kpi, self.kpis)}")
        return self.values[:, :, self.kpis.index(kpi) if kpi else 0]

    def each_kpi(self) -> "list[Panel]":
        """A Panel for each KPI."""
        panels = []
        for position, kpi in enumerate(self.kpis):
            only = slice(position, position + 1)
            values = np.ascontiguousarray(self.values[:, :, only])
            panels.append(replace(self, kpis=(kpi,), values=values, kinds=self.kinds[only]))
        return panels

    def rows(self, chosen: slice) -> "Panel":
        """A slice of the cells."""
        return replace(self, cells=self.cells[chosen], values=self.values[chosen])

    def steps_before(self, time: int) -> int:
        """How many intervals start before `time`."""
        rounded_up = (time - self.first + self.period - 1) // self.period
        return min(max(rounded_up, 0), self.steps)

    def before(self, time: int) -> "Panel":
        """The intervals that start before `time`."""
        return replace(self, values=self.values[:, : self.steps_before(time)])

    def with_cells(self, cells: Sequence[str]) -> "Panel":
        """These cells in this order; one that the Panel lacks is all gaps."""
        if tuple(cells) == self.cells:
            return self
        row_of = {cell: row for row, cell in enumerate(self.cells)}
        rows = np.array([row_of.get(cell, -1) for cell in cells], dtype=np.intp)
        values = self.values[rows] if self.cells else np.empty((len(rows), *self.values.shape[1:]), np.float32)
        values[rows < 0] = np.nan
        return replace(self, cells=tuple(cells), values=values)


def several_kpis(kpis: Sequence[str]) -> CelltideError:
    """The error for data with several KPIs where one is needed."""
    return CelltideError(f"the data has several KPIs: {listed(kpis, 12)}. Pick one with --kpi.")


class Spread(NamedTuple):
    mean: Floats
    deviation: Floats


def spread(series: Floats) -> Spread:
    """The mean and the population deviation of each cell's measured values; the deviation of a flat cell is 0."""
    values = series.astype(np.float64)
    count = np.maximum((~np.isnan(values)).sum(axis=1), 1)
    mean = np.nansum(values, axis=1) / count
    values -= mean[:, None]
    deviation = np.sqrt(np.nansum(np.square(values, out=values), axis=1) / count)
    return Spread(mean, np.where(deviation > _FLAT * np.abs(mean), deviation, 0))


def reading_at(value: float, cell: str, time: int) -> str:
    """Names one reading in a message."""
    return f"{value:g} for cell {quoted(cell)} at {format_time(time)}"


def wild_warning(first: str, count: int) -> str:
    """The warning for `count` wild readings, of which `first` names one."""
    others = f", like {count - 1:,} more" if count > 1 else ""
    return f"the reading {first} cannot be right, and is taken as a gap{others}."
