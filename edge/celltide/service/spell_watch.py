"""Follows the unusual spells from one step to the next. After a restart they are found again from the history."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from celltide.data.panel import Panel
from celltide.data.times import HOUR
from celltide.decisions.unusual import LOOK_BACK, Spell, believable, collapses, spells
from celltide.runtime.model import Model
from celltide.runtime.plan import sign_of
from celltide.runtime.wild import WildReadings

# A season is the model's cycle, as a rule a day. The first search covers fewer of them the more cells there are.
_FIRST_SEARCH_CELL_SEASONS = 10_000
_LEAST_SEASONS = 0.25
# A later search begins before the end of the last one, since a spell takes some steps to show.
_OVERLAP_SECONDS = 3 * HOUR
_OVERLAP_STEPS = 3
_CELLS_AT_ONCE = 1024


class _SpellStart(NamedTuple):
    cell: str
    time: int


class Watch:
    """It follows the spells that it knows, and searches only the hours since it last looked."""

    def __init__(self, model: Model, false_alerts: float) -> None:
        self._model = model
        self._false_alerts = false_alerts
        self._season = model.manifest.task.season
        self._recent_starts: list[_SpellStart] = []
        self._searched_until: int | None = None

    def update(self, panel: Panel) -> list[Spell]:
        """Returns the spells that last to the end of the Panel."""
        search_from = self._first_step_to_search(panel)
        first_new_step = panel.steps_before(self._searched_until) if self._searched_until else 0
        self._searched_until = panel.end
        wild = WildReadings()
        sign = sign_of(self._model.manifest)
        cells_at_once = len(panel.cells) if self._model.manifest.graph else _CELLS_AT_ONCE
        all_spells: list[Spell] = []
        for first_row in range(0, len(panel.cells), cells_at_once):
            raw = panel.rows(slice(first_row, first_row + cells_at_once))
            part = believable(raw, wild.without(raw, sign, self._model.window, named_from=first_new_step))
            known_starts = self._known_starts(part)
            if not first_new_step:  # a collapse may be older than what the first search covers
                known_starts += collapses(part, self._season)
            for spell in spells(self._model, part, search_from, self._false_alerts, known_starts):
                all_spells.append(replace(spell, row=first_row + spell.row))
        wild.warn()
        self._remember(panel, all_spells)
        return [spell for spell in all_spells if spell.end == panel.steps]

    def _first_step_to_search(self, panel: Panel) -> int:
        seasons = np.clip(_FIRST_SEARCH_CELL_SEASONS / len(panel.cells), _LEAST_SEASONS, LOOK_BACK)
        earliest = panel.steps - int(seasons * self._season)
        if self._searched_until is None:
            return earliest
        overlap = max(_OVERLAP_SECONDS // panel.period, _OVERLAP_STEPS)
        return max(earliest, panel.steps_before(self._searched_until) - overlap)

    def _known_starts(self, panel: Panel) -> list[tuple[int, int]]:
        """Returns the row and the step at which each recent spell of these cells began."""
        row_of = {cell: row for row, cell in enumerate(panel.cells)}
        return [
            (row_of[cell], panel.steps_before(time))
            for cell, time in self._recent_starts
            if cell in row_of and time > panel.first
        ]

    def _remember(self, panel: Panel, all_spells: list[Spell]) -> None:
        """Notes the spells that last, and those that ended so lately that they may yet go on."""
        recent_from = panel.steps - self._season // 4 - _OVERLAP_STEPS
        self._recent_starts = [
            _SpellStart(panel.cells[spell.row], panel.first + spell.start * panel.period)
            for spell in all_spells
            if spell.kind != "silent" and spell.end > recent_from
        ]
