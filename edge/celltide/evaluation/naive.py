"""The naive rules, which every score stands beside."""

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, utc_offsets
from celltide.runtime.bands import window_levels
from celltide.runtime.manifest import extent


def _without_gaps(series: Floats, fallback: Floats) -> Floats:
    """A copy of (cells, steps) in which a gap holds the last value, or the cell's `fallback` before there is one."""
    steps = np.arange(series.shape[1], dtype=np.int32)
    last_measured_step = np.maximum.accumulate(np.where(np.isnan(series), 0, steps), axis=1)
    held = np.take_along_axis(series, last_measured_step, axis=1)
    return np.where(np.isnan(held), fallback[:, None].astype(np.float32), held)


class NaiveRules:
    """Forecasts that repeat the past, each as (cells, origins, steps)."""

    def __init__(self, panel: Panel, firsts: Ints, ahead: Ints, fallback: Floats | None = None) -> None:
        """`firsts` index each origin's first forecast step, and `ahead` all of them, for each cell or for all alike.

        A gap holds the last value. Before a cell has one, it holds `fallback`, which defaults to the cell's mean.
        """
        series = panel.values[:, :, 0]
        if fallback is None:
            fallback, _ = spread(series)
        self._panel = panel
        self._firsts = firsts[:, None]
        self._ahead = ahead
        self._series = _without_gaps(series, fallback)

    def _values_at(self, steps: Ints) -> Floats:
        """A step before the data begins gives the first value."""
        rows = np.arange(len(self._series))[:, None, None]
        return self._series[rows, np.maximum(steps, 0)]

    def _offsets_at(self, steps: Ints) -> Ints:
        return utc_offsets(self._panel.timezone, self._panel.first + steps * self._panel.period)

    def _same_time_before(self, days: int, skipped: int) -> Ints:
        """The latest steps that the origin had seen at the same local time, a multiple of `days` back.

        With `skipped`, so many such spans earlier still.
        """
        span = days * DAY // self._panel.period
        spans_back = (self._ahead - self._firsts) // span + 1 + skipped
        steps = self._ahead - span * spans_back
        clock_change = (self._offsets_at(self._ahead) - self._offsets_at(steps)) // self._panel.period
        return np.minimum(steps + clock_change, self._firsts - 1)

    def last_value(self) -> Floats:
        """The value at the origin, for every step."""
        rows = np.arange(len(self._series))[:, None, None]
        return self._series[rows, np.broadcast_to(self._firsts - 1, self._ahead.shape)]

    def days_ago(self, days: int) -> Floats:
        """The same local time, or as many such spans back as it takes to reach what the origin had seen."""
        return self._values_at(self._same_time_before(days, 0))

    def past_days(self, count: int, days: int = 1) -> Floats:
        """As `days_ago`, with a further axis for the last `count` such times. NaN before the data begins."""
        values = []
        for skipped in range(count):
            steps = self._same_time_before(days, skipped)
            values.append(np.where(steps < 0, np.float32(np.nan), self._values_at(steps)))
        return np.stack(values, axis=-1)

    def weeks_median(self) -> Floats:
        """The median of the same time on the last seven days; at a daily step, of the last four such weekdays."""
        past = self.past_days(4, days=7) if self._panel.period == DAY else self.past_days(7)
        ordered = np.sort(past)  # gaps go last
        count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
        lower_middle = np.take_along_axis(ordered, np.maximum((count - 1) // 2, 0), -1)[..., 0]
        upper_middle = np.take_along_axis(ordered, count // 2, -1)[..., 0]
        return np.where(np.isnan(lower_middle), self.last_value(), (lower_middle + upper_middle) / 2)

    def every(self) -> dict[str, Floats]:
        """Each rule's forecasts, by the name that its scores have."""
        return {
            "last_value": self.last_value(),
            "yesterday": self.days_ago(1),
            "last_week": self.days_ago(7),
            "weeks_median": self.weeks_median(),
        }


class Past(NaiveRules):
    """The rules for a test period that begins at the step `split`.

    `truth` is what came, as (cells, origins, horizon). `deviation` is each cell's before the split: the unit of nMAE.
    """

    def __init__(self, panel: Panel, split: int, firsts: Ints, horizon: int) -> None:
        series = panel.values[:, :, 0]
        ahead = firsts[:, None] + np.arange(horizon)
        self.truth = series[:, ahead]
        self._before = series[:, :split]
        mean, self.deviation = spread(self._before)
        super().__init__(panel, firsts, ahead, mean)

    def peak_level(self) -> Floats:
        """Each cell's peak level before the split; NaN for one that never varied."""
        return np.where(self.deviation > 0, window_levels(self._before).peak[:, 0], np.nan)

    def seasonal_error(self) -> Floats:
        """Each cell's mean error for repeating the season before, which is the unit of MASE."""
        season = extent(self._panel.period).season
        mean_error, _ = spread(np.abs(self._before[:, season:] - self._before[:, :-season]))
        return mean_error
