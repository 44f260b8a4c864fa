"""What one model says of the newest data of one KPI. Once they are filled, any thread may read the answers."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.columns import Coded, Columns, as_times
from celltide.data.panel import Panel
from celltide.data.times import HOUR
from celltide.errors import CelltideError
from celltide.runtime.graph_model import GraphModel
from celltide.runtime.model import Model
from celltide.service.congestion_watch import CongestionWatch
from celltide.service.policy import Policy
from celltide.service.routes import ROW_ROUTES, ClockGauge, Situation, forecasts
from celltide.service.running_error import RunningError
from celltide.service.spell_watch import Watch
from celltide.service.tables import Table

MAX_ROWS = 500_000  # that one request may have computed for it


class Answers:
    """`name` is the model's. There are no rows and no gauges until `fill` has been called."""

    def __init__(self, name: str, model: Model, panel: Panel, policy: Policy) -> None:
        known_panel = _with_cells_known_to(model, panel)
        silent_seconds = _silent_steps(known_panel) * panel.period
        stale_after = policy.stale_after or max(HOUR, 2 * panel.period)

        self.name = name
        self.kpi = panel.kpis[0]
        self.cells = known_panel.cells
        self.step = panel.period
        self.newest = panel.end  # the end of the newest interval
        self.stale = silent_seconds >= stale_after  # by cell
        self.unknown = len(panel.cells) - len(self.cells)  # how many cells the model has no weights for
        self.routes: dict[str, Table] = {}
        self.gauges: dict[str, Floats] = {}
        self.clock_gauges: dict[str, ClockGauge] = {}
        self.errors: dict[str, float] = {}  # the running error, by method
        self.band_coverage: float | None = None  # the share of the last day's readings that lay in the band
        self.congestion_seconds: int | None = None  # how far ahead /congestion looks
        self.congestion_pending = 0  # how many cells wait for their turn in it
        self.unusual: list[tuple[str, str]] = []  # the cell and the kind of each spell that lasts

        same_for_all = np.zeros(len(self.cells), np.int32)
        notes: Columns = {
            "model": Coded([name], same_for_all),
            "kpi": Coded([self.kpi], same_for_all),
            "stale": self.stale,
            "last_measured": as_times(panel.end - panel.period - silent_seconds),
        }
        self._situation = Situation(model, known_panel, policy, self.stale, stale_after, notes)

    def fill(
        self, error: RunningError, watch: Watch, careful: Model | None, congestion: CongestionWatch | None = None
    ) -> None:
        """Computes every route that this model gives.

        `careful` is the model that forecasts the neighbours. It is None unless this model looks for imbalance.
        With a `congestion`, the answers have that route too, and `advance_congestion` may have more to do.
        """
        if not self.cells:
            return
        situation = replace(self._situation, neighbour_model=careful, congestion=congestion)
        is_idle_model = bool(situation.model.manifest.idle)
        if not is_idle_model:
            self.errors = error.update(situation.panel)
            self.band_coverage = error.band_coverage
            situation = replace(situation, spells=watch.update(situation.panel))
            self.unusual = [(self.cells[spell.row], spell.kind) for spell in situation.spells]
        if congestion:
            congestion.update(situation.panel)
            self.congestion_seconds = congestion.horizon_seconds
            self.congestion_pending = congestion.pending
        self._situation = situation
        for name, route in ROW_ROUTES.items():
            if route.is_given(situation.policy, is_idle_model):
                self._compute(name)

    def advance_congestion(self) -> None:
        """Works out the congestion of some more cells. The history must not have moved since `fill`."""
        congestion = self._situation.congestion
        if congestion:
            congestion.advance()
            self._compute("congestion")
            self.congestion_pending = congestion.pending

    def _compute(self, route_name: str) -> None:
        """The dicts are replaced whole, as other threads may be reading them."""
        result = ROW_ROUTES[route_name].compute(self._situation)
        if result:
            self.routes = {**self.routes, route_name: result.table}
            self.gauges = {**self.gauges, **result.gauges}
            self.clock_gauges = {**self.clock_gauges, **result.clock_gauges}

    def gauges_at(self, now: float) -> dict[str, Floats]:
        """Returns all the gauges, with those that depend on the clock as they stand at the time `now`."""
        return self.gauges | {name: gauge(now) for name, gauge in self.clock_gauges.items()}

    def ahead(self, horizon: str, cells: Collection[str] | None) -> Table | None:
        """Returns forecasts for another horizon, of these cells at least. The history must not move meanwhile."""
        if "forecasts" not in self.routes:
            return None
        situation = replace(self._situation, policy=replace(self._situation.policy, horizon=horizon))
        rows = np.arange(len(self.cells))
        if cells is not None and not situation.model.manifest.graph:  # a graph model needs all its cells
            wanted_cells = set(cells)
            rows = np.flatnonzero([cell in wanted_cells for cell in self.cells])
        if len(rows) * situation.model.steps(horizon) > MAX_ROWS:
            raise CelltideError(f"that is over {MAX_ROWS:,} rows. Ask for fewer cells with ?cell=, or for fewer steps.")
        if not len(rows):
            return None
        return forecasts(situation.of_cells(rows)).table


def answers_of(
    name: str, model: Model, panel: Panel, policy: Policy, error: RunningError, careful: Model | None
) -> Answers:
    """Returns filled answers, for a caller that follows no spells from one step to the next."""
    answers = Answers(name, model, panel, policy)
    answers.fill(error, Watch(model, policy.false_alerts), careful)
    return answers


def _with_cells_known_to(model: Model, panel: Panel) -> Panel:
    """A model with weights for each of its cells can forecast no others."""
    graph = model.manifest.graph
    if isinstance(model, GraphModel) and graph and graph.fixed_cells:
        return panel.with_cells(sorted(set(panel.cells) & set(model.cells)))
    return panel


def _silent_steps(panel: Panel) -> Ints:
    """Returns, for each cell, how many steps have passed since its last reading."""
    return np.array([np.isnan(series[::-1]).argmin() for series in panel.values[:, :, 0]], np.int64)
