"""Warns of limits and covers that do not fit the data, as the commands do, once for each day of data."""

import numpy as np

from celltide.data.panel import Panel
from celltide.data.times import DAY
from celltide.decisions.limit_check import warn_of_misfit
from celltide.runtime.model import Model
from celltide.service.policy import Policy


class LimitWatch:
    def __init__(self, model: Model, policy: Policy) -> None:
        self._model = model
        self._policy = policy
        self._checked_day: int | None = None

    def update(self, panel: Panel) -> None:
        day = panel.end // DAY
        if day == self._checked_day or self._model.manifest.idle or not _spans_a_day(panel):
            return
        self._checked_day = day
        warn_of_misfit("--above", self._policy.above, self._model, panel)
        warn_of_misfit("--idle-below", self._policy.idle_below, self._model, panel)
        if self._policy.covers and self._policy.idle_below is not None:
            self._policy.covers.warn_of_mismatch(panel.cells)


def _spans_a_day(panel: Panel) -> bool:
    """Whether some reading is a day old. The first hours of a night all lie below a threshold that is right."""
    older_values = panel.before(panel.end - DAY + panel.period).values
    return not np.isnan(np.fmax.reduce(older_values, axis=None, initial=np.nan))
