"""LightGBM and NHITS, scored as our models are. As a script, one of them trains and prints its score."""

import itertools
import json
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import celltide
from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, parse_time
from celltide.data.writing import plain
from celltide.errors import require
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.bands import Forecast
from celltide.runtime.forecasting import first_steps
from celltide.runtime.manifest import extent

LEVELS = (0.1, 0.5, 0.9)  # LightGBM trains a model for each: the band's edges, and the forecast
ROWS = 250_000  # drawn for its training
TREES = 300
LIGHTGBM = {
    "objective": "quantile",
    "learning_rate": 0.06,
    "num_leaves": 63,
    "min_data_in_leaf": 100,
    "feature_fraction": 0.7,
    "max_bin": 127,
    "verbose": -1,
    "num_threads": 1,
}
_SEASONS = 14  # in LightGBM's window
_RECENT_STEPS = 8
_LEAST_SCALE = 1e-3  # of a cell's unit, for a window that is flat
_THURSDAY = 3  # the weekday on which 1970 began


class _Problem(NamedTuple):
    """What a peer is to forecast."""

    panel: Panel
    held: Floats  # (cells, steps), in which a gap holds the last value
    unit: Floats  # each cell's deviation before the split
    firsts: Ints  # the first forecast step of each origin after the split
    horizon: int


class _Answer(NamedTuple):
    quantiles: Floats  # (LEVELS, cells, origins, horizon)
    model_bytes: float


class _Rows(NamedTuple):
    """A row of features is in units of `scale`, from `mean`. So is its target."""

    features: Floats
    mean: Floats
    scale: Floats


class _Features:
    """LightGBM's table. A row is for a cell, an origin (its last step seen) and a lead (steps ahead, from 1)."""

    def __init__(self, problem: _Problem) -> None:
        frame = require("pandas").DataFrame(problem.held.T)
        season = extent(problem.panel.period).season
        self._held = problem.held
        self._season = season
        self._weekday = (problem.panel.seconds // DAY + _THURSDAY) % 7
        # Each of these is (cells, steps), over the steps up to that one.
        window = frame.rolling(_SEASONS * season, 2)
        self._mean = window.mean().to_numpy().T
        self._scale = window.std().to_numpy().T + _LEAST_SCALE * problem.unit[:, None]
        spans = (max(season // 6, 2), season, 3 * season, 7 * season)
        self._levels = [frame.rolling(span, 1).mean().to_numpy().T for span in spans]
        self._jitter = frame.diff().abs().rolling(season, 1).mean().to_numpy().T

    def rows(self, cell: Ints, origin: Ints, lead: Ints) -> _Rows:
        season = self._season
        mean = self._mean[cell, origin]
        scale = self._scale[cell, origin]

        def seen(start: Ints, back: Any, table: Floats = self._held) -> Floats:
            """The standardised values so many steps `back` from `start`; NaN for any that the origin has not seen."""
            steps = start[:, None] - np.asarray(back)
            values = (table[cell[:, None], np.clip(steps, 0, origin[:, None])] - mean[:, None]) / scale[:, None]
            return np.where((steps >= 0) & (steps <= origin[:, None]), values, np.nan).astype(np.float32)

        days = season * np.arange(1, _SEASONS + 1)  # in steps
        last_week = days[:7]
        whole_weeks = days[6::7]
        slot = origin + (lead - 1) % season + 1  # the first step after the origin at the target's time of day
        same_time = seen(slot, days)
        recent = seen(origin, np.arange(_RECENT_STEPS))
        levels = np.hstack([seen(origin, [0], table) for table in self._levels])
        days_level_a_week_ago = seen(origin, whole_weeks[:1], self._levels[1])[:, 0]
        columns = [
            recent,
            levels,
            same_time[:, :3],
            seen(origin + lead, whole_weeks),
            np.nanmedian(same_time[:, :7], axis=1),
            np.nanmean(same_time, axis=1),
            np.nanmedian(same_time, axis=1),
            np.nanstd(same_time, axis=1),
            np.nanmean(seen(slot - 1, last_week), axis=1),
            np.nanmean(seen(slot + 1, last_week), axis=1),
            recent[:, 0] - np.nanmean(seen(origin, last_week), axis=1),
            levels[:, 1] - days_level_a_week_ago,
            self._jitter[cell, origin] / scale,
            mean / scale,
            lead,
            (origin + lead) % season,
            self._weekday[origin + lead],
        ]
        return _Rows(np.column_stack(columns).astype(np.float32), mean, scale)


def _train_lightgbm(problem: _Problem, features: _Features) -> list[Any]:
    """A booster for each of LEVELS, from distinct random rows whose targets lie before the split and are measured."""
    library = require("lightgbm")
    series = problem.panel.series()
    earliest_origin = 2 * extent(problem.panel.period).season
    drawn = [
        np.random.default_rng(0).integers(0, len(series), ROWS),
        np.random.default_rng(1).integers(earliest_origin, problem.firsts[0] - problem.horizon, ROWS),
        np.random.default_rng(2).integers(1, problem.horizon + 1, ROWS),
    ]
    distinct = np.unique(drawn, axis=1)
    cell, origin, lead = distinct
    cell, origin, lead = distinct[:, ~np.isnan(series[cell, origin + lead])]
    rows = features.rows(cell, origin, lead)
    target = np.nan_to_num((series[cell, origin + lead] - rows.mean) / rows.scale)
    weight = np.nan_to_num(rows.scale / problem.unit[cell])  # so that the loss is in the units of nMAE
    dataset = library.Dataset(rows.features, target, weight=weight, params=LIGHTGBM)
    return [library.train(LIGHTGBM | {"alpha": level}, dataset, TREES) for level in LEVELS]


def _lightgbm(problem: _Problem, saved: Path) -> _Answer:
    features = _Features(problem)
    boosters = _train_lightgbm(problem, features)
    saved.write_text(json.dumps([booster.model_to_string() for booster in boosters]))
    origins = np.repeat(problem.firsts - 1, problem.horizon)
    leads = np.tile(np.arange(1, problem.horizon + 1), len(problem.firsts))
    by_cell = []
    for cell in range(len(problem.held)):
        rows = features.rows(np.full(len(leads), cell), origins, leads)
        by_cell.append([rows.mean + rows.scale * booster.predict(rows.features, num_threads=1) for booster in boosters])
    quantiles = np.sort(np.stack(by_cell, axis=1), axis=0)  # models that were trained apart may cross
    shape = (len(LEVELS), len(by_cell), len(problem.firsts), problem.horizon)
    return _Answer(quantiles.reshape(shape), saved.stat().st_size)


def _new_nhits(day: int, horizon: int) -> Any:
    require("torch").set_num_threads(1)
    silent = dict.fromkeys(["enable_progress_bar", "enable_model_summary", "logger"], False)
    window = 7 * day + 4
    return require("neuralforecast.models").NHITS(
        horizon, window, max_steps=1000, windows_batch_size=256, scaler_type="standard", **silent
    )


def _nhits(problem: _Problem) -> _Answer:
    """NHITS gives no band."""
    model = _new_nhits(DAY // problem.panel.period, problem.horizon)
    cell, step = np.indices(problem.held.shape).reshape(2, -1)
    values = np.nan_to_num(problem.held / problem.unit[:, None]).ravel()
    table = require("pandas").DataFrame({"unique_id": cell, "ds": step, "y": values})
    runner = require("neuralforecast").NeuralForecast([model], freq=1)
    rows = runner.cross_validation(table, n_windows=len(problem.firsts), step_size=1)
    ordered = rows.sort_values(["unique_id", "cutoff", "ds"])["NHITS"].to_numpy()
    forecast = ordered.reshape(len(problem.held), len(problem.firsts), problem.horizon) * problem.unit[:, None, None]
    no_edge = np.full_like(forecast, np.nan)
    float32_bytes = 4 * sum(weights.numel() for weights in model.parameters())
    return _Answer(np.stack([no_edge, forecast, no_edge]), float32_bytes)


def score(name: str, data: Path, since: str, horizon: int, step: str | None, every: int, saved: Path) -> dict[str, Any]:
    """Trains a peer on the cells that vary before `since`, and scores it after that. LightGBM's goes to `saved`."""
    panel = celltide.read(data, step=step)
    firsts = first_steps(panel, parse_time(since), horizon, every)
    _, deviation = spread(panel.series()[:, : firsts[0]])
    varies = deviation > 0
    panel = panel.with_cells(list(itertools.compress(panel.cells, varies)))
    held = require("pandas").DataFrame(panel.series()).ffill(axis=1).to_numpy()
    problem = _Problem(panel, held, deviation[varies], firsts, horizon)
    peers = {"lightgbm": lambda: _lightgbm(problem, saved), "nhits": lambda: _nhits(problem)}
    answer = peers[name]()
    lower, forecast, upper = np.maximum(answer.quantiles, 0)
    scores = ForecastScores()
    scores.add(panel, int(firsts[0]), firsts, Forecast(forecast, lower, upper, np.zeros(forecast.shape, bool)))
    return {"model": scores.summary()["model"], "kb": answer.model_bytes / 1e3}


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of slices that are all gaps
    peer, data_file, scoring, model_file = sys.argv[1:]
    since, horizon, step, every = json.loads(scoring)
    print(json.dumps(plain(score(peer, Path(data_file), since, horizon, step, every, Path(model_file)))))
