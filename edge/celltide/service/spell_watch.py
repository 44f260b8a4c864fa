"""Follows the unusual spells from one step to the next. After a restart they are found again from the history."""

import numpy as np

from celltide.data.panel import Panel
from celltide.data.times import HOUR
from celltide.decisions.unusual import LOOK_BACK, Spell, believable, collapses, recent_spells, spells
from celltide.runtime.model import Model
from celltide.runtime.plan import sign_of
from celltide.runtime.wild import WildReadings

# A season is the model's cycle, as a rule a day. The first search covers fewer of them the more cells there are.
_FIRST_SEARCH_CELL_SEASONS = 10_000
_LEAST_SEASONS = 0.25
# A later search begins before the end of the last one, since readings may come late.
_OVERLAP_SECONDS = 3 * HOUR
_OVERLAP_STEPS = 3
_CELLS_AT_ONCE = 1024


class Watch:
    """It follows the spells that it knows, and searches only the hours since it last looked."""

    def __init__(self, model: Model, false_alerts: float) -> None:
        self._model = model
        self._false_alerts = false_alerts
        self._season = model.manifest.task.season
        self._known: dict[str, list[Spell]] = {}  # by cell, in steps from the time `_known_from`
        self._known_from = 0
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
            part = panel.rows(slice(first_row, first_row + cells_at_once))
            screened = wild.without(part, sign, self._model.window, named_from=first_new_step)
            if first_new_step:
                in_part = recent_spells(self._model, part, self._false_alerts, self._known_in(part), search_from)
            elif search_from == panel.steps - LOOK_BACK * self._season:  # the whole search, as `unusual` makes it
                in_part = recent_spells(self._model, part, self._false_alerts)
            else:  # a collapse may be older than what the first search covers
                collapse_starts = collapses(believable(part, screened), self._season)
                in_part = spells(self._model, part, search_from, self._false_alerts, collapse_starts)
            all_spells += [spell.moved(first_row + spell.row, 0) for spell in in_part]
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

    def _known_in(self, panel: Panel) -> list[Spell]:
        """Returns the known spells of these cells, in the Panel's rows and steps."""
        shift = (self._known_from - panel.first) // panel.period
        return [spell.moved(row, shift) for row, cell in enumerate(panel.cells) for spell in self._known.get(cell, ())]

    def _remember(self, panel: Panel, all_spells: list[Spell]) -> None:
        self._known_from = panel.first
        self._known = {}
        for spell in all_spells:
            self._known.setdefault(panel.cells[spell.row], []).append(spell)
