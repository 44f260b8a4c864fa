"""Scores the chances of congestion on past days, beside a naive rule."""

import math
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel
from celltide.data.times import DAY
from celltide.decisions.congestion import congestion_chances
from celltide.decisions.limit_check import LimitCheck
from celltide.errors import CelltideError
from celltide.evaluation.chances import by_stated_chance, mean_of
from celltide.runtime.model import Model
from celltide.runtime.window import cut

NAIVE_DAYS = 14  # from which the naive chance is counted
_LEAST_MEASURED_SHARE = 0.5  # of the horizon, for a case to count


class CongestionCases(NamedTuple):
    """One value for each cell and origin that can be judged."""

    stated: Floats
    naive: Floats
    came_true: Bools

    def scores(self) -> dict[str, Any]:
        methods = {
            method: {"stated": mean_of(chances), "brier": mean_of((chances - self.came_true) ** 2)}
            for method, chances in (("model", self.stated), ("naive", self.naive))
        }
        return methods | {
            "came_true": mean_of(self.came_true),
            "cases": len(self.came_true),
            "by_stated_chance": by_stated_chance(self.stated, self.came_true),
        }


def naive_chances(panel: Panel, first: int, steps: int, limits: Floats, at_least: int) -> Floats:
    """Each cell's chance if the coming days were drawn one by one from the last NAIVE_DAYS.

    For one step that is 1 - (1 - p)^days, where p is the share of those days that reached the limit. Of a day that
    the horizon holds in part, only those hours count.
    """
    day = DAY // panel.period
    days = cut(panel.values[:, :, 0], first, NAIVE_DAYS * day).reshape(-1, NAIVE_DAYS, day)
    is_known = np.asarray(~np.isnan(days).all(axis=2))
    weights = is_known / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    reached = days >= limits[:, None, None]
    too_few = np.zeros((len(days), at_least))  # the chance of each count of steps that is still too small
    too_few[:, 0] = is_known.any(axis=1)
    for start in range(0, steps, day):
        added = reached[:, :, : steps - start].sum(axis=2)  # (cells, NAIVE_DAYS)
        earlier_counts = np.arange(at_least) - added[:, :, None]
        earlier = np.take_along_axis(too_few[:, None], np.maximum(earlier_counts, 0), axis=2)
        too_few = np.einsum("cd,cdn->cn", weights, np.where(earlier_counts >= 0, earlier, 0))
    return np.where(is_known.any(axis=1), 1 - too_few.sum(axis=1), 0).clip(0, 1)


def congestion_cases(
    model: Model, panel: Panel, screened: Panel, firsts: Ints, steps: int, above: Limits, at_least: int = 1
) -> CongestionCases:
    """Decides from the raw `panel`. The truth and the naive rule come from `screened`, which has no wild readings."""
    limits = limits_for(above, panel.cells)
    by_origin = []
    for first in firsts.tolist():
        stated = congestion_chances(model, panel, above, steps, at_least, first).chance
        truth = screened.values[:, first : first + steps, 0]
        is_measured = (~np.isnan(truth)).sum(axis=1) >= math.ceil(_LEAST_MEASURED_SHARE * steps)
        counted = is_measured & ~np.isnan(stated)
        came_true = (truth >= limits[:, None]).sum(axis=1) >= at_least
        naive = naive_chances(screened, first, steps, limits, at_least)
        by_origin.append(CongestionCases(stated[counted], naive[counted], came_true[counted]))
    return joined_cases(by_origin)


def joined_cases(parts: list[CongestionCases]) -> CongestionCases:
    return CongestionCases(*map(np.concatenate, zip(*parts, strict=True)))


class CongestionScores:
    """Collects each KPI's cases over the pieces of a network."""

    def __init__(self, above: Limits, at_least: int) -> None:
        self._above = above
        self._at_least = at_least
        self._cases_by_kpi: dict[str, list[CongestionCases]] = {}
        self._limit_check = LimitCheck("--above")

    def add(self, model: Model, panel: Panel, screened: Panel, firsts: Ints, steps: int) -> None:
        cases = congestion_cases(model, panel, screened, firsts, steps, self._above, self._at_least)
        self._cases_by_kpi.setdefault(panel.kpis[0], []).append(cases)
        self._limit_check.add(model, panel, limits_for(self._above, panel.cells))

    def summaries(self) -> dict[str, dict[str, Any]]:
        """The scores by KPI. It also warns of a limit that does not fit the readings."""
        self._limit_check.warn()
        summaries = {kpi: joined_cases(parts).scores() for kpi, parts in self._cases_by_kpi.items()}
        if not any(summary["cases"] for summary in summaries.values()):
            raise CelltideError("there is nothing to score: no cell has both a limit of --above and measurements.")
        return summaries
