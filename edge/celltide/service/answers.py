"""What one model says of the newest data of one KPI. Any thread may read its answers."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from celltide.arrays import Floats
from celltide.data.columns import Columns
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel
from celltide.data.times import HOUR, format_time
from celltide.decisions.imbalance import Imbalance, Rule
from celltide.decisions.rows import forecast_columns, idle_columns, tdc_columns
from celltide.decisions.sleep import idle_windows
from celltide.decisions.unusual import FALSE_ALERTS, spell_columns
from celltide.errors import CelltideError
from celltide.runtime.bands import Forecast
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.forecasting import results
from celltide.runtime.graph_model import GraphModel
from celltide.runtime.model import Horizon, Model
from celltide.runtime.tdc import panel_features
from celltide.service.json_rows import Rows
from celltide.service.running_error import RunningError
from celltide.service.spell_watch import Watch

ROUTES = ("forecasts", "features", "idle", "imbalance", "unusual")
MAX_ROWS = 500_000  # that one request may have computed for it


@dataclass(frozen=True)
class Policy:
    coverage: float = 0.8
    stale_after: int | None = None  # seconds; by default an hour, and at least two steps
    confidence: float | None = None
    awake: tuple[str, ...] = ()
    imbalance: Rule | None = None
    horizon: Horizon = None
    above: Limits | None = None
    idle_below: Limits | None = None
    false_alerts: float = FALSE_ALERTS


class Answers:
    def __init__(self, name: str, model: Model, panel: Panel, policy: Policy) -> None:
        every = len(panel.cells)
        if isinstance(model, GraphModel) and model.manifest.graph and model.manifest.graph.fixed_cells:
            panel = panel.with_cells(sorted(set(panel.cells) & set(model.cells)))
        self.name, self._model, self._panel, self._policy = name, model, panel, policy
        self._firsts, self._patience = np.array([panel.steps]), policy.stale_after or max(HOUR, 2 * panel.period)
        silent = np.array([np.isnan(row[::-1]).argmin() for row in panel.values[:, :, 0]], np.int64)  # steps
        self.kpi, self.cells, self.step, self.newest = panel.kpis[0], panel.cells, panel.period, panel.end
        self.stale, self.unknown = silent * panel.period >= self._patience, every - len(panel.cells)  # to fixed cells
        labels = {steps: format_time(panel.end - (steps + 1) * panel.period) for steps in set(silent.tolist())}
        common = f',"model":{json.dumps(name)},"kpi":{json.dumps(self.kpi)}'
        self._more = [
            f'{common},"stale":{json.dumps(old)},"last_measured":"{labels[steps]}"'
            for old, steps in zip(self.stale.tolist(), silent.tolist(), strict=True)
        ]
        self.routes: dict[str, Rows] = {}
        self.gauges: dict[str, Floats] = {}  # by cell, with NaN for none; the forecast by cell and step
        self.errors: dict[str, float] = {}
        self.unusual: list[tuple[str, str]] = []  # cell and kind

    def fill(self, error: RunningError, watch: Watch, careful: Model | None) -> None:
        """`careful` forecasts the neighbours, if this model is the one that looks for imbalance."""
        model, panel, policy = self._model, self._panel, self._policy
        if not panel.cells:
            return
        window = replace(panel, values=panel.values[:, -model.window :], first=panel.end - model.window * panel.period)
        features = np.concatenate(
            [panel_features(window.rows(slice(row, row + 512))) for row in range(0, len(panel.cells), 512)]
        )
        self.routes["features"] = Rows(tdc_columns(panel, features))
        if model.manifest.idle or policy.idle_below is not None:
            self._fill_idle()
        if model.manifest.idle:
            return
        self.routes["forecasts"], self.gauges = (
            (found := self._forecasts(model.steps(policy.horizon)))[0],
            self.gauges | found[1],
        )
        self.errors, lasting = error.update(panel), watch.update(panel)
        self.unusual = [(panel.cells[spell.row], spell.kind) for spell in lasting]
        self.routes["unusual"] = Rows(
            spell_columns(panel, lasting), np.full(len(lasting), panel.end + self._patience), self._more
        )
        if policy.imbalance and careful:
            columns = Imbalance(
                policy.imbalance, panel, self._firsts, model, None if careful is model else careful, policy.horizon
            ).columns()
            self.routes["imbalance"] = self._by_step(columns, self._more)

    def _by_step(self, columns: Columns, more: Sequence[str]) -> Rows:
        return Rows(columns, np.asarray(columns["time"]).astype(np.int64) + self.step, more)

    def _fill_idle(self) -> None:
        policy, own = (
            self._policy,
            (None, None) if self._model.manifest.idle else (self._policy.idle_below, self._policy.horizon),
        )
        windows, idle = idle_windows(self._model, self._panel, self._firsts, policy.confidence, policy.awake, *own)
        windows.confidence[self.stale] = np.nan
        columns = idle_columns(self._panel, self._firsts, windows, idle & ~self.stale[:, None])
        self.routes["idle"] = Rows(columns, self.newest + self.step * windows.end[:, 0], self._more)
        self.gauges |= {"idle": np.where(self.stale, np.nan, idle[:, 0]), "idle_confidence": windows.confidence[:, 0]}

    def _forecasts(self, steps: int, rows: Sequence[int] | None = None) -> tuple[Rows, dict[str, Floats]]:
        panel, stale, more, above = self._panel, self.stale, self._more, self._policy.above
        if rows is not None:
            panel, stale, more = (
                panel.with_cells([panel.cells[row] for row in rows]),
                stale[list(rows)],
                [more[row] for row in rows],
            )
        extras = None if above is None else Extras(limits_for(above, panel.cells))
        found = results(
            self._model,
            panel,
            self._firsts,
            steps,
            extras,
            self._policy.coverage,
            Wanted.FORECAST | Wanted.BAND | Wanted.CHANCE * bool(extras),
        )
        for part in (*found[:3], *found[4:]):
            part[stale] = np.nan
        columns = forecast_columns(
            panel, self._firsts, Forecast(*found[:4]), **({"chance": found[4]} if extras else {})
        )
        return self._by_step(columns, more), {"forecast": found[0][:, 0]} | (
            {"chance": found[4][:, 0].max(axis=1)} if extras else {}
        )

    def ahead(self, horizon: str, cells: Collection[str] | None) -> Rows | None:
        """The forecasts for another horizon. The history must not move meanwhile."""
        if "forecasts" not in self.routes:
            return None
        steps, wanted = self._model.steps(horizon), set(cells or self.cells)
        rows = [row for row, cell in enumerate(self.cells) if cell in wanted or self._model.manifest.graph]
        if len(rows) * steps > MAX_ROWS:
            raise CelltideError(f"that is over {MAX_ROWS:,} rows. Ask for fewer cells with ?cell=, or for fewer steps.")
        return self._forecasts(steps, rows)[0] if rows else None


def answers_of(
    name: str, model: Model, panel: Panel, policy: Policy, error: RunningError, careful: Model | None
) -> Answers:
    """Returns filled answers, for a caller that follows no spells from one step to the next."""
    answers = Answers(name, model, panel, policy)
    answers.fill(error, Watch(model, policy.false_alerts), careful)
    return answers
