"""Finds the readings that the core takes as gaps, so that a command can name them (docs/data.md)."""

from dataclasses import replace

import numpy as np

from celltide import _native
from celltide.arrays import Bools, Floats
from celltide.data.panel import Panel, reading_at, wild_warning
from celltide.errors import log
from celltide.runtime.window import screened

_LARGEST_READING = _native.CT_MAX_READING  # a window's sum of squares must fit a float32
_OVERFLOW_CODES = (_native.CT_SHORT_OVERFLOW, _native.CT_SIGNED_OVERFLOW, _native.CT_UNSIGNED_OVERFLOW)


def could_be_traffic(values: Floats) -> Bools:
    """Which values are positive, within the core's range, and not a counter's overflow code."""
    return (values > 0) & (values <= _LARGEST_READING) & ~np.isin(values, _OVERFLOW_CODES)


class WildReadings:
    """Counts wild readings over the pieces of a network, for one warning that names the first."""

    def __init__(self) -> None:
        self.count = 0
        self._first_reading = ""

    def without(self, panel: Panel, sign: int, window: int | None = None, start: int = 0, named_from: int = 0) -> Panel:
        """The Panel, with the first KPI's wild readings from the step `start` on as gaps.

        Only those from the step `named_from` on count for the warning.
        """
        raw = panel.values[:, start:, 0]
        screened_values = screened(raw, panel.period, sign, window)
        rows, steps = np.nonzero(np.isnan(screened_values) & ~np.isnan(raw))
        if not len(rows):
            return panel
        counted = np.flatnonzero(start + steps >= named_from)
        self.count += len(counted)
        if len(counted) and not self._first_reading:
            row = rows[counted[0]]
            step = steps[counted[0]]
            time = panel.first + (start + step) * panel.period
            self._first_reading = reading_at(raw[row, step], panel.cells[row], time)
        values = panel.values.copy()
        values[:, start:, 0] = screened_values
        return replace(panel, values=values)

    def warn(self) -> None:
        if self.count:
            log.warning("warning: %s", wild_warning(self._first_reading, self.count))
