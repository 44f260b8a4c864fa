"""Finds drops and surges in two passes.

The first forecasts all cells from an origin every hour, and lists the steps at which a spell may have begun. The
second forecasts one such cell from just before that step, and follows the spell against that one forecast. So a long
outage never becomes the new normal.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats
from celltide.data.panel import Panel, spread
from celltide.data.times import HOUR
from celltide.decisions.evidence import BAND_LEVELS, MEDIAN, deviations, evidence
from celltide.runtime.forecasting import quantiles
from celltide.runtime.model import Model

# A season is a day; at a daily step, a week.
LOOK_BACK = 7  # seasons in which a spell that still lasts is looked for
LONGEST = 56  # seasons for which a spell is followed, and in which a collapse is looked for

_EVIDENCE_SPAN = 3 * HOUR  # over which evidence adds up
_LEAST_EVIDENCE_STEPS = 3
_FINE_STEP_POWER = 0.2  # raises the threshold below an hour: more steps are more chances, and they err more alike
_TRIFLE = 0.2  # of a cell's own deviation: a miss this small is no event, however narrow the band
_DISPROOF = 4.0  # the log-likelihood by which later steps must speak against a spell to end it
_ROUNDING = 1e-3  # lets one step of the greatest weight end a spell, though its sum was rounded
_DOUBT = _DISPROOF / 4  # from here on, the latest steps do not count as part of a spell that has not ended
_GROWTH = 4  # times as many steps are forecast, each time that a spell outlasts its forecast


@dataclass(frozen=True)
class Spell:
    """An unusual run of a Panel's steps in one cell; `end` is exclusive. The values are means over the steps."""

    row: int
    start: int
    end: int
    kind: str  # drop, surge or silent
    measured: float
    expected: float
    noticed: int  # the step whose reading raised it


class Suspect(NamedTuple):
    """A step at which a spell may have begun. These sort by cell, and then by when they were noticed."""

    row: int
    noticed: int
    start: int


class _Stretch(NamedTuple):
    """One cell's readings from a spell's start, with what was forecast for them before it."""

    values: Floats  # (steps,)
    bands: Floats  # (steps, BAND_LEVELS)


class _Length(NamedTuple):
    steps: int
    ended: bool  # later steps have disproved that it goes on


def cell_bands(model: Model, panel: Panel, row: int, first: int, steps: int) -> Floats:
    """One cell's forecast from the step `first` on, as (steps, BAND_LEVELS). A graph model must run on all cells."""
    if model.manifest.graph:
        return quantiles(model, panel, first, steps, BAND_LEVELS)[row]
    return quantiles(model, panel.rows(slice(row, row + 1)), first, steps, BAND_LEVELS)[0]


def _if_it_lasted(stretch: _Stretch, noticed: int) -> Floats:
    """What the cell would read if it stayed as far off as it was up to the step `noticed`.

    That is a ratio to the forecast, or a difference from it where the KPI may be negative or nothing was expected.
    """
    values, bands = stretch
    median = np.where(np.isnan(values), np.nan, bands[:, MEDIAN])
    seen = slice(noticed + 1)
    expected_sum = np.nansum(median[seen])
    if bands.min() >= 0 and expected_sum > 0:
        return median * np.nansum(values[seen]) / expected_sum
    return median + np.nanmean((values - median)[seen])


def _length_of(stretch: _Stretch, trifle: Floats, noticed: int) -> _Length:
    """For how many steps "the spell lasts" explains the readings better than the forecast does.

    Where little is expected, as at night, the two hardly differ, so such a step says nothing either way.
    """
    observed = deviations(stretch.values, stretch.bands, trifle)
    lasting = deviations(_if_it_lasted(stretch, noticed), stretch.bands, trifle)
    log_likelihood_ratio = lasting * (observed - lasting / 2)  # of two normal distributions, about `lasting` and 0
    support = np.nancumsum(np.clip(log_likelihood_ratio, -_DISPROOF, _DISPROOF))[noticed:]
    lost_support = np.maximum.accumulate(support) - support
    disproofs = np.flatnonzero(lost_support >= _DISPROOF - _ROUNDING)
    ended = len(disproofs) > 0
    if ended:
        support = support[: disproofs[0] + 1]
    elif lost_support[-1] < _DOUBT:
        return _Length(len(stretch.values), ended=False)
    return _Length(noticed + 1 + int(support.argmax()), ended)


class SpellSearch:
    """Searches a copy of a Panel, in which each confirmed spell becomes a gap, and so no part of the normal."""

    def __init__(self, model: Model, panel: Panel, threshold: float) -> None:
        self._model = model
        self._season = model.manifest.task.season
        self._threshold = threshold * max(HOUR / panel.period, 1) ** _FINE_STEP_POWER
        self._evidence_steps = max(_EVIDENCE_SPAN // panel.period, _LEAST_EVIDENCE_STEPS)
        self._panel = replace(panel, values=panel.values.copy())
        self._series = self._panel.values[:, :, 0]

    def _windows_before(self, rows: slice, start: int) -> Floats:
        return self._series[rows, max(start - self._model.window, 0) : start]

    def _trifle(self, rows: slice, start: int) -> Floats:
        _, deviation = spread(self._windows_before(rows, start))
        return _TRIFLE * deviation

    def _alarms(self, misses: Floats) -> Bools:
        """For deviations of (..., steps): at which steps there is evidence of a spell since the first one.

        That first step must itself be a deviation off, and it sets the direction.
        """
        first_miss = misses[..., :1]
        return np.asarray((np.abs(first_miss) >= 1) & (evidence(misses) * np.sign(first_miss) >= self._threshold))

    def suspects(self, first: int) -> list[Suspect]:
        """The first pass, over the steps from `first` on."""
        stride = max(HOUR // self._panel.period, 1)
        trifle = np.nan_to_num(self._trifle(slice(None), first))[:, None]
        suspects = []
        for origin in range(first, self._panel.steps, stride):
            values = self._series[:, origin : origin + stride + self._evidence_steps - 1]
            steps = values.shape[1]
            misses = deviations(values, quantiles(self._model, self._panel, origin, steps, BAND_LEVELS), trifle)
            for offset in range(min(stride, steps)):
                start = origin + offset
                alarms = self._alarms(misses[:, offset : offset + self._evidence_steps])
                for row in np.flatnonzero(alarms.any(axis=1)).tolist():
                    suspects.append(Suspect(row, start + int(alarms[row].argmax()), start))
        return sorted(suspects)

    def _stretch(self, row: int, start: int, steps: int) -> _Stretch:
        """The forecast of the first LOOK_BACK seasons is repeated for any later ones."""
        values = self._series[row, start : start + steps]
        forecast_steps = min(len(values), LOOK_BACK * self._season)
        bands = cell_bands(self._model, self._panel, row, start, forecast_steps)
        return _Stretch(values, bands[np.arange(len(values)) % forecast_steps])

    def _followed(self, suspect: Suspect, stretch: _Stretch, trifle: Floats) -> _Stretch:
        """Forecasts ever further, until the spell ends, the data does, or LONGEST is reached. Gives its steps."""
        most_steps = min(LONGEST * self._season, self._panel.steps - suspect.start)
        while True:
            length = _length_of(stretch, trifle, suspect.noticed - suspect.start)
            if length.ended or len(stretch.values) >= most_steps:
                return _Stretch(stretch.values[: length.steps], stretch.bands[: length.steps])
            stretch = self._stretch(suspect.row, suspect.start, min(_GROWTH * len(stretch.values), most_steps))

    def confirmed(self, row: int, start: int) -> Spell | None:
        """The second pass: the spell that begins at this step or just after it, if there is one."""
        cell = slice(row, row + 1)
        measured_steps = np.count_nonzero(~np.isnan(self._windows_before(cell, start)))
        if measured_steps < self._season:
            return None
        stretch = self._stretch(row, start, 2 * self._evidence_steps)
        trifle = self._trifle(cell, start)
        misses = deviations(stretch.values, stretch.bands, trifle)[: self._evidence_steps]
        alarms = self._alarms(misses)
        if not alarms.any():
            return None
        steps_to_alarm = int(alarms.argmax())
        # Leading steps that miss by less than half of the alarm's step were noise.
        noisy_steps = int((np.abs(misses) >= abs(misses[steps_to_alarm]) / 2).argmax())
        if noisy_steps:
            return self.confirmed(row, start + noisy_steps)

        suspect = Suspect(row, start + steps_to_alarm, start)
        values, bands = self._followed(suspect, stretch, trifle)
        is_measured = ~np.isnan(values)
        spell = Spell(
            row=row,
            start=start,
            end=start + len(values),
            kind="drop" if misses[0] < 0 else "surge",
            measured=float(values[is_measured].mean()),
            expected=float(bands[is_measured, MEDIAN].mean()),
            noticed=suspect.noticed,
        )
        self._series[row, start : spell.end] = np.nan
        return spell
