"""Spells in which a cell was silent, or lay far outside what was forecast before they began (docs/decisions.md)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from celltide import _native
from celltide.arrays import Bools
from celltide.data.columns import Coded, Column, Columns
from celltide.data.panel import Panel
from celltide.decisions.evidence import threshold as threshold
from celltide.decisions.rows import step_times
from celltide.decisions.spell_search import FALSE_ALERTS as FALSE_ALERTS
from celltide.decisions.spell_search import Spell as Spell
from celltide.decisions.spell_search import search
from celltide.runtime.model import Model

COLUMNS = ("cell", "start", "end", "kind", "measured", "expected")

# A season is a day; at a daily step, a week.
LOOK_BACK = _native.CT_LOOK_BACK  # seasons in which a spell that still lasts is looked for
LONGEST = _native.CT_LONGEST  # seasons for which a spell is followed, and in which a collapse is looked for


def spells(
    model: Model, panel: Panel, first: int, false_alerts: float = FALSE_ALERTS, known: Iterable[tuple[int, int]] = ()
) -> list[Spell]:
    """The spells that begin from the step `first` on, or at a `known` (row, start), and the silences that reach it."""
    starts = [Spell(row, start, start, "drop", math.nan, math.nan, start) for row, start in known]
    return search(model, panel, _native.CT_SPELLS_FROM, since=first, false_alerts=false_alerts, known=starts).spells


def lasting_spells(model: Model, panel: Panel, false_alerts: float = FALSE_ALERTS) -> list[Spell]:
    """The spells that last up to the Panel's end."""
    return search(model, panel, _native.CT_SPELLS_LASTING, false_alerts=false_alerts).spells


def spells_since(model: Model, panel: Panel, first: int, false_alerts: float = FALSE_ALERTS) -> list[Spell]:
    """The spells from the step `first` on, with those that were under way then."""
    return search(model, panel, _native.CT_SPELLS_SINCE, since=first, false_alerts=false_alerts).spells


def recent_spells(
    model: Model,
    panel: Panel,
    false_alerts: float = FALSE_ALERTS,
    known: Iterable[Spell] | None = None,
    first_new: int = 0,
) -> list[Spell]:
    """The spells that last, and those of the last LOOK_BACK seasons that are over.

    Given its last result as `known`, it searches only what the readings from the step `first_new` on can change.
    """
    if known is None:
        return search(model, panel, _native.CT_SPELLS_RECENT, false_alerts=false_alerts).spells
    return search(
        model, panel, _native.CT_SPELLS_RESUMED, since=first_new, false_alerts=false_alerts, known=known
    ).spells


def believable(raw: Panel, screened: Panel) -> Panel:
    """The screened Panel, with its wild readings put back where two or more high ones stand in a row.

    These are the readings that the search for spells judges.
    """
    values = screened.values.copy()
    values[:, :, 0] = _native.with_surges(raw.values[:, :, 0], screened.values[:, :, 0])
    return replace(raw, values=values)


def collapses(panel: Panel, season: int) -> list[tuple[int, int]]:
    """The (row, step) at which a collapse may have begun: one that has lasted too long for the usual search.

    Such a cell has stayed under half of its earlier peaks for LOOK_BACK seasons or more. Every step of the season
    after its last healthy reading is listed.
    """
    starts = []
    for row, earliest in enumerate(_native.collapse_starts(panel.values[:, :, 0], season).tolist()):
        starts += [(row, step) for step in range(earliest, min(earliest + season, panel.steps))]
    return starts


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


def down_cells(lasting: Iterable[Spell], cell_count: int) -> Bools:
    """Whether each of a Panel's cells is down, given the spells that still last."""
    down = np.zeros(cell_count, bool)
    down[[spell.row for spell in lasting if spell.kind == "drop"]] = True
    return down
