"""A loaded model: a thin caller of the core."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, cast

import numpy as np

from celltide import _native
from celltide.arrays import Array, Floats, as_floats
from celltide.data.times import DAY, format_duration, steps_in
from celltide.errors import CelltideError
from celltide.runtime.bands import Forecast
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import Engine, Extras, Wanted, Wrapper
from celltide.runtime.manifest import Manifest

Origin = np.datetime64 | datetime | str
Cells = Sequence[str] | None
Horizon = int | str | None

DEFAULT_COVERAGE = 0.8

_FORECAST_AND_BAND = Wanted.FORECAST | Wanted.BAND
_new_tuple = tuple.__new__  # a NamedTuple's own constructor takes three times as long


def horizon_advice(steps: int, step: int, manifest: Manifest) -> str:
    """How to forecast `steps` of `step` seconds ahead, which the model of this manifest cannot."""
    daily_reach = _native.extent(DAY)[2]
    if steps * step > daily_reach * DAY:
        furthest = f"No model reaches past {daily_reach} days"
        return f"{furthest}: ask for --horizon {daily_reach}d, with --step 1d and a model for that step or the starter"
    if steps <= _native.extent(step)[2]:
        return "Train with that --horizon, or use --model auto, or the starter"
    if manifest.any_step:
        return f"At --step 1d it reaches {daily_reach} days"
    return f"A model for --step 1d, or the starter at that step, reaches {daily_reach} days"


class Model:
    """A model that is ready to forecast. `celltide.load` makes one.

    Forecasts are pure functions of their arguments, so one model may serve many threads. The methods share these:

    - `history` is (cells, steps) of raw values, with NaN for gaps. It is padded or cut to the model's window.
    - `origin` is the start of the history's last interval.
    - `horizon` is a number of steps, or a span such as "7d". The default is the model's own.
    - `cells` names the history's rows, which only a graph model needs.

    A cell with no measurement gives NaN. A model pickles with its bundle's bytes, so the copy needs no file.
    """

    def __init__(
        self,
        bundle: Bundle,
        runner: Engine,
        engine: str,
        precision: str,
        threads: int = 1,
        max_cells: int | None = None,
    ) -> None:
        self.path = bundle.path
        self.manifest = bundle.manifest
        self.fingerprint = bundle.fingerprint
        self.engine = engine
        self.precision = precision
        self.threads = threads
        self.max_cells = max_cells
        task = self.manifest.task
        self.step = np.timedelta64(task.step, "s")
        self.window = task.window
        self.horizon = task.horizon
        self.max_horizon = self.manifest.max_horizon
        self._bundle_bytes = bundle.data
        self.core = runner if isinstance(runner, _native.Core) else cast("Wrapper", runner).core
        self._run = runner.run
        self._per_cell = self.manifest.graph is None

    def __repr__(self) -> str:
        task = self.manifest.task
        facts = {
            "kpi": ", ".join(task.kpis),
            "kind": task.kpi_kind,
            "step": format_duration(task.step),
            "window": self.window,
            "horizon": self.horizon,
            "max_horizon": self.max_horizon,
            "timezone": task.timezone,
            "engine": self.engine,
            "precision": self.precision,
        }
        shown = ", ".join(f"{name}={value!r}" for name, value in facts.items() if value)
        return f"<{type(self).__name__} {self.manifest.model} from {self.path.name}: {shown}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """An engine cannot be pickled, so the copy opens the bundle again, and replays its probe."""
        from celltide.runtime.loading import open_model

        return open_model, (self.bundle(), self.engine, self.precision, self.threads, self.max_cells)

    def bundle(self) -> Bundle:
        """A new copy of the model's bundle, set to the model's step, time zone and kind."""
        task = self.manifest.task
        return Bundle(self.path, self._bundle_bytes).adapt(task.step, task.timezone, task.kpi_kind)

    def steps(self, horizon: Horizon) -> int:
        """A horizon as a number of steps. One that this model does not reach is an error."""
        if horizon is None:
            return self.horizon
        if type(horizon) is int and 0 < horizon <= self.max_horizon:
            return horizon
        steps = steps_in(horizon, self.manifest.task.step)
        if steps > self.max_horizon:
            raise self._out_of_reach(steps)
        return steps

    def _out_of_reach(self, steps: int) -> CelltideError:
        step = self.manifest.task.step
        way_out = horizon_advice(steps, step, self.manifest)
        reach = f"{self.max_horizon} steps ({format_duration(self.max_horizon * step)})"
        return CelltideError(f"a horizon of {steps} steps does not fit this model, which reaches {reach}. {way_out}.")

    def predict(self, history: Any, origin: Origin, cells: Cells = None, *, horizon: Horizon = None) -> Floats:
        """The median, as (cells, horizon)."""
        (median,) = self.results(history, origin, cells, self.steps(horizon), None, DEFAULT_COVERAGE, Wanted.FORECAST)
        return median

    def forecast(
        self,
        history: Any,
        origin: Origin,
        cells: Cells = None,
        *,
        horizon: Horizon = None,
        coverage: float = DEFAULT_COVERAGE,
    ) -> Forecast:
        """As `predict`, with a band that holds `coverage` of the values, and a flag for likely peaks."""
        # One cell takes microseconds, so the usual case makes no call but the engine's.
        steps = self.horizon if horizon is None else self.steps(horizon)
        if self._per_cell:
            return _new_tuple(Forecast, self._run(history, origin, steps, None, coverage, _FORECAST_AND_BAND))
        return Forecast(*self.results(history, origin, cells, steps, None, coverage, _FORECAST_AND_BAND))

    def chance(
        self, history: Any, origin: Origin, above: Any, cells: Cells = None, *, horizon: Horizon = None
    ) -> Floats:
        """The chance of a value at or above a limit, as (cells, horizon). `above` is one number, or one a cell."""
        limits = as_floats(above, "above")
        history = np.atleast_1d(as_floats(history, "history"))
        if limits.size == 1:
            limits = np.full(len(history), limits.item(), np.float32)
        extras = Extras(above=limits)
        (chances,) = self.results(history, origin, cells, self.steps(horizon), extras, DEFAULT_COVERAGE, Wanted.CHANCE)
        return chances

    def quantiles(
        self, history: Any, origin: Origin, levels: Any, cells: Cells = None, *, horizon: Horizon = None
    ) -> Floats:
        """The quantiles at `levels` between 0 and 1, as (cells, horizon, levels)."""
        extras = Extras(levels=np.atleast_1d(levels))
        steps = self.steps(horizon)
        (quantiles,) = self.results(history, origin, cells, steps, extras, DEFAULT_COVERAGE, Wanted.QUANTILES)
        return quantiles

    def expert_weights(self, history: Any, origin: Origin) -> Floats:
        """MoQ's weights, as (cells, horizon, experts), from the expert of the lowest quantile to the highest."""
        if not self.manifest.details or self.manifest.idle:
            raise CelltideError(f"a {self.manifest.model} model has no experts; moq has.")
        (weights,) = self.results(history, origin, None, self.horizon, None, DEFAULT_COVERAGE, Wanted.DETAILS)
        experts = len(self.manifest.details) // self.horizon
        return weights.reshape(len(weights), self.horizon, experts)

    def results(
        self,
        history: Any,
        origin: Origin,
        cells: Cells,
        steps: int,
        extras: Extras | None,
        coverage: float,
        wanted: int,
    ) -> tuple[Array, ...]:
        """Several results from one run of the network. `wanted` is a sum of `Wanted` flags, which gives their order."""
        return self._run(history, origin, steps, extras, coverage, wanted)
