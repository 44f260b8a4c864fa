"""Spells in which a cell was silent, or lay far outside what was forecast before they began (docs/decisions.md)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from celltide.arrays import Bools
from celltide.data.columns import Coded, Column, Columns
from celltide.data.panel import Panel
from celltide.data.times import HOUR
from celltide.decisions.evidence import MEDIAN
from celltide.decisions.evidence import threshold as threshold
from celltide.decisions.rows import step_times
from celltide.decisions.spell_search import LONGEST as LONGEST
from celltide.decisions.spell_search import LOOK_BACK as LOOK_BACK
from celltide.decisions.spell_search import Spell as Spell
from celltide.decisions.spell_search import SpellSearch, cell_bands
from celltide.errors import CelltideError
from celltide.runtime.model import Model
from celltide.runtime.wild import could_be_traffic

COLUMNS = ("cell", "start", "end", "kind", "measured", "expected")
FALSE_ALERTS = 0.05  # of each kind, for a cell and a day

_LEAST_SILENT_STEPS = 2  # a silence also lasts an hour or more

# These compare a cell's earlier readings with its highest of the last LOOK_BACK seasons.
_COLLAPSE_FACTOR = 2  # it has collapsed if it was this much higher for over a quarter of a season in all
_HEALTHY_FACTOR = 1.5  # the collapse began after the last reading that was this much higher


def _runs(flags: Bools) -> list[list[int]]:
    """[start, end] of each run of True; `end` is exclusive."""
    changes = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    return changes.reshape(-1, 2).tolist()


def _silences(model: Model, panel: Panel, first: int) -> Iterator[Spell]:
    """The runs of gaps that reach the step `first` or lie after it. Only steps in which some cell reports count."""
    gaps = np.isnan(panel.values[:, :, 0])
    least_steps = max(math.ceil(HOUR / panel.period), _LEAST_SILENT_STEPS)
    reported_steps = np.flatnonzero(~gaps.all(axis=0))
    has_recent_gap = gaps[:, reported_steps[reported_steps >= first]].any(axis=1)
    for row in np.flatnonzero(has_recent_gap).tolist():
        for run_start, run_end in _runs(gaps[row, reported_steps]):
            silent_steps = reported_steps[run_start:run_end]
            has_reported_before = run_start > 0
            if not has_reported_before or len(silent_steps) < least_steps or silent_steps[-1] < first:
                continue
            start = int(silent_steps[0])
            still_lasts = run_end == len(reported_steps)
            end = panel.steps if still_lasts else int(silent_steps[-1]) + 1
            bands = cell_bands(model, panel, row, start, min(end - start, model.manifest.task.season))
            expected = float(bands[:, MEDIAN].mean())
            yield Spell(row, start, end, "silent", math.nan, expected, noticed=int(silent_steps[least_steps - 1]))


def spells(
    model: Model, panel: Panel, first: int, false_alerts: float = FALSE_ALERTS, known: Iterable[tuple[int, int]] = ()
) -> list[Spell]:
    """The spells that begin from the step `first` on, or at a `known` (row, start), and the silences that reach it."""
    if model.manifest.idle:
        raise CelltideError("unusual cells need a model that forecasts traffic, not idle windows.")
    search = SpellSearch(model, panel, threshold(false_alerts))
    all_spells = list(_silences(model, panel, first))
    suspects = search.suspects(max(first, model.manifest.task.season))  # a cell needs a season of history
    candidates = [*known, *((suspect.row, suspect.start) for suspect in suspects)]
    last_end_by_row: dict[int, int] = {}
    for row, start in candidates:
        if start < last_end_by_row.get(row, 0):
            continue
        spell = search.confirmed(row, start)
        if spell:
            all_spells.append(spell)
            last_end_by_row[row] = spell.end
    return sorted(all_spells, key=lambda spell: (spell.row, spell.start))


def believable(raw: Panel, screened: Panel) -> Panel:
    """The screened Panel, with its wild readings put back where two or more high ones stand in a row.

    A forecast leaves a short, high surge out of its window. Here such a surge is what is looked for.
    """
    high = np.isnan(screened.values) & could_be_traffic(raw.values)
    beside_high = np.zeros_like(high)
    beside_high[:, 1:] |= high[:, :-1]
    beside_high[:, :-1] |= high[:, 1:]
    return replace(raw, values=np.where(high & beside_high, raw.values, screened.values))


def collapses(panel: Panel, season: int) -> list[tuple[int, int]]:
    """The (row, step) at which a collapse may have begun: one that has lasted too long for the usual search.

    Such a cell has stayed under half of its earlier peaks for LOOK_BACK seasons or more. Every step of the season
    after its last healthy reading is listed.
    """
    series = panel.values[:, -LONGEST * season :, 0]
    recent_peak = np.fmax.reduce(series[:, -LOOK_BACK * season :], axis=1)
    much_higher_steps = (series > _COLLAPSE_FACTOR * recent_peak[:, None]).sum(axis=1)
    has_collapsed = (much_higher_steps > season / 4) & (recent_peak >= 0)
    starts = []
    for row in np.flatnonzero(has_collapsed).tolist():
        healthy = series[row] > _HEALTHY_FACTOR * recent_peak[row]
        earliest = panel.steps - int(healthy[::-1].argmax())
        starts += [(row, step) for step in range(earliest, min(earliest + season, panel.steps))]
    return starts


def lasting_spells(model: Model, panel: Panel, false_alerts: float = FALSE_ALERTS) -> list[Spell]:
    """The spells that last up to the Panel's end."""
    season = model.manifest.task.season
    recent = spells(model, panel, panel.steps - LOOK_BACK * season, false_alerts, collapses(panel, season))
    return [spell for spell in recent if spell.end == panel.steps]


def spells_since(model: Model, panel: Panel, first: int, false_alerts: float = FALSE_ALERTS) -> list[Spell]:
    """The spells from the step `first` on, with those that were under way then."""
    under_way = lasting_spells(model, replace(panel, values=panel.values[:, :first]), false_alerts)
    known = [(spell.row, spell.start) for spell in under_way if spell.kind != "silent"]
    return spells(model, panel, first, false_alerts, known)


def spell_columns(panel: Panel, found: Sequence[Spell]) -> Columns:
    """The table that `celltide unusual` prints."""
    columns: list[Column] = [
        Coded(panel.cells, np.array([spell.row for spell in found], np.int32)),
        step_times(panel, np.array([spell.start for spell in found], np.int64)),
        step_times(panel, np.array([spell.end for spell in found], np.int64)),
        Coded.of([spell.kind for spell in found]),
        np.array([spell.measured for spell in found], np.float32),
        np.array([spell.expected for spell in found], np.float32),
    ]
    return dict(zip(COLUMNS, columns, strict=True))
