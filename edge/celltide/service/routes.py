"""The routes that give rows, and how each one's rows and gauges are computed.

A further route is one function that returns a `Result`, and one entry in ROW_ROUTES. Its path, its query, its formats,
its metrics and its place in /openapi.json all follow from that entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.columns import Column, Columns, along
from celltide.data.limits import limits_for
from celltide.data.panel import Panel
from celltide.decisions import imbalance, unusual
from celltide.decisions.congestion import likeliest_first
from celltide.decisions.rows import CONGESTION, FORECAST, IDLE, TDC, forecast_columns, sleep_columns, tdc_columns
from celltide.decisions.sleep import SleepPlans, plan_sleep
from celltide.runtime.bands import Forecast
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.forecasting import results
from celltide.runtime.model import Model
from celltide.runtime.tdc import panel_features
from celltide.service.congestion_watch import CongestionWatch
from celltide.service.policy import Policy
from celltide.service.tables import Rows, Table

NOTES = ("model", "kpi", "stale", "last_measured", "expired")  # the columns that the service adds to a command's
_CELLS_AT_ONCE = 512  # for TDC, whose temporary arrays are as large as the windows


@dataclass(frozen=True, eq=False)
class Situation:
    """All that a route's result is computed from. The origin is the Panel's last step."""

    model: Model
    panel: Panel
    policy: Policy
    stale: Bools  # by cell
    stale_after: int  # seconds
    notes: Columns  # by cell
    spells: Sequence[unusual.Spell] = ()  # those that last
    neighbour_model: Model | None = None  # given to the one model that looks for imbalance
    congestion: CongestionWatch | None = None  # up to date with the Panel

    @property
    def first_steps(self) -> Ints:
        """The first forecast step of each origin, of which there is one."""
        return np.array([self.panel.steps])

    def of_cells(self, rows: Ints) -> "Situation":
        """Returns the situation of some of the cells, for a forecast."""
        panel = self.panel.with_cells([self.panel.cells[row] for row in rows])
        notes: Columns = {name: note[rows] for name, note in self.notes.items()}
        return replace(self, panel=panel, stale=self.stale[rows], notes=notes, spells=())


ClockGauge = Callable[[float], Floats]  # gives each cell's value at the time of a scrape


@dataclass(frozen=True, eq=False)
class Result:
    table: Table
    gauges: dict[str, Floats]  # each is (cells,) or (cells, steps ahead), with NaN where a cell has no series
    clock_gauges: dict[str, ClockGauge] = field(default_factory=dict)


@dataclass(frozen=True)
class Route:
    summary: str
    columns: Sequence[str]
    compute: Callable[[Situation], Result | None]
    # Whether a model gives this route. The second argument is True for a model of idle windows, which cannot forecast.
    is_given: Callable[[Policy, bool], bool]
    needs: str = "a --bundle that forecasts"  # what a client is told if no model gives it
    gauges: dict[str, str] = field(default_factory=dict)  # the help text of each metric, by its name after `celltide_`


def forecasts(situation: Situation) -> Result:
    panel = situation.panel
    policy = situation.policy
    steps = situation.model.steps(policy.horizon)
    wanted = Wanted.FORECAST | Wanted.BAND
    extras = None
    if policy.above is not None:
        wanted |= Wanted.CHANCE
        extras = Extras(limits_for(policy.above, panel.cells))
    # Each array is (cells, 1 origin, steps).
    median, lower, upper, peak, *chances = results(
        situation.model, panel, situation.first_steps, steps, extras, policy.coverage, wanted
    )
    for values in (median, lower, upper, *chances):
        values[situation.stale] = np.nan

    def rows_of(cell_indices: Ints) -> Rows:
        named_cells = replace(panel, cells=tuple(panel.cells[index] for index in cell_indices.tolist()))
        forecast = Forecast(median[cell_indices], lower[cell_indices], upper[cell_indices], peak[cell_indices])
        further: dict[str, Column] = {"chance": chances[0][cell_indices]} if chances else {}
        columns = forecast_columns(named_cells, situation.first_steps, forecast, **further)
        return Rows(columns, np.repeat(cell_indices, steps), _interval_ends(columns, panel.period))

    gauges = {"forecast": median[:, 0], "forecast_lower": lower[:, 0, :1], "forecast_upper": upper[:, 0, :1]}
    if chances:
        gauges["chance"] = chances[0][:, 0].max(axis=1)
    return Result(Table(panel.cells, rows_of, steps, situation.notes), gauges)


def _features(situation: Situation) -> Result:
    panel = situation.panel
    steps = situation.model.window
    window = replace(panel, values=panel.values[:, -steps:], first=panel.end - steps * panel.period)
    first_rows = range(0, len(panel.cells), _CELLS_AT_ONCE)
    features = np.concatenate([panel_features(window.rows(slice(row, row + _CELLS_AT_ONCE))) for row in first_rows])
    return Result(Table.of_columns(tdc_columns(panel, features), expiry=None, notes={}), gauges={})


def _sleep_plans(situation: Situation) -> SleepPlans:
    """Returns arrays of (cells, 1 origin). A stale cell has no window."""
    down = unusual.down_cells(situation.spells, len(situation.panel.cells))[:, None]
    rule = situation.policy.sleep_rule(situation.model)
    plans = plan_sleep(situation.model, situation.panel, situation.first_steps, rule, down)
    plans.confidence[situation.stale] = np.nan
    plans.risk[situation.stale] = np.nan
    return plans


def _idle(situation: Situation) -> Result:
    panel = situation.panel
    plans = _sleep_plans(situation)
    may_sleep = plans.idle[:, 0]  # never a stale cell, which is unmeasured at the origin
    starts = panel.end + panel.period * plans.start[:, 0].astype(np.int64)
    ends = panel.end + panel.period * plans.end[:, 0].astype(np.int64)
    has_window = ~np.isnan(plans.confidence[:, 0])
    gauges = {
        "idle": np.where(situation.stale, np.nan, may_sleep),
        "idle_confidence": plans.confidence[:, 0],
        "idle_risk": plans.risk[:, 0],
        "idle_start_timestamp_seconds": np.where(has_window, starts, np.nan),
        "idle_end_timestamp_seconds": np.where(has_window, ends, np.nan),
    }
    sleep_now = _sleep_now(may_sleep, starts, ends, fresh_until=panel.end + situation.stale_after)
    columns = sleep_columns(panel, situation.first_steps, plans, with_energy=situation.policy.watts is not None)
    table = replace(Table.of_columns(columns, ends, situation.notes), leading_columns=len(IDLE))
    return Result(table, gauges, {"sleep_now": sleep_now})


def _sleep_now(may_sleep: Bools, starts: Ints, ends: Ints, fresh_until: int) -> ClockGauge:
    """If the whole feed stops, no cell is stale and no plan is renewed. So every window ends by `fresh_until`."""
    trusted_ends = np.minimum(ends, fresh_until)
    return lambda now: (may_sleep & (starts <= now) & (now < trusted_ends)).astype(np.float32)


def _congestion(situation: Situation) -> Result | None:
    if situation.congestion is None:
        return None
    by_cell = situation.congestion.columns(situation.stale)
    columns = likeliest_first(by_cell | {"row": np.arange(len(situation.stale))})
    rows = np.asarray(columns.pop("row"))
    # A table gives its rows in the order of its cells, so those are sorted too.
    columns["cell"] = along([situation.panel.cells[row] for row in rows.tolist()], 0, 1)
    notes: Columns = {name: note[rows] for name, note in situation.notes.items()}
    expiry = np.asarray(columns["origin"]).astype(np.int64) + situation.panel.period + situation.stale_after
    return Result(Table.of_columns(columns, expiry, notes), {"congestion_chance": np.asarray(by_cell["chance"])})


def _imbalance(situation: Situation) -> Result | None:
    rule = situation.policy.imbalance
    if rule is None or situation.neighbour_model is None:
        return None
    model = situation.model
    other_model = None if situation.neighbour_model is model else situation.neighbour_model
    horizon = situation.policy.horizon
    columns = imbalance.Imbalance(rule, situation.panel, situation.first_steps, model, other_model, horizon).columns()
    expiry = _interval_ends(columns, situation.panel.period)
    return Result(Table.of_columns(columns, expiry, situation.notes), gauges={})


def _unusual(situation: Situation) -> Result:
    columns = unusual.spell_columns(situation.panel, situation.spells)
    expiry = np.full(len(situation.spells), situation.panel.end + situation.stale_after)
    return Result(Table.of_columns(columns, expiry, situation.notes), gauges={})


def _interval_ends(columns: Columns, step: int) -> Ints:
    return np.asarray(columns["time"]).astype(np.int64) + step


ROW_ROUTES = {
    "forecasts": Route(
        summary="Each cell's forecast and band.",
        columns=(*FORECAST, *NOTES, "chance"),
        compute=forecasts,
        is_given=lambda policy, is_idle_model: not is_idle_model,
        gauges={
            "forecast": "In KPI units. A stale cell has none.",
            "forecast_lower": "The bottom of the next step's band.",
            "forecast_upper": "The top of the next step's band.",
            "chance": "The chance of the one step within the horizon that is likeliest to reach --above.",
        },
    ),
    "features": Route(
        summary="Each cell's TDC features over the model's window.",
        columns=TDC,
        compute=_features,
        is_given=lambda policy, is_idle_model: True,
    ),
    "idle": Route(
        summary="Each cell's next idle window, and whether it may sleep in it.",
        columns=(*IDLE, *NOTES, "risk", "reason", "saved_wh"),
        compute=_idle,
        is_given=lambda policy, is_idle_model: is_idle_model or policy.idle_below is not None,
        needs="--idle-below, or a tgcn --bundle",
        gauges={
            "sleep_now": "1 while the clock is inside a fresh window in which the cell may sleep.",
            "idle": "1 if the cell may sleep in its next idle window, which may lie hours ahead.",
            "idle_confidence": "The chance that the cell has an idle window.",
            "idle_risk": "The chance that a step of the cell's window is busy, or overloads its cover.",
            "idle_start_timestamp_seconds": "When the cell's window begins. It may sleep only if celltide_idle is 1.",
            "idle_end_timestamp_seconds": "When the cell's window ends.",
        },
    ),
    "congestion": Route(
        summary="Each cell's chance of reaching its limit within --congestion-horizon, the likeliest first.",
        columns=(*CONGESTION, *NOTES),
        compute=_congestion,
        is_given=lambda policy, is_idle_model: not is_idle_model,
        gauges={"congestion_chance": "The chance that the cell reaches its limit within --congestion-horizon."},
    ),
    "imbalance": Route(
        summary="The coming steps in which a cell is loaded and its neighbours have room.",
        columns=(*imbalance.COLUMNS, *NOTES),
        compute=_imbalance,
        is_given=lambda policy, is_idle_model: policy.imbalance is not None and not is_idle_model,
        needs="--graph and --load",
    ),
    "unusual": Route(
        summary="The drops, surges and silences that still last.",
        columns=(*unusual.COLUMNS, *NOTES),
        compute=_unusual,
        is_given=lambda policy, is_idle_model: not is_idle_model,
    ),
}
ROUTES = tuple(ROW_ROUTES)
