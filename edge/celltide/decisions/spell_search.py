"""Runs the core's search for spells on a Panel."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Array, Bools, Ints
from celltide.data.panel import Panel
from celltide.decisions.core import as_records, request_at
from celltide.decisions.evidence import check_false_alerts
from celltide.errors import CelltideError
from celltide.runtime.model import Model

FALSE_ALERTS = 0.05  # of each kind, for a cell and a day
KINDS = ("drop", "surge", "silent")  # in the order of ct_spell_kind

_READINGS_FOR_A_SPELL = 32  # the room for the result at first; if there are more spells, the search is repeated
_RECORD = np.dtype(
    [
        ("start", "i8"),
        ("end", "i8"),
        ("noticed", "i8"),
        ("cell", "i4"),
        ("kind", "i4"),
        ("measured", "f4"),
        ("expected", "f4"),
        ("settled", "i4"),
        ("reserved", "i4"),
    ]
)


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
    settled: bool = False  # later readings have shown that it is over

    def moved(self, row: int, steps: int) -> "Spell":
        """The same spell in another Panel, where its cell is `row` and each step's index is so much higher."""
        return replace(self, row=row, start=self.start + steps, end=self.end + steps, noticed=self.noticed + steps)


class Findings(NamedTuple):
    spells: list[Spell]  # by row and start
    down: Bools  # (cells, steps), if it was asked for: whether the readings up to that step showed a lasting drop


def _as_words(panel: Panel, spells: Iterable[Spell]) -> Ints:
    """The spells as the core's records, each a row of 64-bit words."""
    fields = []
    for spell in sorted(spells, key=lambda spell: (spell.row, spell.start)):
        times = [panel.first + panel.period * step for step in (spell.start, spell.end, spell.noticed)]
        fields.append((*times, spell.row, KINDS.index(spell.kind), spell.measured, spell.expected, spell.settled, 0))
    return np.array(fields, _RECORD).reshape(-1, 1).view(np.int64)


def _as_spells(panel: Panel, records: Array) -> list[Spell]:
    for name in ("start", "end", "noticed"):
        records[name] = (records[name] - panel.first) // panel.period
    return [
        Spell(row, start, end, KINDS[kind], measured, expected, noticed, bool(settled))
        for start, end, noticed, row, kind, measured, expected, settled, _ in records.tolist()
    ]


def search(
    model: Model,
    panel: Panel,
    scope: int,
    *,
    since: int = 0,
    false_alerts: float = FALSE_ALERTS,
    known: Iterable[Spell] = (),
    wants_down: bool = False,
) -> Findings:
    """`scope` is a ct_spell_scope, which says what the step `since` and the `known` spells mean."""
    if model.manifest.idle:
        raise CelltideError("unusual cells need a model that forecasts traffic, not idle windows.")
    check_false_alerts(false_alerts)
    request = request_at(model, panel, panel.steps, whole_history=True)
    rule = (false_alerts, scope, panel.first + since * panel.period, _as_words(panel, known))
    capacity = len(panel.cells) * (1 + panel.steps // _READINGS_FOR_A_SPELL)
    rows, (count,), down = _native.find_spells(*request, *rule, capacity, wants_down)
    if count > capacity:
        rows, (count,), down = _native.find_spells(*request, *rule, count, wants_down)
    return Findings(_as_spells(panel, as_records(rows[:count], _RECORD)), down)


def down_at(model: Model, panel: Panel, firsts: Ints) -> Bools:
    """(cells, origins): whether the readings before each step of `firsts` showed a drop that lasted."""
    if model.manifest.idle:
        return np.zeros((len(panel.cells), len(firsts)), bool)
    seen = replace(panel, values=panel.values[:, : firsts.max()])
    return search(model, seen, _native.CT_SPELLS_SINCE, since=int(firsts.min()), wants_down=True).down[:, firsts - 1]
