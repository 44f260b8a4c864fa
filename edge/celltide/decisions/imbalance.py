"""Finds the coming steps in which a cell is loaded while its neighbours are not (docs/decisions.md)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.columns import Coded, Column, Columns
from celltide.data.graph import Graph
from celltide.data.panel import Panel
from celltide.decisions.draws import DRAWS, noise, ranks, with_shared_part
from celltide.decisions.rows import step_times
from celltide.errors import CelltideError
from celltide.runtime.bands import window_levels
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.forecasting import history_at
from celltide.runtime.model import Horizon, Model
from celltide.runtime.window import cut, recently_measured

REFERENCE_QUANTILE = 0.9  # a reference cell is one whose past has this quantile above the rule's load
NEIGHBOURS = 2  # a cell's heaviest edges
CHANCE = 0.25  # from which a step is listed
COLUMNS = ("cell", "origin", "time", "load", "ratio", "neighbour", "neighbour_load", "total_ratio", "chance")

_NEIGHBOUR_CORRELATION = 0.3  # of their errors
_LEVELS = (np.arange(32) + 0.5) / 32  # equally likely quantiles, among which a draw picks
_NO_NEIGHBOUR = -1
_UNUSED_COVERAGE = 0.5  # the core wants one even where no band is read


@dataclass(frozen=True)
class Rule:
    """A cell is imbalanced if it is above `load`, and carries at least `ratio` times its busier neighbour's."""

    graph: Graph
    load: float
    ratio: float = 2.0
    # With a margin, the cell counts at the top of the band that has this coverage, and its neighbours at the bottom
    # of theirs. Without one, a step is judged by the chance that the rule holds.
    margin: float | None = None
    chance: float = CHANCE
    share: float = 0.0  # of a cell's edges, by weight, that a neighbour must exceed

    def holds(self, own: Floats, neighbours: Floats) -> Bools:
        """For the cells' `own` loads of (cells, ...), and their neighbours' of (cells, neighbours, ...).

        An unmeasured neighbour is left out. With no measured one, the rule does not hold.
        """
        busiest_neighbour = np.fmax.reduce(neighbours, axis=1)
        return np.asarray((own > self.load) & (own >= self.ratio * busiest_neighbour))


def check_pair(model: Model, careful: Model) -> None:
    """Refuses two models that cannot work together. `careful` is the one that forecasts the neighbours."""
    if model.manifest.idle or careful.manifest.idle:
        raise CelltideError("imbalance needs a model that forecasts traffic, not idle windows.")
    task = model.manifest.task
    neighbour_task = careful.manifest.task
    kpis_differ = task.kpis and neighbour_task.kpis and task.kpis != neighbour_task.kpis
    if task.step != neighbour_task.step or careful.horizon < model.horizon or kpis_differ:
        raise CelltideError("--neighbour-bundle must have the KPI and the step of --bundle, and reach as far ahead.")


class _Loads(NamedTuple):
    """A forecast of every cell from one origin. With no margin, `high` and `low` are both the median."""

    high: Floats  # (cells, steps)
    low: Floats
    quantiles: Floats  # (cells, steps, _LEVELS)


class _Outlook(NamedTuple):
    """The reference cells from one origin."""

    loads: Floats  # (cells, steps)
    neighbour_loads: Floats  # (cells, NEIGHBOURS, steps)
    chance: Floats  # (cells, steps), that the rule holds


def _forecast_loads(model: Model, panel: Panel, first: int, steps: int, margin: float | None) -> _Loads:
    """A cell that has been silent for an hour gets NaN: it has no load, and no room."""
    history, origin = history_at(panel, first, model.window)
    wanted = Wanted.FORECAST | Wanted.BAND | Wanted.QUANTILES
    median, lower, upper, _, quantiles = model.results(
        history, origin, panel.cells, steps, Extras(levels=_LEVELS), margin or _UNUSED_COVERAGE, wanted
    )
    loads = _Loads(upper, lower, quantiles) if margin else _Loads(median, median, quantiles)
    is_silent = ~recently_measured(cut(panel.values[:, :, 0], first, model.window), model.manifest.task.day)
    for array in loads:
        array[is_silent] = np.nan
    return loads


def _neighbour_rows(graph: Graph, cells: Sequence[str], share: float) -> Ints:
    """The rows of each cell's neighbours among `cells`, as (cells, NEIGHBOURS).

    One that the data lacks is _NO_NEIGHBOUR, and is not replaced by a farther one.
    """
    row_of = {cell: row for row, cell in enumerate(cells)}
    panel_rows = np.array([row_of.get(cell, _NO_NEIGHBOUR) for cell in graph.cells], np.intp)
    nearest, weights = graph.table(NEIGHBOURS)
    total_weight = np.bincount(graph.edges["source"], graph.edges["weight"], len(graph.cells))
    by_graph_cell = np.where(weights > share * total_weight[:, None], panel_rows[nearest], _NO_NEIGHBOUR)
    in_panel = panel_rows >= 0
    table = np.full((len(cells), NEIGHBOURS), _NO_NEIGHBOUR)
    table[panel_rows[in_panel]] = by_graph_cell[in_panel]
    return table


def _drawn_levels() -> Ints:
    """Places among _LEVELS, as (DRAWS, 1 + NEIGHBOURS): for the cell, and then for each neighbour."""
    errors = with_shared_part(noise(NEIGHBOURS + 2), _NEIGHBOUR_CORRELATION)
    return ranks(errors) * len(_LEVELS) // DRAWS


def _ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.nan)


class Imbalance:
    """The reference cells of a Panel with their neighbours, forecast from each origin.

    `firsts` are the origins' first forecast steps. `careful` is a model for the neighbours, if they have their own.

    Attributes:
        cells: the reference cells' rows in the Panel.
        own: their loads, as (cells, origins, horizon).
        around: their neighbours' loads, as (cells, NEIGHBOURS, origins, horizon).
        chance: that the rule holds, as (cells, origins, horizon).
    """

    def __init__(
        self,
        rule: Rule,
        panel: Panel,
        firsts: Ints,
        model: Model,
        careful: Model | None = None,
        horizon: Horizon = None,
    ) -> None:
        self.rule = rule
        self.panel = panel
        self.firsts = firsts
        past = panel.values[:, : firsts[0], 0]
        self.cells = np.flatnonzero(window_levels(past, REFERENCE_QUANTILE).peak > rule.load)
        graph = rule.graph.static(panel.first + int(firsts[0]) * panel.period)
        self._neighbours = _neighbour_rows(graph, panel.cells, rule.share)[self.cells]
        self._draws = _drawn_levels()
        outlooks = [self._outlook(first, model, careful, model.steps(horizon)) for first in firsts.tolist()]
        self.own = np.stack([outlook.loads for outlook in outlooks], axis=1)
        self.around = np.stack([outlook.neighbour_loads for outlook in outlooks], axis=2)
        self.chance = np.stack([outlook.chance for outlook in outlooks], axis=1)

    def _outlook(self, first: int, model: Model, neighbour_model: Model | None, steps: int) -> _Outlook:
        loads = _forecast_loads(model, self.panel, first, steps, self.rule.margin)
        as_neighbours = loads
        if neighbour_model:
            as_neighbours = _forecast_loads(neighbour_model, self.panel, first, steps, self.rule.margin)
        neighbour_quantiles = self.of_neighbours(as_neighbours.quantiles)
        cell_draws = loads.quantiles[self.cells][..., self._draws[:, 0]]  # (cells, steps, DRAWS)
        neighbour_draws = [neighbour_quantiles[:, i][..., self._draws[:, 1 + i]] for i in range(NEIGHBOURS)]
        holds = self.rule.holds(cell_draws, np.stack(neighbour_draws, axis=1))
        return _Outlook(
            loads=loads.high[self.cells],
            neighbour_loads=self.of_neighbours(as_neighbours.low),
            chance=holds.mean(axis=-1, dtype=np.float32),
        )

    def of_neighbours(self, loads: Floats) -> Floats:
        """From loads of (the Panel's cells, ...), those of (reference cells, NEIGHBOURS, ...). NaN for no neighbour."""
        neighbour_loads = loads[self._neighbours]
        neighbour_loads[self._neighbours == _NO_NEIGHBOUR] = np.nan
        return neighbour_loads

    def said(self) -> Bools:
        """Which of (cells, origins, horizon) are listed as imbalanced."""
        if self.rule.margin is None:
            return self.chance >= self.rule.chance
        return self.rule.holds(self.own, self.around)

    def alone(self) -> list[str]:
        """The reference cells that cannot be judged, as none of their neighbours is measured."""
        is_alone = np.isnan(self.around).all(axis=(1, 2, 3))
        return [self.panel.cells[row] for row in self.cells[is_alone]]

    def columns(self) -> Columns:
        """The listed steps. `neighbour` is the one with the most room. The ratio is empty where both carry nothing."""
        cell, origin, step = np.nonzero(self.said())
        first = self.firsts[origin]
        load = self.own[cell, origin, step]
        neighbour_loads = self.around[cell, :, origin, step]  # (listed steps, NEIGHBOURS)
        freest = np.where(np.isnan(neighbour_loads), np.inf, neighbour_loads).argmin(axis=1)
        columns: dict[str, Column] = {
            "cell": Coded(self.panel.cells, self.cells[cell]),
            "origin": step_times(self.panel, first - 1),
            "time": step_times(self.panel, first + step),
            "load": load,
            "ratio": _ratio(load, np.fmax.reduce(neighbour_loads, axis=1)),
            "neighbour": Coded(self.panel.cells, self._neighbours[cell, freest]),
            "neighbour_load": np.fmin.reduce(neighbour_loads, axis=1),
            "total_ratio": _ratio(load, load + np.nansum(neighbour_loads, axis=1)),
            "chance": self.chance[cell, origin, step],
        }
        return {name: columns[name] for name in COLUMNS}
