"""Replays sleep plans on past days: what would have been saved, and what would have gone wrong.

A cell that is awake takes the plan of each origin. Once it has fallen asleep, it keeps to that window's end. A window
that would begin after the next origin is left to that origin's plan. So no hour is counted twice.
"""

from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.limits import limits_for
from celltide.data.panel import Panel
from celltide.data.readers.options import matches
from celltide.data.times import DAY, HOUR
from celltide.decisions.sleep import SleepPlans, SleepRule
from celltide.evaluation.chances import by_stated_chance, mean_of
from celltide.runtime.idle_windows import longest_run
from celltide.runtime.model import Model
from celltide.runtime.window import cut

NAIVE_DAYS = 7  # on each of which a step must have stayed below the naive rule's share of the threshold
NAIVE_SHARE = 0.8


class Windows(NamedTuple):
    """The windows that were slept, with steps of the Panel. `end` is exclusive."""

    row: Ints
    start: Ints
    end: Ints
    risk: Floats

    def hold_any(self, flags: Bools) -> Bools:
        """Whether each window holds a step that is flagged in (cells, steps)."""
        counts = np.pad(np.cumsum(flags, axis=1, dtype=np.int32), ((0, 0), (1, 0)))
        return np.asarray(counts[self.row, self.end] > counts[self.row, self.start])


class Outcome(NamedTuple):
    """For each window that has a measured step."""

    windows: Windows
    busy: Bools  # a step reached the cell's threshold
    overloaded: Bools  # the cover's load reached its limit


class Replay:
    """`panel` has no wild readings. `below` is each cell's threshold."""

    def __init__(self, panel: Panel, firsts: Ints, horizon: int, below: Floats, rule: SleepRule) -> None:
        self._panel = panel
        self._loads = panel.values[:, :, 0]
        self._firsts = firsts
        self._horizon = horizon
        self._below = below
        self._rule = rule
        self._covers = rule.covers.rows(panel.cells) if rule.covers else None

    def _allowed_cells(self) -> Bools:
        """The cells that the flags let sleep, whatever their traffic."""
        allowed = np.array([not matches(cell, self._rule.awake) for cell in self._panel.cells])
        if self._covers:
            has_cover = self._covers.cover >= 0
            allowed &= has_cover
            allowed[self._covers.cover[has_cover]] = False
        return allowed

    def naive_plans(self, model: Model) -> SleepPlans:
        """The longest run of steps that were well below the threshold on each of the last days. It asks no cover."""
        day = DAY // self._panel.period
        quiet_by_origin = []
        for first in self._firsts.tolist():
            days = cut(self._loads, first, NAIVE_DAYS * day).reshape(-1, NAIVE_DAYS, day)
            quiet = np.asarray((days < NAIVE_SHARE * self._below[:, None, None]).all(axis=1))
            quiet_by_origin.append(quiet[:, np.arange(self._horizon) % day])
        run = longest_run(np.stack(quiet_by_origin, axis=1))
        idle = (run.end - run.start >= self._rule.min_steps(model)) & self._allowed_cells()[:, None]
        unknown = np.full(idle.shape, np.nan, np.float32)
        return SleepPlans(unknown, unknown, run.start, run.end, idle, np.zeros_like(run.start), unknown)

    def _slept_windows(self, plans: SleepPlans) -> Windows:
        next_firsts = [*self._firsts[1:].tolist(), self._panel.steps]
        awake_from = np.zeros(len(self._loads), np.int64)
        by_origin = []
        for index, (first, next_first) in enumerate(zip(self._firsts.tolist(), next_firsts, strict=True)):
            starts = first + plans.start[:, index]
            ends = first + plans.end[:, index]
            rows = np.flatnonzero(plans.idle[:, index] & (starts >= awake_from) & (starts < next_first))
            awake_from[rows] = ends[rows]
            by_origin.append(Windows(rows, starts[rows], ends[rows], plans.risk[rows, index]))
        return Windows(*map(np.concatenate, zip(*by_origin, strict=True)))

    def _cover_overloads(self, windows: Windows) -> Bools:
        """(cells, steps): whether the cell's cover is at or above its limit, with the loads of all who sleep on it."""
        if not self._covers:
            return np.zeros(self._loads.shape, bool)
        loads = np.nan_to_num(self._loads)
        carried = loads.copy()
        for row, start, end in zip(windows.row.tolist(), windows.start.tolist(), windows.end.tolist(), strict=True):
            carried[self._covers.cover[row], start:end] += self._covers.factor[row] * loads[row, start:end]
        overloaded = carried >= self._covers.below[:, None]
        return np.asarray(overloaded[np.maximum(self._covers.cover, 0)])  # a cell with no cover has no window

    def outcome(self, plans: SleepPlans) -> Outcome:
        slept = self._slept_windows(plans)
        is_measured = slept.hold_any(~np.isnan(self._loads))
        windows = Windows._make(values[is_measured] for values in slept)
        busy = windows.hold_any(self._loads >= self._below[:, None])
        return Outcome(windows, busy, windows.hold_any(self._cover_overloads(windows)))

    def scores(self, plans: SleepPlans) -> dict[str, Any]:
        windows, busy, overloaded = self.outcome(plans)
        spoiled = busy | overloaded
        hours = (windows.end - windows.start) * self._panel.period / HOUR
        watts = self._rule.watts
        saved = None if watts is None else float(np.nansum(hours * limits_for(watts, self._panel.cells)[windows.row]))
        return {
            "windows": len(hours),
            "hours_asleep": float(hours.sum()),
            "stated_risk": mean_of(windows.risk),
            "spoiled": mean_of(spoiled),
            "cover_overloads": mean_of(overloaded) if self._covers else None,
            "saved_wh": saved,
            "by_stated_chance": by_stated_chance(windows.risk, spoiled),
        }
