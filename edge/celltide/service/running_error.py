"""How a model has done over the last day: its error beside that of two naive rules, and how often its band held."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats
from celltide.data.panel import Panel
from celltide.data.times import DAY
from celltide.evaluation.naive import NaiveRules
from celltide.runtime.bands import window_levels
from celltide.runtime.forecasting import history_at, slices
from celltide.runtime.model import DEFAULT_COVERAGE, Model

_FORECASTS_PER_UPDATE = 10_000  # cells × origins, so that a large hub catches up over several refreshes
# How far back the week's median reads: a week and room for a change of the clocks, or four weeks at a daily step.
_MEDIAN_DAYS = 8
_MEDIAN_DAYS_AT_A_DAILY_STEP = 28


class _Sums(NamedTuple):
    """The first three are absolute errors, in deviations of each cell's window."""

    model: float
    last_value: float
    weeks_median: float
    in_band: int
    readings: int  # how many were summed


class RunningError:
    """The scores are found by forecasting from past origins, so a restart loses nothing.

    `coverage` is the share of the readings that the band is to hold.
    """

    def __init__(self, model: Model, coverage: float = DEFAULT_COVERAGE) -> None:
        self.model = model
        self.band_coverage: float | None = None  # the share that it held, as of the last update
        self._coverage = coverage
        self._sums: dict[int, _Sums] = {}  # by the time of the first forecast step

    def update(self, panel: Panel) -> dict[str, float]:
        """Returns the mean error of the model and of each naive rule, or nothing if no reading could be scored."""
        latest_step = max(panel.steps - self.model.horizon, 1)
        oldest_step = max(latest_step - self.model.manifest.task.season, 0) + 1
        step_at = {panel.first + step * panel.period: step for step in range(latest_step, oldest_step - 1, -1)}
        earlier_times = list(step_at)[1:]  # the latest is always scored again, as its readings may still be coming
        self._sums = {time: self._sums[time] for time in earlier_times if time in self._sums}
        unscored_times = [time for time in step_at if time not in self._sums]
        most_origins = max(_FORECASTS_PER_UPDATE // len(panel.cells), 1)
        for time in unscored_times[:most_origins]:
            parts = slices(self.model, panel, panel.steps)
            self._sums[time] = _total([self._score(part, step_at[time]) for part in parts])
        total = _total(list(self._sums.values()))
        if not total.readings:
            self.band_coverage = None
            return {}
        self.band_coverage = total.in_band / total.readings
        return {
            "model": total.model / total.readings,
            "last_value": total.last_value / total.readings,
            "weeks_median": total.weeks_median / total.readings,
        }

    def _score(self, panel: Panel, first_step: int) -> _Sums:
        history, origin = history_at(panel, first_step, self.model.window)
        series = history[:, :, 0] if history.ndim == 3 else history
        truth = panel.values[:, first_step : first_step + self.model.horizon, 0]
        levels = window_levels(series)
        result = self.model.forecast(history, origin, panel.cells, coverage=self._coverage)
        model_errors = levels.standardised(np.abs(result.forecast - truth))
        last_value_errors = levels.standardised(np.abs(series[:, -1:] - truth))
        median_errors = levels.standardised(np.abs(_weeks_median(panel, first_step, self.model.horizon) - truth))
        in_band = (result.lower <= truth) & (truth <= result.upper)
        scored = ~np.isnan(model_errors + last_value_errors)
        return _Sums(
            model=float(model_errors[scored].sum()),
            last_value=float(last_value_errors[scored].sum()),
            weeks_median=float(median_errors[scored].sum()),
            in_band=int(in_band[scored].sum()),
            readings=int(scored.sum()),
        )


def _total(sums: list[_Sums]) -> _Sums:
    return _Sums(*np.sum(sums, axis=0).tolist())


def _weeks_median(panel: Panel, first_step: int, horizon: int) -> Floats:
    """Returns that rule's forecast from one origin, as (cells, horizon). It copies only the days that it reads."""
    days = _MEDIAN_DAYS_AT_A_DAILY_STEP if panel.period == DAY else _MEDIAN_DAYS
    start = max(first_step - days * DAY // panel.period, 0)
    past = replace(panel, values=panel.values[:, start:first_step], first=panel.first + start * panel.period)
    first_steps = np.array([past.steps])
    ahead = first_steps[:, None] + np.arange(horizon)
    return NaiveRules(past, first_steps, ahead).weeks_median()[:, 0]
