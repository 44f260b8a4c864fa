"""Changes of level, and a search that goes on from its last result."""

from dataclasses import replace

import numpy as np
import pytest

import celltide
from celltide.decisions.unusual import lasting_spells, recent_spells, spells_since
from making import panel_of, steady


def noisy(cells, period=3600):
    """Steady traffic with so much noise that a change of 40% does not show in three hours."""
    values = steady(cells, period=period)[0].series()
    return values * np.random.default_rng(1).lognormal(0, 0.2, values.shape)


@pytest.mark.parametrize("hour", [1, 13])
@pytest.mark.parametrize(("factor", "kind"), [(0.6, "drop"), (1.6, "surge")])
def test_a_change_of_level_is_found_within_a_day_whatever_its_hour(factor, kind, hour):
    values = noisy(40)[:, : 20 * 24 + hour]
    values[:20, -24:] *= factor
    rows = [spell.row for spell in lasting_spells(celltide.load(step="1h"), panel_of(values)) if spell.kind == kind]
    assert sum(row < 20 for row in rows) >= 17
    assert sum(row >= 20 for row in rows) <= 2


def test_an_outage_after_a_rise_is_a_drop_and_a_return_to_the_old_level_is_not():
    values = steady(40)[0].series()[:, : 20 * 24 + 21].copy()
    values[:, -36:-3] *= 1.5
    values[:20, -3:] *= 0.75  # half of the risen level
    lasting = lasting_spells(celltide.load(step="1h"), panel_of(values))
    rows = [spell.row for spell in lasting if spell.kind == "drop"]
    assert sum(row < 20 for row in rows) >= 17
    assert sum(row >= 20 for row in rows) <= 1


@pytest.mark.parametrize("unit", [1, 1e6])
def test_one_more_use_of_a_seldom_used_cell_is_no_surge_and_a_crowd_is(unit):
    values = unit * np.random.default_rng(0).poisson(0.03, (10, 28 * 24)).astype(np.float32)
    values[0, -10:-7] = 12 * unit
    listed = spells_since(celltide.load(step="1h"), panel_of(values), first=14 * 24)
    assert [(spell.row, spell.kind, spell.start) for spell in listed] == [(0, "surge", 28 * 24 - 10)]


@pytest.mark.parametrize("period", [900, 3600])
def test_a_resumed_search_finds_what_a_whole_one_does(period):
    hour = 3600 // period
    values = noisy(5, period)
    values[0, -30 * hour :] *= 0.6
    values[1, -16 * hour : -10 * hour] = 0
    values[2, -12 * hour : -9 * hour] *= 4
    values[3, -20 * hour : -17 * hour] = np.nan
    panel = panel_of(values, period=period)
    model = celltide.load(step=period)
    known = None
    for steps in range(panel.steps - 32 * hour, panel.steps + 1):
        known = recent_spells(model, replace(panel, values=panel.values[:, :steps]), known=known, first_new=steps - 1)

    def outline(spells):
        return [(spell.row, spell.kind, spell.start, spell.end, spell.noticed) for spell in spells]

    assert outline(known) == outline(recent_spells(model, panel))
    assert {(0, "drop"), (1, "drop"), (2, "surge"), (3, "silent")} <= {(spell.row, spell.kind) for spell in known}
