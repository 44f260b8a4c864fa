"""How well `celltide unusual` finds labelled anomalies, and changes of level that are made in real cells."""

from dataclasses import replace
from typing import Any

import numpy as np

from celltide import load, read
from celltide.arrays import Bools
from celltide.data.times import DAY, HOUR
from celltide.decisions.unusual import spells, spells_since
from celltide_bench.accuracy.periods import Period, data_file
from celltide_bench.suites import Settings

FACTORS = {"drop": 0.6, "surge": 1.4}
FALSE_ALERT_RATES = (0.05, 0.02, 0.01)  # the default, and two stricter ones
START_HOURS = range(0, 24, 3)

_DAY_STEPS = DAY // HOUR
_LABELLED_FILE = "cloud.csv.gz"
_UNSCORED_DAYS = 7  # at the start of each labelled series
_LEAST_CHANGES = 100  # for each start hour; a set of few cells gets them on more days


def _share_found(period: Period, start: int, kind: str) -> float:
    """The share of cells whose change from the step `start` on is noticed within a day."""
    values = period.panel.values[:, : start + _DAY_STEPS].copy()
    values[:, start:] *= FACTORS[kind]
    changed = spells(period.model, replace(period.panel, values=values), start - _DAY_STEPS // 2)
    rows = {spell.row for spell in changed if spell.kind == kind and spell.noticed >= start and spell.end > start}
    return len(rows) / len(values)


def _shares_by_hour(period: Period, kind: str) -> list[float]:
    """Each start hour takes other days, spread over the whole period."""
    days = (period.panel.steps - period.start) // _DAY_STEPS - 1
    repeats = -(-_LEAST_CHANGES // len(period.panel.cells))
    shares = []
    for index, hour in enumerate(START_HOURS):
        places = (np.arange(repeats) + index / len(START_HOURS)) / repeats
        starts = period.start + (places * days).astype(int) * _DAY_STEPS + hour
        shares.append(float(np.mean([_share_found(period, start, kind) for start in starts.tolist()])))
    return shares


def lasting_changes(period: Period) -> dict[str, Any]:
    """For drops and surges: the share found, that at the worst start hour, and the alerts on unchanged data."""
    cell_days = len(period.panel.cells) * (period.panel.steps - period.start) / _DAY_STEPS
    unchanged = spells(period.model, period.panel, period.start)
    row: dict[str, Any] = {"set": period.label}
    for kind in FACTORS:
        shares = _shares_by_hour(period, kind)
        row[f"{kind}s_found"] = float(np.mean(shares))
        row[f"{kind}s_at_worst_hour"] = min(shares)
        row[f"{kind}_alerts"] = sum(spell.kind == kind for spell in unchanged) / cell_days
    return row


def _runs(flags: Bools) -> list[list[int]]:
    """[start, end] of each run of True; `end` is exclusive."""
    return np.flatnonzero(np.diff(np.r_[False, flags, False])).reshape(-1, 2).tolist()


def labelled(settings: Settings, false_alerts: float) -> dict[str, Any]:
    """The share of the labelled spells that a spell touches, and the share of the spells that touch a label."""
    file = data_file(settings, _LABELLED_FILE)
    panel = read(file, kpi="value")
    labels = read(file, kpi="label").series() > 0
    model = load(step=panel.period, kind=panel.kind)
    labels_found = []
    spells_true = []
    for row in range(len(panel.cells)):
        measured = np.flatnonzero(~np.isnan(panel.series()[row]))
        first = int(measured[0]) + _UNSCORED_DAYS * _DAY_STEPS
        series = replace(panel.rows(slice(row, row + 1)), values=panel.values[row : row + 1, : measured[-1] + 1])
        in_spell = np.zeros(panel.steps, bool)
        for spell in spells_since(model, series, first, false_alerts):
            in_spell[spell.start : spell.end] = True
            spells_true.append(labels[row, spell.start : spell.end].any())
        labels_found += [in_spell[start:end].any() for start, end in _runs(labels[row]) if start >= first]
    return {
        "false_alerts": false_alerts,
        "labelled": len(labels_found),
        "recall": float(np.mean(labels_found)),
        "spells": len(spells_true),
        "precision": float(np.mean(spells_true)),
    }
