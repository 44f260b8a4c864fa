"""A model's error over the last day, beside that of repeating the last value."""

from typing import NamedTuple

import numpy as np

from celltide.data.panel import Panel
from celltide.runtime.bands import window_levels
from celltide.runtime.forecasting import history_at
from celltide.runtime.model import Model

_FORECASTS_PER_UPDATE = 10_000  # cells × origins, so that a large hub catches up over several refreshes


class _ErrorSums(NamedTuple):
    """Absolute errors, in deviations of each cell's window."""

    model: float
    last_value: float
    readings: int  # how many were summed


class RunningError:
    """The error is found by forecasting from past origins, so a restart loses nothing."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._sums: dict[int, _ErrorSums] = {}  # by the time of the first forecast step

    def update(self, panel: Panel) -> dict[str, float]:
        """Returns the mean error of `model` and of `last_value`, or nothing if no reading could be scored."""
        latest_step = max(panel.steps - self.model.horizon, 1)
        oldest_step = max(latest_step - self.model.manifest.task.season, 0) + 1
        step_at = {panel.first + step * panel.period: step for step in range(latest_step, oldest_step - 1, -1)}
        earlier_times = list(step_at)[1:]  # the latest is always scored again, as its readings may still be coming
        self._sums = {time: self._sums[time] for time in earlier_times if time in self._sums}
        unscored_times = [time for time in step_at if time not in self._sums]
        most_origins = max(_FORECASTS_PER_UPDATE // len(panel.cells), 1)
        for time in unscored_times[:most_origins]:
            self._sums[time] = self._score(panel, step_at[time])
        total = _ErrorSums(*np.sum(list(self._sums.values()), axis=0).tolist())
        if not total.readings:
            return {}
        return {"model": total.model / total.readings, "last_value": total.last_value / total.readings}

    def _score(self, panel: Panel, first_step: int) -> _ErrorSums:
        history, origin = history_at(panel, first_step, self.model.window)
        series = history[:, :, 0] if history.ndim == 3 else history
        truth = panel.values[:, first_step : first_step + self.model.horizon, 0]
        levels = window_levels(series)
        forecast = self.model.predict(history, origin, panel.cells)
        model_errors = levels.standardised(np.abs(forecast - truth))
        naive_errors = levels.standardised(np.abs(series[:, -1:] - truth))
        scored = ~np.isnan(model_errors + naive_errors)
        return _ErrorSums(float(model_errors[scored].sum()), float(naive_errors[scored].sum()), int(scored.sum()))
