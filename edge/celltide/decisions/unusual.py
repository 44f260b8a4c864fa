"""Spells in which a cell lay far outside what was forecast before they began (docs/decisions.md)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.columns import Coded, Column, Columns
from celltide.data.panel import Panel, spread
from celltide.data.times import HOUR
from celltide.decisions.rows import step_times
from celltide.errors import CelltideError
from celltide.runtime.forecasting import quantiles
from celltide.runtime.model import Model
from celltide.runtime.wild import could_be_traffic
from celltide.runtime.window import cut

COLUMNS = ("cell", "start", "end", "kind", "measured", "expected")
FALSE_ALERTS = 0.05  # of each kind, for a cell and a day
LOOK_BACK = 7  # seasons in which a spell that still lasts is looked for
LONGEST = 56  # seasons for which a spell is followed, and in which a collapse is looked for

_LEVELS, _DECILE = np.array([0.1, 0.5, 0.9]), 1.2816
_SPAN = 3 * HOUR  # over which evidence adds up
_TOGETHER = 0.15  # the correlation of errors within a span
_TRIFLE = 0.2  # of a cell's own deviation: a miss this small is no event, however narrow the band
_MOST = 8.0  # deviations that one step can count for
_DISPROOF = 4.0  # the log-likelihood by which later steps must speak against a spell to end it


@dataclass(frozen=True)
class Spell:
    """Steps of a Panel; `end` is exclusive. The values are means over the steps."""

    row: int
    start: int
    end: int
    kind: str
    measured: float
    expected: float
    noticed: int  # the step whose reading raised it


def threshold(false_alerts: float) -> float:
    """In deviations. Errors have heavy tails: on real counters, ten times fewer alerts take about this much more."""
    if not isinstance(false_alerts, int | float) or not 0 < false_alerts <= 1:
        raise CelltideError(f"--false-alerts is for a cell and a day, above 0 and at most 1; not {false_alerts!r}.")
    return 1.7 * false_alerts**-0.17


def deviations(values: Floats, bands: Floats, trifle: Floats) -> Floats:
    """How far each value lies from its (..., 3) quantiles. Traffic's upper tail is long, so that side is compressed."""
    low, median, high = np.moveaxis(bands, -1, 0)
    least = 0.1 * (high - low) + 0.01 * np.abs(median) * (low >= 0) + 1e-20
    with np.errstate(over="ignore"):
        reach = np.maximum(np.where(values < median, median - low, high - median), least)
        apart = (values - median) / np.hypot(reach / _DECILE, trifle)
    return np.maximum(np.minimum(np.where(apart > 1, 1 + np.log(np.maximum(apart, 1)), apart), _MOST), -_MOST)


def evidence(apart: Floats) -> Floats:
    """For each number of first steps, their sum in units of its own deviation."""
    count = np.cumsum(~np.isnan(apart), axis=-1)
    return np.nancumsum(apart, axis=-1) / np.sqrt(np.maximum(count + _TOGETHER * count * (count - 1), 1))


def _ahead(series: Floats, first: int, steps: int) -> Floats:
    return cut(series, min(first + steps, series.shape[1]), min(steps, series.shape[1] - first))


class _Search:
    def __init__(self, model: Model, panel: Panel, limit: float) -> None:
        self.model, self.season = model, model.manifest.task.season
        self.limit = limit * max(HOUR / panel.period, 1) ** 0.2  # more steps are more chances, and err more alike
        self.panel = replace(panel, values=panel.values.copy())  # a spell becomes a gap, and so no part of the normal
        self.series, self.span = self.panel.values[:, :, 0], max(_SPAN // panel.period, 3)

    def _trifle(self, rows: slice, start: int) -> Floats:
        return _TRIFLE * spread(self.series[rows, max(start - self.model.window, 0) : start])[1]

    def suspects(self, first: int) -> list[tuple[int, int, int]]:
        """(row, when it was noticed, start), from an origin every hour."""
        stride, found = max(HOUR // self.panel.period, 1), list[tuple[int, int, int]]()
        trifle = np.nan_to_num(self._trifle(slice(None), first))[:, None]
        for origin in range(first, self.panel.steps, stride):
            values = _ahead(self.series, origin, stride + self.span - 1)
            apart = deviations(values, quantiles(self.model, self.panel, origin, values.shape[1], _LEVELS), trifle)
            for offset in range(min(stride, values.shape[1])):
                sums = evidence(apart[:, offset : offset + self.span]) * np.sign(apart[:, offset, None])
                rows = np.flatnonzero((np.abs(apart[:, offset]) >= 1) & (sums.max(axis=1) >= self.limit))
                noticed = origin + offset + (sums[rows] >= self.limit).argmax(axis=1)
                found += [(row, at, origin + offset) for row, at in zip(rows.tolist(), noticed.tolist(), strict=True)]
        return sorted(found)

    def _frozen(self, row: int, start: int, steps: int) -> tuple[Floats, Floats]:
        """One cell's values from `start`, and what was forecast for them before it."""
        panel, at = (self.panel, row) if self.model.manifest.graph else (self.panel.rows(slice(row, row + 1)), 0)
        values = self.series[row, start : start + steps]
        week = np.arange(len(values)) % (LOOK_BACK * self.season)  # the first week's forecast stands for the later ones
        return values, quantiles(self.model, panel, start, int(week.max()) + 1, _LEVELS)[at, week]

    def _length(self, values: Floats, bands: Floats, trifle: Floats, noticed: int) -> tuple[int, bool]:
        """How long the first steps' ratio to the forecast explains the values better than the forecast; and whether
        later steps have ended that. Where little is expected, as at night, a step says nothing either way."""
        seen, median = slice(noticed + 1), np.where(np.isnan(values), np.nan, bands[:, 1])
        if bands.min() >= 0 and (usual := np.nansum(median[seen])) > 0:
            lasting = median * np.nansum(values[seen]) / usual
        else:
            lasting = median + np.nanmean((values - median)[seen])
        apart, expected = deviations(values, bands, trifle), deviations(lasting, bands, trifle)
        support = np.nancumsum(np.clip(expected * (apart - expected / 2), -_DISPROOF, _DISPROOF))[noticed:]
        ended = np.flatnonzero(np.maximum.accumulate(support) - support >= _DISPROOF - 1e-3)
        support = support[: ended[0] + 1] if len(ended) else support
        if not len(ended) and support.max() - support[-1] < _DISPROOF / 4:
            return len(values), False
        return noticed + 1 + int(support.argmax()), bool(len(ended))

    def confirmed(self, row: int, start: int) -> Spell | None:
        if (~np.isnan(self.series[row, max(start - self.model.window, 0) : start])).sum() < self.season:
            return None
        values, bands = self._frozen(row, start, 2 * self.span)
        apart = deviations(values, bands, trifle := self._trifle(slice(row, row + 1), start))[: self.span]
        if not (abs(apart[0]) >= 1 and (passed := evidence(apart) * np.sign(apart[0]) >= self.limit).any()):
            return None
        noticed = int(passed.argmax())
        if late := int((np.abs(apart) >= abs(apart[noticed]) / 2).argmax()):  # the steps before it were noise
            return self.confirmed(row, start + late)
        while (
            not (found := self._length(values, bands, trifle, noticed))[1]
            and start + len(values) < self.panel.steps
            and len(values) < LONGEST * self.season
        ):
            values, bands = self._frozen(row, start, min(4 * len(values), LONGEST * self.season))
        measured = ~np.isnan(values[: found[0]])
        means = (float(own[: found[0]][measured].mean()) for own in (values, bands[:, 1]))
        spell = Spell(
            row, start, start + found[0], "drop" if apart[0] < 0 else "surge", next(means), next(means), start + noticed
        )
        self.series[row, start : spell.end] = np.nan
        return spell


def _silences(model: Model, panel: Panel, first: int) -> Iterator[Spell]:
    """Only the steps in which some cell reports count. A cell that has never reported is not silent."""
    gaps, least = np.isnan(panel.values[:, :, 0]), max(-(-HOUR // panel.period), 2)
    heard = np.flatnonzero(~gaps.all(axis=0))
    for row in np.flatnonzero(gaps[:, heard[heard >= first]].any(axis=1)).tolist():
        edges = np.flatnonzero(np.diff(np.r_[False, gaps[row, heard], False])).reshape(-1, 2)
        for a, b in edges[
            (edges[:, 0] > 0) & (np.diff(edges)[:, 0] >= least) & (heard[edges[:, 1] - 1] >= first)
        ].tolist():
            start, end = int(heard[a]), int(heard[b - 1]) + 1 if b < len(heard) else panel.steps
            own, at = (panel, row) if model.manifest.graph else (panel.rows(slice(row, row + 1)), 0)
            expected = quantiles(model, own, start, min(end - start, model.manifest.task.season), _LEVELS)[
                at, :, 1
            ].mean()
            yield Spell(row, start, end, "silent", math.nan, float(expected), int(heard[a + least - 1]))


def spells(
    model: Model, panel: Panel, first: int, false_alerts: float = FALSE_ALERTS, known: Iterable[tuple[int, int]] = ()
) -> list[Spell]:
    """Those that begin from the step `first` on, or at a `known` (row, start); and the silences that reach `first`."""
    if model.manifest.idle:
        raise CelltideError("unusual cells need a model that forecasts traffic, not idle windows.")
    search, found = _Search(model, panel, threshold(false_alerts)), list(_silences(model, panel, first))
    ends: dict[int, int] = {}
    for row, _, start in [*((row, 0, start) for row, start in known), *search.suspects(max(first, search.season))]:
        if start >= ends.get(row, 0) and (spell := search.confirmed(row, start)):
            found.append(spell)
            ends[row] = spell.end
    return sorted(found, key=lambda spell: (spell.row, spell.start))


def believable(raw: Panel, screened: Panel) -> Panel:
    """A forecast leaves a short, high surge out of its window. Here, two such steps in a row are a finding."""
    high = np.isnan(screened.values) & could_be_traffic(raw.values)
    pairs = np.pad(high[:, 1:] & high[:, :-1], ((0, 0), (1, 1), (0, 0)))
    return replace(raw, values=np.where(pairs[:, 1:] | pairs[:, :-1], raw.values, screened.values))


def collapses(panel: Panel, season: int) -> list[tuple[int, int]]:
    """(row, step) for the first steps since which a cell has stayed, for a week or more, under half its usual peak."""
    series, found = panel.values[:, -LONGEST * season :, 0], list[tuple[int, int]]()
    lately = np.fmax.reduce(series[:, -LOOK_BACK * season :], axis=1)
    for row in np.flatnonzero(((series > 2 * lately[:, None]).sum(axis=1) > season / 4) & (lately >= 0)).tolist():
        last = panel.steps - int((series[row, ::-1] > 1.5 * lately[row]).argmax())
        found += [(row, step) for step in range(last, min(last + season, panel.steps))]
    return found


def lasting_spells(model: Model, panel: Panel, false_alerts: float = FALSE_ALERTS) -> list[Spell]:
    season = model.manifest.task.season
    found = spells(model, panel, panel.steps - LOOK_BACK * season, false_alerts, collapses(panel, season))
    return [spell for spell in found if spell.end == panel.steps]


def spells_since(model: Model, panel: Panel, first: int, false_alerts: float = FALSE_ALERTS) -> list[Spell]:
    """With those that were under way at `first`."""
    earlier = lasting_spells(model, replace(panel, values=panel.values[:, :first]), false_alerts)
    return spells(model, panel, first, false_alerts, [(own.row, own.start) for own in earlier if own.kind != "silent"])


def spell_columns(panel: Panel, found: Sequence[Spell]) -> Columns:
    def each(name: str, kind: Any) -> Array:
        return np.array([getattr(spell, name) for spell in found], kind)

    times = (step_times(panel, each(name, np.int64)) for name in ("start", "end"))
    own: list[Column] = [Coded(panel.cells, each("row", np.int32)), *times, Coded.of([spell.kind for spell in found])]
    return dict(zip(COLUMNS, [*own, each("measured", np.float32), each("expected", np.float32)], strict=True))
